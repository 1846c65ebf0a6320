"""The keys that only the tasks `channel`, `pilots` and `directions` read, and those that a named task fixes."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from thzjrc.api.array import real_array, training_errors
from thzjrc.api.methods import build_function, own_metrics
from thzjrc.config.compose import CONF
from thzjrc.config.settings import Settings, one_level
from thzjrc.data_gen import DatasetConfig, Scenario, open_dataset
from thzjrc.effort import FULL, effort_named
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import Benchmark
from thzjrc.physics import Sounding, System
from thzjrc.settings import from_plain, to_plain
from thzjrc.tasks.built_in import BuiltInTask, PlannedStore, Sensing
from thzjrc.tasks.contract import Task
from thzjrc.tasks.registry import TASKS
from thzjrc.training.data import DataSettings

FIXED = ("system", "propagation", "scene", "eta", "snr_db", "user_power", "sounding.slots", "sounding.snr_db")
# Training is free to use other data, but a model's entry must not change these unasked.
PREFERRED = ("data.channel_error_db", "data.direction_error_deg", "data.channels", "data.scenes")
SCENARIO_KEYS = ("system", "scene", "errors", "calibration", "data.path")  # all three read them
STORE_KEYS = ("data.root", "data.channels", "data.scenes", "data.seed")
OPTIONAL_PARTS = {"errors": "errors", "own_loss": "loss", "own_metrics": "metrics"}  # of a task, with their keys
ARRAY_KEYS = ("errors", "calibration")
PROBES = ("default", "leading", "scattered", "matched", "prior", "learned")


def task_names() -> list[str]:
    return sorted(name for file in (CONF / "task").iterdir() if (name := file.name.removesuffix(".yaml")) not in TASKS)


def benchmark_of(settings: Settings) -> Benchmark | None:
    entry = settings.values.get("_benchmark")
    return from_plain(Benchmark, entry, "_benchmark") if entry else None


def as_named(settings: Settings) -> Settings:
    benchmark = benchmark_of(settings)
    if not benchmark or not isinstance(settings.values["task"], str):  # a task of the user's own keeps its own keys
        return settings
    keys: dict[str, Any] = {"task": benchmark.name, "config_dir": settings.folders[0] if settings.folders else None}
    fixed = Settings.of("train", keys, model="module").values
    own = dict(one_level(fixed))
    require(not settings.values["data"]["path"], f"task={benchmark.name} makes its own data. Leave out data.path.")
    changes = {}
    for key, value in one_level(settings.values):
        wanted = own.get(key)
        is_chosen = settings.is_given(key) or key.partition(".")[0] in settings.typed
        if value != wanted and (key in FIXED or key.partition(".")[0] in FIXED):
            require(
                not is_chosen,
                f"task={benchmark.name} always has {key}={wanted}. For your own settings, use task={own['task']}.",
            )
            changes[key] = wanted
        elif value != wanted and key in PREFERRED and not is_chosen:
            changes[key] = wanted
    if "sounding.slots" in changes and "slots" in settings.values["model"]:  # it was filled in from the other
        changes["model.slots"] = changes["sounding.slots"]
    changed = settings.changed(changes)
    return replace(changed, values=changed.values | {"propagation": fixed["propagation"]})  # a room comes whole


@dataclass(frozen=True)
class DataSource:
    path: Path | None
    generate: bool
    root: Path
    channels: int
    scenes: int
    seed: int

    def planned_store(self, scenario: Scenario) -> PlannedStore:
        drawn = {key: getattr(scenario, key) for key in ("system", "propagation", "scene", "eta", "snr_db")}
        config = DatasetConfig(**drawn, seed=self.seed, channels=self.channels, scenes=self.scenes)
        return PlannedStore(config.with_user_power(scenario.user_power), self.root)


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
        stored = to_plain(dataset.config)
        settings = settings.obeying({key: stored[key] for key in kind.keys_from_store}, dataset.store.path)
    elif system:
        settings = settings.inheriting({"system": to_plain(system)})
    scenario = settings.build(Scenario)
    if dataset and kind.uses_store:
        scenario = settings.inheriting({"snr_db": dataset.config.snr_db}).build(Scenario)
        dataset.config = replace(dataset.config, snr_db=scenario.snr_db)
    settings = _with_listening_named(settings, scenario)
    loss = settings.entry("loss")
    parts: dict[str, Any] = {
        "scenario": scenario,
        "data": settings.build(DataSettings, "data"),
        "dataset": dataset if kind.uses_store else None,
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
    # A task that was built by hand keeps a part that no key speaks of.
    spoken = [name for name, key in OPTIONAL_PARTS.items() if settings.is_given(key)]
    task = given.changed(**{name: x for name, x in parts.items() if x or name in spoken}) if given else kind(**parts)
    task.__post_init__()
    generates = kind.uses_store and source.generate and not source.path
    task.planned_store = source.planned_store(scenario) if generates else None
    task.made_with = task.as_keys()
    if task.objective.name == "score" and task.own_loss is None:
        settings = settings.changed({"loss": "score"})  # for the run's record
    return settings, task


def check_keys_are_read(settings: Settings, kind: type[Task], is_plain: bool) -> None:
    """Refuse a typed key that this task, this model or this source of data would never read."""
    typed = replace(settings, configured=frozenset())  # a user's preset may serve several tasks
    built_in_keys = sorted({key for each in TASKS.values() for key in each.own_keys})
    if not issubclass(kind, BuiltInTask):
        typed.refuse(
            (key for key in (*built_in_keys, *SCENARIO_KEYS) if key != "data.samples"), f"with task={kind.name}"
        )
        return
    cause = f"with task={kind.name}" if is_plain else f"with model={settings.choice('model')}"
    typed.refuse((key for key in built_in_keys if key not in kind.own_keys), cause)
    if not is_plain:
        is_named = settings.values["loss"] in ("labels", "score", "cost")
        typed.refuse(
            kind.plain_keys if is_named else (*kind.plain_keys, "loss"), f"{cause}, which is not a plain module"
        )
    source = settings.build(DataSource, "data")
    if source.path:
        typed.refuse([*STORE_KEYS, "data.generate"] if source.generate else STORE_KEYS, "with data.path")
    elif not (source.generate or getattr(settings.objects.get("task"), "dataset", None)):
        typed.refuse((*STORE_KEYS, "data.buffer_mb", "data.samples"), "with data.generate=false")


def with_evaluation_keys(settings: Settings, task: BuiltInTask) -> Settings:
    """The task's scenario, as defaults for the keys of an evaluation."""
    keys = task.evaluation_keys()
    if task.errors:
        own = Settings.of("train", {key: each for key, each in task.keys.items() if key.startswith(ARRAY_KEYS)}).values
        keys |= {key: own[key] for key in ARRAY_KEYS}
    if settings.values["channel"] is not None or settings.values["figures"]:
        keys.pop("dataset", None)
    return settings.with_defaults({key: x for key, x in one_level(keys) if key.partition(".")[0] not in settings.typed})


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
