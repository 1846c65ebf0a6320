"""The call `evaluate`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from thzjrc.api import evaluate_job
from thzjrc.api.methods import metric_entries
from thzjrc.api.networks import CHECKPOINT_KEYS, as_network
from thzjrc.api.request import named_task
from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.evaluation.report import Report
from thzjrc.notes import report_progress
from thzjrc.tasks.contract import Task
from thzjrc.training.setup import changed


def evaluate(networks: Any = None, /, **keys: Any) -> Report:
    """Compare networks and model-based methods, and write ``report.html`` in `out`, or in a new folder.

    Args:
        networks: a dict from names to networks, modules, checkpoints or plain functions; or one of the first three, or
            a list. A function is called as the task's baselines are.
        keys: any key of ``thzjrc-evaluate``. `task` brings its system, test split, rivals and metrics, and a module
            that `thzjrc.train` never had needs it. `deepbf`, `deepmusic` and `checkpoints` may be networks, `channel`
            an array, and `dataset` and `site` datasets.
    """
    task = keys.pop("task", None)
    task = named_task(task, keys.get("dataset"), keys.get("config_dir")) if isinstance(task, str) else task
    require(isinstance(task, Task | None), "What task= has is not a task. Give its name, or an instance of it.")
    named = {str(name): each for name, each in networks.items()} if isinstance(networks, Mapping) else {}
    if networks is not None and not isinstance(networks, Mapping):
        keys["checkpoints"] = networks
    keys |= {key: _as_networks(keys[key], task) for key in CHECKPOINT_KEYS if key in keys}
    functions = {
        name: x for name, x in named.items() if not isinstance(x, nn.Module | str | os.PathLike | list | tuple)
    }
    objects = {"task": task, "functions": functions}
    objects["networks"] = {name: _as_networks(each, task) for name, each in named.items() if name not in functions}
    settings = Settings.of("evaluate", keys | {"metrics": metric_entries(keys.get("metrics")) or None})
    return evaluate_job.evaluate(replace(settings, objects={**settings.objects, **objects}))


def brief_report(network: nn.Module, task: Task, trials: int, out: Path) -> None:
    """The network alone, on a few cases."""
    keys = {"methods": [], "controls": False, "curve_trials": 0, "effort": "quick", "logger": "csv", "overwrite": True}
    report = evaluate(network, task=changed(task, benchmark=None), trials=trials, out=out, **keys)
    report_progress(f"\n{report}\nwrote {report.page}")


def _as_networks(given: Any, task: Task | None) -> Any:
    return [as_network(each, task) for each in given] if isinstance(given, list | tuple) else as_network(given, task)
