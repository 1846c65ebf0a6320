"""The call `train`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from thzjrc.api import train_job
from thzjrc.api.lightning_parts import as_target
from thzjrc.api.model import importable_name
from thzjrc.api.task import over_task_keys, run_keys, with_task_named
from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.models.recipes import own_random_state
from thzjrc.models.weights import independent_copy
from thzjrc.tasks.contract import Task
from thzjrc.training.distributed import is_main_process


def train(model: Any = None, /, data: Any = None, **keys: Any) -> Any:
    """Train a network, and return it. Its run's folder is `out`, or a new one under ``runs/``.

    Args:
        model: one of ours, such as ``"deepbf"``; or any module or its class, with a `task`. A module gets the trained
            weights too. The keyword `model` takes the keys of a name or a class.
        data: a dataset or its path, or a dict of the `data` keys.
        keys: any key of ``thzjrc-train``, such as ``trainer={"max_epochs": 1}``. `task` may come from `thzjrc.task`,
            `init` may be a network, `loss` a function, `metrics` and `callbacks` lists, and `optimizer` and
            `scheduler` classes.
    """
    job, chosen = train_job.train(_settings(model, data, keys))
    with own_random_state():
        return chosen.trained(job.run.result, job.setup.task) if is_main_process() else None


def _settings(model: Any, data: Any, keys: dict[str, Any]) -> Settings:
    keys, task = run_keys(data, keys), keys.get("task")
    if isinstance(task, Task):
        keys = over_task_keys({key: value for key, value in keys.items() if key != "task"}, task)
    elif isinstance(task, str):
        keys = with_task_named(task, keys)
    else:
        require(isinstance(task, Mapping | None), f"{task!r} is not a task. Give its name, or an instance of it.")
    if model is None and callable(keys.get("model")):
        model = keys.pop("model")
    keys |= {key: as_target(key, keys[key], model) for key in ("optimizer", "scheduler") if key in keys}
    if not isinstance(callbacks := keys.get("callbacks"), Mapping | str | None):
        listed = callbacks if isinstance(callbacks, list | tuple) else [callbacks]
        keys["callbacks"] = {f"number_{number}": each for number, each in enumerate(listed)}
    objects: dict[str, Any] = {"task": task} if isinstance(task, Task) else {}
    if getattr(model, "is_plain", False):  # a network that was trained before goes on from its weights
        model, keys["init"] = independent_copy(model.module), model
    if callable(model):
        objects["name"] = _run_name(model, keys.get("out"))
        require(isinstance(keys.get("model", {}), Mapping), "model= names a second network. Give only its keys there.")
        keys["model"] = {**keys.get("model", {}), "_target_": importable_name(model) or model}
    has_own_target = isinstance(keys.get("model"), Mapping) and "_target_" in keys["model"]
    choice = model if isinstance(model, str) else "module" if callable(model) or (has_own_target and task) else None
    settings = Settings.of("train", keys, model=choice)
    return replace(settings, objects={**settings.objects, **objects})


def _run_name(model: Any, out: Any) -> str:
    """Its class's name, unless that is one of torch's containers and the run's folder says more."""
    kind = type(getattr(model, "_orig_mod", model)) if isinstance(model, nn.Module) else model
    if out and str(kind.__module__).startswith("torch."):
        return Path(out).absolute().name
    return getattr(kind, "__name__", "module").strip("<>")
