"""The keys of an evaluation, resolved: its task, its networks and its folder."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from thzjrc.api.array import training_errors
from thzjrc.api.built_in_task import with_evaluation_keys
from thzjrc.api.cases import facts_about, open_cases
from thzjrc.api.methods import own_metrics
from thzjrc.api.networks import load_networks, on_given_hardware
from thzjrc.api.task import make_task
from thzjrc.config.settings import Settings, command_line
from thzjrc.effort import effort_named
from thzjrc.errors import require
from thzjrc.evaluation.board import check_publishable
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import LABELS
from thzjrc.evaluation.figures import FIGURE_FILES
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.report import REPORT_FILES
from thzjrc.evaluation.scoring import scorer_of
from thzjrc.evaluation.setup import Evaluation
from thzjrc.folders import claimed
from thzjrc.solvers import MMOAltMin
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.contract import Task
from thzjrc.tasks.registry import TASKS
from thzjrc.training.loggers import LoggerSettings
from thzjrc.training.setup import changed, system_of, with_run_settings

# The keys that a task with cases of its own leaves to the evaluation.
FREE = {"_task", "checkpoints", "deepbf", "deepmusic", "imports", "methods", "controls", "errors", "metrics", "effort"}
FREE |= {"out", "overwrite", "logger", "curve_trials", "publish"}


@dataclass(frozen=True)
class EvaluateKeys:
    overwrite: bool
    trials: Annotated[int, Field(ge=1, le=10**6)]
    curve_trials: Annotated[int, Field(ge=0, le=10**4)]
    methods: list[str] | None
    controls: bool
    publish: bool
    figures: list[str | int] | str | int
    workers: int | None
    site: Path | None
    submission: Path | None


@dataclass(frozen=True)
class Request:
    """`evaluation` has the cases, unless the `task` has its own. Named methods are built from `settings`."""

    settings: Settings
    keys: EvaluateKeys
    task: Task | None
    networks: Networks
    functions: dict[str, Any]
    loggers: LoggerSettings
    out: Path
    command: str
    evaluation: Evaluation | None = None
    facts: Sequence[str] = ()
    fresh_seed: int = 0  # of the cases on which a submission is scored beside its test set


@contextmanager
def report_folder(settings: Settings) -> Iterator[Path]:
    keys, out = settings.build(EvaluateKeys), settings.folder("outputs")
    with claimed(out, *(("figures", FIGURE_FILES) if keys.figures else ("evaluate", REPORT_FILES))):
        adds_trials = keys.figures and (out / "figures.json").exists()
        is_taken = (out / "metrics.json").exists() or ((out / "report.html").exists() and not adds_trials)
        require(
            keys.overwrite or not is_taken, f"{out} already holds a report. Choose another out=, or add overwrite=true."
        )
        yield out


def resolve(settings: Settings, out: Path) -> Request:
    """Nothing after this knows whether a value was typed, or came from a task, a store or a checkpoint."""
    keys = settings.build(EvaluateKeys)
    task = settings.objects.get("task")
    if name := settings.values["_task"]:
        task = named_task(name, settings.values["dataset"], next(iter(settings.folders), None))
    functions = settings.objects.get("functions", {})
    loggers, command = settings.build(LoggerSettings, "logger"), command_line(settings, "evaluate")
    request = Request(settings.resolved(), keys, task, Networks(), functions, loggers, out, command)
    if keys.submission:
        return replace(request, fresh_seed=settings.with_defaults({"seed": secrets.randbelow(2**31)}).values["seed"])
    has_own_cases = task and (task.benchmark or not isinstance(task, BuiltInTask))
    require(not (keys.figures and has_own_cases), "The figures draw their own cases. Leave out task= or figures=.")
    if task and has_own_cases:
        task = _with_keys(task, settings)
    elif task:
        settings = with_evaluation_keys(settings, task)
    if keys.publish:
        check_publishable(task)
    taken = {*(keys.methods or ()), *LABELS, "mmo_same_time"} - {"deepbf", "deepmusic"}
    taken |= {*scorer_of(task).ceilings(), *task.baselines()} if task else set()
    for name in functions:
        require(name not in taken, f"{name} is a method's name. Give your function another.")
    link = settings.build(Link)
    networks = load_networks(settings.values | dict(settings.objects), link, taken)
    request = replace(request, settings=settings.resolved(), task=task, networks=networks)
    if task and has_own_cases:
        about = f"{task.benchmark.about} {task.benchmark.scoring}".strip() if task.benchmark else ""
        return replace(request, facts=[about] if about else [])
    for name, network in networks.by_name.items():
        require(network.task_name in TASKS, f"{name} is for the task {network.task_name}. Give that task as task=.")
        networks.by_name[name] = on_given_hardware(network, settings)
    cases = open_cases(settings, networks, task.dataset if isinstance(task, BuiltInTask) else None)
    evaluation = Evaluation(
        cases,
        settings.build(Conditions),
        link,
        networks,
        settings.build(MMOAltMin, "solver"),
        keys.controls,
        own_wiring=not settings.is_pinned("system.structure"),
        curve_trials=min(keys.curve_trials, cases.trials),
        site=keys.site,
        effort=effort_named(settings.values["effort"]),
    )
    return replace(request, evaluation=evaluation, facts=facts_about(settings, cases, evaluation.conditions))


def named_task(name: str, dataset: Any, config_dir: Any) -> Task:
    keys = {"data": {"path": dataset}} if dataset else {}
    return make_task(name, keys | ({"config_dir": config_dir} if config_dir else {}), needs_store=False)


def _with_keys(task: Task, settings: Settings) -> Task:
    """Such a task takes none of an evaluation's keys for the scenario, but for `errors`."""
    for key in sorted(key for key in settings.typed if settings.values.get(key, key) is not None):
        is_free = key.partition(".")[0] in FREE or (not task.benchmark and key in ("trials", "seed"))
        require(is_free, f"This task fixes its own settings for scoring. Leave out {key}, or leave out task=.")
    run = task._run_settings
    task = with_run_settings(task, metrics=[*run.metrics, *own_metrics(settings)])
    errors = training_errors(settings, system_of(task))
    if isinstance(task, BuiltInTask):
        task = changed(task, errors=errors) if settings.is_given("errors") else task
    else:
        require(not errors, f"task={task.name} does not simulate an array's errors. Leave out errors=.")
    if task.benchmark:
        return task
    values = settings.with_defaults({"seed": run.seed} | ({"trials": task.sizes["test"]} if task.sizes else {})).values
    if task.sizes:
        task = changed(task, sizes={**task.sizes, "test": min(values["trials"], task.sizes["test"])})
    data = replace(run.data, validation_samples=min(values["trials"], 2**16))
    return with_run_settings(task, data=data, seed=values["seed"])
