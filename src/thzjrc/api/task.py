"""From settings to a task."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from thzjrc.api.array import real_array, training_errors
from thzjrc.api.methods import build_function, find_target
from thzjrc.api.named import as_named, benchmark_of
from thzjrc.config.compose import merged
from thzjrc.config.settings import Settings, one_level
from thzjrc.data_gen import Dataset, DatasetConfig, Scenario, open_dataset
from thzjrc.effort import FULL, effort_named
from thzjrc.errors import UserError, require, suggestion
from thzjrc.physics import Sounding, System
from thzjrc.settings import differences, from_plain, to_plain
from thzjrc.tasks.built_in import BuiltInTask, PlannedStore, Sensing
from thzjrc.tasks.checking import check_declarations
from thzjrc.tasks.contract import Task
from thzjrc.tasks.registry import REGISTERED, TASKS, task_named
from thzjrc.training.data import DataSettings
from thzjrc.training.metrics import Metric

SCENARIO_KEYS = ("system", "scene", "errors", "calibration", "loss", "data.path")  # the built-in tasks all read them
STORE_KEYS = ("data.root", "data.channels", "data.scenes", "data.seed")
PROBES = ("default", "leading", "scattered", "matched", "prior", "learned")


@dataclass(frozen=True)
class DataSource:
    path: Path | None
    generate: bool
    root: Path
    channels: int
    scenes: int
    seed: int


def task(name: str, data: Any = None, **keys: Any) -> Any:
    """The task `channel`, `pilots` or `directions`, or your own, for `train`, `evaluate` or a loop of your own.

    A named task, such as `room_pilots`, has fixed settings, a test set and a leaderboard.

    Args:
        name: ours, one that was given to `register_task`, or that of a YAML file in `config_dir`.
        data: a dataset or its path, or a dict of the `data` keys.
        keys: any key of ``thzjrc-train``, or of your task's `Config`. `loss` may be a function, and `metrics` a list
            of `Metric`s.

    Examples:
        >>> task("directions", system="desk")
        Task directions: float32 ['batch', 8, 8, 2] to ['batch', 105]
    """
    return make_task(name, run_keys(data, keys))


def make_task(name: str, keys: Mapping[str, Any], needs_store: bool = True) -> Task:
    """Without `needs_store`, a store that the task generates is made only if something reads it."""
    keys = with_task_named(name, keys)
    settings = as_named(Settings.of("train", keys, model="module"))
    kind = task_kind(settings)
    check_keys_are_read(settings, kind, is_plain=True)
    settings, made = open_task(settings, kind)
    if not isinstance(made, BuiltInTask):
        return made.changed(keys=keys)
    if needs_store:
        made = with_store(made, settings, None, f"task={name}")
    elif made.uses_store and settings.values["data"]["generate"]:
        made.planned_store = _planned_store(made.scenario, settings.build(DataSource, "data"))
    return made.changed(keys=keys, made_with=made.as_keys())


def with_task_named(name: str, keys: Mapping[str, Any]) -> dict[str, Any]:
    """A call's keys with its task. A registered one has no YAML file, so its class is given as the `_target_`."""
    if name not in REGISTERED:
        return {**keys, "task": name}
    kind = REGISTERED[name]
    own = {each.name for each in fields(kind.Config)}
    keys = {f"task.{key}" if key in own else key: value for key, value in keys.items()}
    return keys | {"task": kind.name if issubclass(kind, BuiltInTask) else None, "task._target_": kind}


def task_kind(settings: Settings) -> type[Task]:
    """The class of the task that was given, or named."""
    if given := settings.objects.get("task"):
        return type(given)
    entry = settings.entry("task")
    if not isinstance(entry, dict):
        return task_named(entry)
    require("_target_" in entry, "The task's entry needs a _target_, such as my_module.MyTask.")
    kind = find_target(entry["_target_"], "task") if isinstance(entry["_target_"], str) else entry["_target_"]
    require(
        isinstance(kind, type) and issubclass(kind, Task), f"task._target_={kind} is not a subclass of thzjrc.Task."
    )
    return kind


def run_keys(data: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
    """A call's keywords as the keys of a run."""
    keys = dict(keys)
    if data is not None:
        keys["data"] = data if isinstance(data, Mapping) else {"path": data}
    if "metrics" in keys:
        keys["metrics"] = metric_entries(keys["metrics"])
    return keys


def under(keys: Mapping[str, Any], given: Task) -> dict[str, Any]:
    """A call's keys on top of those that its task was made with."""
    both = dict(given.keys) or ({"task": given.name} if isinstance(given, BuiltInTask) else {})
    for key, value in keys.items():
        if not isinstance(value, Mapping):
            both[key] = value
        elif isinstance(both.get(key, {}), Mapping):
            both[key] = merged(both.get(key, {}), value)
        else:  # the task chose this group by name
            both |= {f"{key}.{name}": each for name, each in value.items()}
    return both


def metric_entries(metrics: Any) -> dict[str, Any]:
    """`Metric`s, functions, or a dict of functions or entries by name, as the entries under `metrics`."""
    if isinstance(metrics, Mapping) or metrics is None:
        return {
            name: each if isinstance(each, Mapping) else {"function": each} for name, each in (metrics or {}).items()
        }
    listed = [each if isinstance(each, Metric) else Metric(each.__name__, each) for each in metrics]
    return {each.name: {"function": each.function, "mode": each.mode} for each in listed}


def own_metrics(settings: Settings) -> list[Metric]:
    metrics, entries = [], settings.entry("metrics") or {}
    require(isinstance(entries, dict), "Give each metric as metrics.NAME._target_=my_module.my_metric.")
    for name, entry in entries.items():
        require(isinstance(entry, dict), f"metrics.{name} needs a _target_, such as my_module.my_metric.")
        options = {key: value for key, value in entry.items() if key != "mode"}
        function = build_function(f"metrics.{name}", options.get("function", options))
        metrics.append(Metric(name, function, entry.get("mode", "max")))
    return metrics


def check_keys_are_read(settings: Settings, kind: type[Task], is_plain: bool) -> None:
    """Refuse a typed key that this task, this model or this source of data would never read."""
    source = settings.build(DataSource, "data")
    model = f"model={settings.choice('model')}"
    built_in_keys = {key for each in TASKS.values() for key in each.own_keys}
    if not issubclass(kind, BuiltInTask):
        idle = dict.fromkeys((*built_in_keys, *SCENARIO_KEYS), f"task={kind.name}")
    else:
        idle = dict.fromkeys(built_in_keys - set(kind.own_keys), f"task={kind.name}" if is_plain else model)
        if not is_plain:
            suits_any = settings.values["loss"] in ("labels", "score", "own")
            idle |= dict.fromkeys(
                (*kind.plain_keys, *([] if suits_any else ["loss"])), f"{model}, which is not a plain module"
            )
    has_store = getattr(settings.objects.get("task"), "dataset", None)
    if source.path:
        idle = dict.fromkeys([*STORE_KEYS, "data.generate"] if source.generate else STORE_KEYS, "data.path") | idle
    elif not (source.generate or has_store):
        idle = dict.fromkeys((*STORE_KEYS, "data.buffer_mb", "data.samples"), "data.generate=false") | idle
    for key in sorted(settings.typed):
        cause = idle.get(key) or idle.get(key.partition(".")[0])
        require(not cause, f"{key} has no effect with {cause}. Leave it out.")


def open_task(settings: Settings, kind: type[Task], system: System | None = None) -> tuple[Settings, Task]:
    """The task, and the settings that it settles. One that was given as an object is kept, with the run's keys on it.

    A built-in task takes settings from its dataset, or else from the `system` of a checkpoint.
    """
    given = settings.objects.get("task")
    if issubclass(kind, BuiltInTask):
        return _open_built_in(settings, kind, given, system)
    entry = settings.entry("task")
    own = {key: value for key, value in entry.items() if key != "_target_"} if isinstance(entry, dict) else {}
    known = [each.name for each in fields(kind.Config)]
    for key in own:
        require(key in known, f"There is no key task.{key}.{suggestion(key, known)}")
    made = given or kind(from_plain(kind.Config, own, "task"))
    if given and (
        typed := {
            key: own[key] for key in own if given.keys.get(f"task.{key}") != own[key] and settings.chose(f"task.{key}")
        }
    ):
        made = made.changed(config=from_plain(kind.Config, to_plain(given.config) | typed, "task"))
    check_declarations(made)
    made = made.changed(
        seed=settings.build(Scenario).seed,
        data=settings.build(DataSettings, "data"),
        own_metrics=own_metrics(settings),
        benchmark=benchmark_of(settings) or made.benchmark,
    )
    recorded = {"_target_": f"{kind.__module__}.{kind.__qualname__}"} | to_plain(made.config)
    return replace(settings, values=settings.values | {"task": recorded}), made


def _open_built_in(
    settings: Settings, kind: type[BuiltInTask], given: BuiltInTask | None, system: System | None
) -> tuple[Settings, BuiltInTask]:
    path = settings.build(DataSource, "data").path
    dataset = open_dataset(path) if path else None
    if given:
        made_with = dict(one_level(given.made_with))
        edited = {key: value for key, value in one_level(given.as_keys()) if made_with.get(key, ...) != value}
        settings = settings.changed(
            {key: x for key, x in edited.items() if key in given.keys or not settings.chose(key)}
        )
        dataset = dataset or (None if settings.values["data"]["generate"] else given.dataset)
    if dataset:
        settings = _inheriting(settings, dataset, kind.keys_from_store)
    elif system:
        settings = settings.inheriting({"system": to_plain(system)})
    scenario = settings.build(Scenario)
    if dataset and kind.uses_store and not settings.asked("snr_db"):
        scenario = replace(scenario, snr_db=dataset.config.snr_db)
    probes = settings.values["sounding"]["probes"]
    require(probes in PROBES, f"sounding.probes={probes} must be one of {', '.join(PROBES)}.")
    probes = {"default": "scattered", "leading": "prior" if scenario.propagation.sites else "scattered"}.get(
        probes, probes
    )
    combiner = settings.values["sensing"]["combiner"]
    usual = "separating" if benchmark_of(settings) else "matched"
    combiner = {"default": usual, "leading": "separating"}.get(combiner, combiner)
    settings = settings.changed({"sounding.probes": probes, "sensing.combiner": combiner})
    loss = settings.entry("loss")
    parts: dict[str, Any] = {
        "scenario": scenario,
        "data": settings.build(DataSettings, "data"),
        "dataset": _scored_at(dataset, scenario.snr_db) if dataset and kind.uses_store else None,
        "sounding": settings.build(Sounding, "sounding"),
        "probes": probes,
        "sensing": settings.build(Sensing, "sensing"),
        "own_loss": loss if isinstance(loss, str | None) else build_function("loss", loss),
        "own_metrics": own_metrics(settings),
        "errors": training_errors(settings, scenario.system),
        "array": real_array(settings, scenario.system),
        "benchmark": benchmark_of(settings),
        "effort": FULL if benchmark_of(settings) else effort_named(settings.values["effort"]),
    }
    if not given:
        return settings, kind(**parts)
    made = given.changed(**{name: part for name, part in parts.items() if part})
    made.__post_init__()
    return settings, made


def with_store(task: BuiltInTask, settings: Settings, network_kind: Any, name: str) -> BuiltInTask:
    """With the dataset of `data.generate`, made if need be. A network that needs one and has none is refused."""
    source = settings.build(DataSource, "data")
    if not task.uses_store:
        return task
    if source.generate and not source.path:
        return task.changed(dataset=_planned_store(task.scenario, source).dataset)
    if not task.dataset and (reason := task.why_store(network_kind)):
        raise UserError(f"{name} {reason}. Give data.path= from thzjrc-generate, or data.generate=true.")
    return task


def _planned_store(scenario: Scenario, source: DataSource) -> PlannedStore:
    drawn = {key: getattr(scenario, key) for key in ("system", "propagation", "scene", "eta", "snr_db")}
    config = DatasetConfig(**drawn, seed=source.seed, channels=source.channels, scenes=source.scenes)
    return PlannedStore(config.with_user_power(scenario.user_power), source.root)


def _inheriting(settings: Settings, dataset: Dataset, keys: tuple[str, ...]) -> Settings:
    stored = {key: to_plain(dataset.config)[key] for key in keys}
    settings = settings.inheriting(stored)
    changed = differences(stored, {key: settings.values[key] for key in keys})
    require(
        not changed,
        f"{dataset.store.path} was made with other settings: {changed}. Leave those keys out, or generate again.",
    )
    return settings


def _scored_at(dataset: Dataset, snr_db: float) -> Dataset:
    dataset.config = replace(dataset.config, snr_db=snr_db)
    return dataset
