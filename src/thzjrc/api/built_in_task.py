"""The keys that only the tasks `channel`, `pilots` and `directions` read: a scenario, a store and a loss."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from thzjrc.api.array import real_array, training_errors
from thzjrc.api.methods import build_function
from thzjrc.api.metrics import own_metrics
from thzjrc.api.named import benchmark_of
from thzjrc.config.settings import Settings, one_level
from thzjrc.data_gen import Dataset, DatasetConfig, Scenario, open_dataset
from thzjrc.effort import FULL, effort_named
from thzjrc.errors import require
from thzjrc.models import Network
from thzjrc.physics import Sounding, System
from thzjrc.settings import differences, to_plain
from thzjrc.tasks.built_in import BuiltInTask, PlannedStore, Sensing
from thzjrc.tasks.contract import Task
from thzjrc.tasks.harness import Harness
from thzjrc.tasks.registry import TASKS
from thzjrc.training.data import DataSettings

SCENARIO_KEYS = ("system", "scene", "errors", "calibration", "data.path")  # all three read them
STORE_KEYS = ("data.root", "data.channels", "data.scenes", "data.seed")
ARRAY_KEYS = ("errors", "calibration")
PROBES = ("default", "leading", "scattered", "matched", "prior", "learned")


@dataclass(frozen=True)
class DataSource:
    path: Path | None
    generate: bool
    root: Path
    channels: int
    scenes: int
    seed: int


def open_built_in(
    settings: Settings, kind: type[BuiltInTask], given: BuiltInTask | None, system: System | None
) -> tuple[Settings, BuiltInTask]:
    """What the user left alone comes from the dataset, or else from the `system` of a checkpoint."""
    source = settings.build(DataSource, "data")
    dataset = open_dataset(source.path) if source.path else None
    if given:
        settings = _with_edits_of(given, settings)
        dataset = dataset or (None if source.generate else given.dataset)
    if dataset:
        settings = _with_keys_of_store(settings, dataset, kind.keys_from_store)
    elif system:
        settings = settings.inheriting({"system": to_plain(system)})
    scenario = settings.build(Scenario)
    if dataset and kind.uses_store and not settings.is_pinned("snr_db"):
        scenario = replace(scenario, snr_db=dataset.config.snr_db)
    settings = _with_listening_named(settings, scenario)
    loss = settings.entry("loss")
    parts: dict[str, Any] = {
        "scenario": scenario,
        "data": settings.build(DataSettings, "data"),
        "dataset": _scored_at(dataset, scenario.snr_db) if dataset and kind.uses_store else None,
        "sounding": settings.build(Sounding, "sounding"),
        "probes": settings.values["sounding"]["probes"],
        "sensing": settings.build(Sensing, "sensing"),
        "own_loss": loss if isinstance(loss, str | None) else build_function("loss", loss),
        "own_metrics": own_metrics(settings),
        "errors": training_errors(settings, scenario.system),
        "array": real_array(settings, scenario.system),
        "benchmark": benchmark_of(settings),
        "effort": FULL if benchmark_of(settings) else effort_named(settings.values["effort"]),
    }
    task = given.changed(**{name: part for name, part in parts.items() if part}) if given else kind(**parts)
    task.__post_init__()
    generates = kind.uses_store and source.generate and not source.path
    task.planned_store = _planned_store(scenario, source) if generates else None
    task.made_with = task.as_keys()
    return settings, task


def check_keys_are_read(settings: Settings, kind: type[Task], is_plain: bool) -> None:
    """Refuse a typed key that this task, this model or this source of data would never read."""
    idle = _idle_for_data(settings) | _idle_for_task(settings, kind, is_plain)
    if not issubclass(kind, BuiltInTask):
        del idle["data.samples"]  # the task's `sizes` decide
    for key in sorted(settings.typed):
        cause = idle.get(key) or idle.get(key.partition(".")[0])
        require(not cause, f"{key} has no effect with {cause}. Leave it out.")


def with_default_loss(settings: Settings, task: Harness) -> Settings:
    """Where the score is the default loss, the run records that."""
    is_default = isinstance(task, BuiltInTask) and task.objective.name == "score" and task.own_loss is None
    return settings.changed({"loss": "score"}) if is_default else settings


def with_sounding_of(network: Network, settings: Settings, task: Harness) -> tuple[Settings, Harness]:
    """Where the user left the sounding alone, the network's own counts, and is what the run records."""
    if not isinstance(own := getattr(network, "sounding", None), Sounding):
        return settings, task
    left = {key: value for key, value in to_plain(own).items() if not settings.is_given(f"sounding.{key}")}
    settings = settings.changed({"sounding": left})
    return settings, task.changed(sounding=settings.build(Sounding, "sounding"))


def with_evaluation_keys(settings: Settings, task: BuiltInTask) -> Settings:
    """The task's scenario, as defaults for the keys of an evaluation."""
    keys = task.evaluation_keys()
    if task.errors:
        own = Settings.of("train", {key: each for key, each in task.keys.items() if key.startswith(ARRAY_KEYS)}).values
        keys |= {key: own[key] for key in ARRAY_KEYS}
    if settings.values["channel"] is not None or settings.values["figures"]:
        keys.pop("dataset", None)
    left = {
        key: value
        for key, value in one_level(keys)
        if not settings.is_given(key) and key.partition(".")[0] not in settings.typed
    }
    return settings.changed(left)


def _idle_for_task(settings: Settings, kind: type[Task], is_plain: bool) -> dict[str, str]:
    """Each key that would not be read, with the choice that is the cause."""
    built_in_keys = {key for each in TASKS.values() for key in each.own_keys}
    if not issubclass(kind, BuiltInTask):
        return dict.fromkeys((*built_in_keys, *SCENARIO_KEYS), f"task={kind.name}")
    of_other_tasks = built_in_keys - set(kind.own_keys)
    if is_plain:
        return dict.fromkeys(of_other_tasks, f"task={kind.name}")
    model = f"model={settings.choice('model')}"
    plain_keys = list(kind.plain_keys)
    if settings.values["loss"] not in ("labels", "score", "cost"):
        plain_keys.append("loss")
    return dict.fromkeys(of_other_tasks, model) | dict.fromkeys(plain_keys, f"{model}, which is not a plain module")


def _idle_for_data(settings: Settings) -> dict[str, str]:
    source = settings.build(DataSource, "data")
    if source.path:
        return dict.fromkeys([*STORE_KEYS, "data.generate"] if source.generate else STORE_KEYS, "data.path")
    if source.generate or getattr(settings.objects.get("task"), "dataset", None):
        return {}
    return dict.fromkeys((*STORE_KEYS, "data.buffer_mb", "data.samples"), "data.generate=false")


def _with_edits_of(task: BuiltInTask, settings: Settings) -> Settings:
    """What was set on the task itself beats the keys that it was made with, but not those of this call."""
    made_with = dict(one_level(task.made_with))
    edited = {key: value for key, value in one_level(task.as_keys()) if made_with.get(key, ...) != value}
    return settings.changed({key: x for key, x in edited.items() if key in task.keys or not settings.is_given(key)})


def _with_listening_named(settings: Settings, scenario: Scenario) -> Settings:
    """With the probes and the combiner that `default` and `leading` stand for."""
    probes = settings.values["sounding"]["probes"]
    require(probes in PROBES, f"sounding.probes={probes} must be one of {', '.join(PROBES)}.")
    combiner = settings.values["sensing"]["combiner"]
    probe_names = {"default": "scattered", "leading": "prior" if scenario.propagation.sites else "scattered"}
    combiner_names = {"default": "separating" if benchmark_of(settings) else "matched", "leading": "separating"}
    return settings.changed(
        {"sounding.probes": probe_names.get(probes, probes), "sensing.combiner": combiner_names.get(combiner, combiner)}
    )


def _planned_store(scenario: Scenario, source: DataSource) -> PlannedStore:
    drawn = {key: getattr(scenario, key) for key in ("system", "propagation", "scene", "eta", "snr_db")}
    config = DatasetConfig(**drawn, seed=source.seed, channels=source.channels, scenes=source.scenes)
    return PlannedStore(config.with_user_power(scenario.user_power), source.root)


def _with_keys_of_store(settings: Settings, dataset: Dataset, keys: tuple[str, ...]) -> Settings:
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
