"""The keys of an evaluation, resolved: its task, its networks and its folder."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from thzjrc.api.array import training_errors
from thzjrc.api.built_in_task import with_evaluation_keys
from thzjrc.api.loggers import tracking_of
from thzjrc.api.methods import method_names
from thzjrc.api.metrics import own_metrics
from thzjrc.api.networks import load_networks, on_given_hardware
from thzjrc.api.task import make_task
from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.evaluation.board import check_publishable
from thzjrc.evaluation.figures import FIGURE_FILES
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.report import REPORT_FILES
from thzjrc.folders import claimed
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.harness import Harness
from thzjrc.tasks.registry import TASKS
from thzjrc.training.tracking import Tracking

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
    """Without a `task`, or with one of ours that has no benchmark, the `settings` say which cases are scored."""

    settings: Settings
    keys: EvaluateKeys
    task: Harness | None
    networks: Networks
    functions: dict[str, Any]
    tracking: Tracking
    out: Path

    @property
    def has_own_cases(self) -> bool:
        return bool(self.task and (self.task.benchmark or not isinstance(self.task, BuiltInTask)))

    @contextmanager
    def folder(self) -> Iterator[Path]:
        out = self.out
        with claimed(out, *(("figures", FIGURE_FILES) if self.keys.figures else ("evaluate", REPORT_FILES))):
            adds_trials = self.keys.figures and (out / "figures.json").exists()
            is_taken = (out / "metrics.json").exists() or ((out / "report.html").exists() and not adds_trials)
            require(
                self.keys.overwrite or not is_taken,
                f"{out} already holds a report. Choose another out=, or add overwrite=true.",
            )
            yield out


def resolve(settings: Settings) -> Request:
    keys = settings.build(EvaluateKeys)
    task = settings.objects.get("task")
    if name := settings.values["_task"]:
        task = named_task(name, settings.values["dataset"], next(iter(settings.folders), None))
    functions = settings.objects.get("functions", {})
    request = Request(settings, keys, task, Networks(), functions, tracking_of(settings), settings.folder("outputs"))
    if keys.submission:
        return request
    if task and request.has_own_cases:
        task = _with_keys(task, settings)
    elif task:
        settings = with_evaluation_keys(settings, task)
    if keys.publish:
        check_publishable(task)
    taken = {*method_names(settings), *((*task.ceilings(), *task.baselines()) if task else ())}
    for name in functions:
        require(name not in taken, f"{name} is a method's name. Give your function another.")
    networks = load_networks(settings.values | dict(settings.objects), settings.build(Link), taken)
    for name, network in () if request.has_own_cases else networks.by_name.items():
        require(network.task_name in TASKS, f"{name} is for the task {network.task_name}. Give that task as task=.")
        networks.by_name[name] = on_given_hardware(network, settings)
    return replace(request, settings=settings, task=task, networks=networks)


def named_task(name: str, dataset: Any, config_dir: Any) -> Harness:
    keys = {"data": {"path": dataset}} if dataset else {}
    return make_task(name, keys | ({"config_dir": config_dir} if config_dir else {}), needs_store=False)


def _with_keys(task: Harness, settings: Settings) -> Harness:
    """Such a task takes none of an evaluation's keys for the scenario, but for `errors`."""
    for key in sorted(key for key in settings.typed if settings.values.get(key, key) is not None):
        is_free = key.partition(".")[0] in FREE or (not task.benchmark and key in ("trials", "seed"))
        require(is_free, f"This task fixes its own settings for scoring. Leave out {key}, or leave out task=.")
    task = task.changed(own_metrics=[*task.own_metrics, *own_metrics(settings)])
    if errors := training_errors(settings, task.system):
        require(
            isinstance(task, BuiltInTask), f"task={task.name} does not simulate an array's errors. Leave out errors=."
        )
        task = task.changed(errors=errors)
    if task.benchmark:
        return task
    trials = settings.values["trials"]
    if task.sizes and settings.is_given("trials"):
        task = task.changed(sizes={**task.sizes, "test": min(trials, task.sizes["test"])})
    seed = settings.values["seed"] if settings.is_given("seed") else task.seed
    return task.changed(data=replace(task.data, validation_samples=min(trials, 2**16)), seed=seed)
