"""From settings to a task."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from thzjrc.api.array import real_array, training_errors
from thzjrc.api.methods import build_function
from thzjrc.api.named import as_named, benchmark_of
from thzjrc.config.compose import merged
from thzjrc.config.settings import Settings
from thzjrc.data_gen import Dataset, DatasetConfig, Scenario, open_dataset
from thzjrc.data_gen.generation import matching_store
from thzjrc.errors import UserError, require
from thzjrc.physics import Sounding, System
from thzjrc.settings import differences, to_plain
from thzjrc.tasks import TASKS, Task, task_named
from thzjrc.tasks.task import Sensing
from thzjrc.training.data import DataSettings
from thzjrc.training.metrics import Metric

STORE_KEYS = ("data.root", "data.channels", "data.scenes", "data.seed")
PROBES = ("scattered", "matched", "learned")


@dataclass(frozen=True)
class DataSource:
    path: Path | None
    generate: bool
    root: Path
    channels: int
    scenes: int
    seed: int


def task(name: str, data: Any = None, **keys: Any) -> Task:
    """The task `channel`, `pilots` or `directions`, for `train`, `evaluate` or a loop of your own.

    A named task, such as `room_pilots`, is one of those with fixed settings, a test set and a leaderboard.

    Args:
        data: a dataset or its path, or a dict of the `data` keys.
        keys: any key of ``thzjrc-train``. `loss` may be a function, and `metrics` a list of `Metric`s.

    Examples:
        >>> task("directions", system="desk")
        Task directions: float32 ['batch', 8, 8, 2] to ['batch', 105]
    """
    keys = run_keys(data, keys) | {"task": name}
    settings = as_named(Settings.of("train", keys, model="module"))
    kind = task_named(settings.values["task"])
    check_keys_are_read(settings, kind, is_plain=True)
    settings, made = open_task(settings, kind)
    return replace(with_store(made, settings, None, f"task={name}"), keys=keys)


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
    both = dict(given.keys)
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
    source, model = settings.build(DataSource, "data"), f"model={settings.choice('model')}"
    others = {key for each in TASKS.values() for key in each.own_keys} - set(kind.own_keys)
    idle = dict.fromkeys(others, f"task={kind.name}" if is_plain else model)
    if not is_plain:
        idle |= dict.fromkeys(("loss", *kind.plain_keys), f"{model}, which is not a plain module")
    if source.path:
        idle = dict.fromkeys([*STORE_KEYS, "data.generate"] if source.generate else STORE_KEYS, "data.path") | idle
    elif not source.generate:
        idle = dict.fromkeys((*STORE_KEYS, "data.buffer_mb", "data.samples"), "data.generate=false") | idle
    for key in sorted(settings.typed):
        cause = idle.get(key) or idle.get(key.partition(".")[0])
        require(not cause, f"{key} has no effect with {cause}. Leave it out.")


def open_task(settings: Settings, kind: type[Task], system: System | None = None) -> tuple[Settings, Task]:
    """The task, with the settings that it took from its dataset, or else from the `system` of a checkpoint."""
    path = settings.build(DataSource, "data").path
    dataset = open_dataset(path) if path else None
    if dataset:
        settings = _inheriting(settings, dataset, kind.keys_from_store)
    elif system:
        settings = settings.inheriting({"system": to_plain(system)})
    if dataset and kind.uses_store and not settings.asked("snr_db"):
        scenario = replace(settings.build(Scenario), snr_db=dataset.config.snr_db)
    else:
        scenario = settings.build(Scenario)
    probes, loss = settings.values["sounding"]["probes"], settings.entry("loss")
    require(probes in PROBES, f"sounding.probes={probes} must be one of {', '.join(PROBES)}.")
    given = settings.objects.get("task")
    return settings, kind(
        scenario,
        settings.build(DataSettings, "data"),
        _scored_at(dataset, scenario.snr_db) if dataset and kind.uses_store else None,
        settings.build(Sounding, "sounding"),
        probes,
        settings.build(Sensing, "sensing"),
        loss if isinstance(loss, str | None) else build_function("loss", loss),
        own_metrics(settings),
        errors=training_errors(settings, scenario.system),
        array=real_array(settings, scenario.system),
        benchmark=benchmark_of(settings),
        cache=given.cache if given else {},
    )


def with_store(task: Task, settings: Settings, network_kind: Any, name: str) -> Task:
    """With the dataset of `data.generate`, made if need be. A network that needs one and has none is refused."""
    source, scenario = settings.build(DataSource, "data"), task.scenario
    if task.dataset or not task.uses_store:
        return task
    if source.generate:
        drawn = {key: getattr(scenario, key) for key in ("system", "propagation", "scene", "eta", "snr_db")}
        config = DatasetConfig(**drawn, seed=source.seed, channels=source.channels, scenes=source.scenes)
        config = config.with_user_power(scenario.user_power)
        return replace(task, dataset=open_dataset(matching_store(config, source.root)))
    if reason := task.why_store(network_kind):
        raise UserError(f"{name} {reason}. Give data.path= from thzjrc-generate, or data.generate=true.")
    return task


def _inheriting(settings: Settings, dataset: Dataset, keys: tuple[str, ...]) -> Settings:
    stored = {key: to_plain(dataset.config)[key] for key in keys}
    settings = settings.inheriting(stored)
    changed = differences(stored, {key: settings.values[key] for key in keys})
    require(
        not changed, f"{dataset.store.path} was made otherwise: {changed}. Leave those keys out, or generate again."
    )
    return settings


def _scored_at(dataset: Dataset, snr_db: float) -> Dataset:
    dataset.config = replace(dataset.config, snr_db=snr_db)
    return dataset
