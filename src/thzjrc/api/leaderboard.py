"""The keys of an evaluation on one task, which runs the methods by itself."""

import secrets
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from thzjrc.api.array import training_errors
from thzjrc.api.loggers import tracking_of
from thzjrc.api.methods import method_names, named_method
from thzjrc.api.networks import load_networks
from thzjrc.config.settings import Settings, command_line
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.dashboard import log_report
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.leaderboard import check_publishable, network_entries, published_rows, task_report
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.report import Report
from thzjrc.evaluation.rescoring import best_rival, checked_claims, rescored_report
from thzjrc.models import Network, load_network
from thzjrc.solvers.checks import is_digital
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.contract import Task

FREE = {"benchmark", "checkpoints", "deepbf", "deepmusic", "networks", "imports", "methods", "controls", "errors"}
FREE |= {"out", "overwrite", "logger", "curve_trials", "publish"}


def evaluate_on_task(settings: Settings, task: Task, out: Path) -> Report:
    task = _with_keys(task, settings)
    if settings.values["publish"]:
        check_publishable(task)
    taken = {*method_names(settings), *task.ceilings(), *task.baselines()}
    networks = load_networks(settings.values | dict(settings.objects), settings.build(Link), taken)
    entries = list(network_entries(networks, task, settings.values["controls"]))
    entries += [_method_entry(name, task, settings) for name in dict.fromkeys(_chosen_methods(settings, task))]
    report = task_report(task, entries, networks, out, command_line(settings, "evaluate"), settings.values["publish"])
    with tracking_of(settings).dashboards("evaluate", out, settings.values | task.definition()) as boards:
        log_report(boards, report, networks)
    return report


def check_submission(settings: Settings, submission: Mapping[str, Any], task: Task, out: Path) -> Report:
    seed = settings.values["seed"] if settings.is_given("seed") else secrets.randbelow(2**31)
    claims = checked_claims(submission, task, seed)
    given = {name: _submitted_networks(row, settings) for name, row in claims.items() if row["checkpoints"]}
    networks = load_networks(settings.values | {"networks": given}, settings.build(Link))
    methods = [name for name in dict.fromkeys([*claims, best_rival(task)]) if name not in given]
    entries = list(network_entries(networks, task, untrained=False))
    entries += [_method_entry(name, task, settings) for name in methods]
    return rescored_report(task, claims, entries, networks, seed, out)


def _chosen_methods(settings: Settings, task: Task) -> list[str]:
    """By default, the classical rows are scored only where no board has them yet."""
    if settings.is_given("methods"):
        return settings.values["methods"]
    if published_rows(task):
        return []
    return [*task.ceilings(), *((task.benchmark and task.benchmark.classical) or task.baselines())]


def _with_keys(task: Task, settings: Settings) -> Task:
    """A named task takes none of an evaluation's keys for the scenario, but for `errors`."""
    for key in sorted(key for key in settings.typed if settings.values.get(key, key) is not None):
        is_free = key.partition(".")[0] in FREE or (not task.benchmark and key in ("trials", "seed"))
        require(is_free, f"This task fixes its own settings for scoring. Leave out {key}, or leave out task=.")
    if errors := training_errors(settings, task.system):
        require(
            isinstance(task, BuiltInTask), f"task={task.name} does not simulate an array's errors. Leave out errors=."
        )
        task = task.changed(errors=errors)
    if task.benchmark:
        return task
    task = task.changed(data=replace(task.data, validation_samples=settings.values["trials"]))
    return task.with_seed(settings.values["seed"]) if settings.is_given("seed") else task


def _method_entry(name: str, task: Task, settings: Settings) -> Entry:
    """A ceiling, one of the task's baselines, or a method's YAML entry. An entry of the user's own comes first."""
    if name in (ceilings := task.ceilings()):
        return Entry(name, ceilings[name].label, ceilings[name], facts={"kind": "bound"})
    start = time.perf_counter()
    is_users = any((folder / f"method/{name}.yaml").is_file() for folder in settings.folders)
    if not is_users and name in (baselines := task.baselines()):
        method = baselines[name]
    else:
        method = named_method(name, settings.changed({"min_gain_db": getattr(task, "min_gain_db", None)}))
    facts = {"kind": "method" if is_users else "classical", "setup_s": time.perf_counter() - start}
    entry = Entry.of(name, method)
    require(
        entry.structure in (None, task.system.structure) and not is_digital(method),
        f"{entry.label} needs other hardware than this task has. Compare it without task=.",
    )
    return Entry(name, entry.label, method, facts=facts | task.entry_facts(method))


def _submitted_networks(row: Row, settings: Settings) -> list[Network]:
    """A module that was trained as an instance must be built by the checker, under the row's name."""
    files = [checkpoint["path"] for checkpoint in row["checkpoints"]]
    if built := (settings.objects.get("networks") or {}).get(row["name"]):
        built = built if isinstance(built, list) else [built]
        require(len(built) == len(files), f"{row['name']} has {len(files)} run(s). Give a module for each.")
        return [load_network(file, each.module) for file, each in zip(files, built, strict=True)]
    return [load_network(file, imports=settings.values["imports"]) for file in files]
