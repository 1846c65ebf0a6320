"""The keys that only the tasks `channel`, `pilots` and `directions` read, and those that a named task fixes."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from thzjrc.api.array import training_errors
from thzjrc.api.methods import build_function, own_metrics
from thzjrc.config.compose import CONF
from thzjrc.config.settings import Settings, one_level
from thzjrc.data_gen import DatasetConfig, Scenario, open_dataset
from thzjrc.effort import FULL, effort_named
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import Benchmark
from thzjrc.physics import Sounding, System
from thzjrc.schema import from_plain, to_plain
from thzjrc.tasks.beams import BeamTask
from thzjrc.tasks.built_in import BuiltInTask, PlannedStore, Sensing, scenario_keys
from thzjrc.tasks.contract import RunSettings, Task
from thzjrc.tasks.registry import TASKS
from thzjrc.training.data import DataSettings

FIXED = ("system", "propagation", "scene", "eta", "snr_db", "user_power", "sounding.slots", "sounding.snr_db")
# Training is free to use other data, but a model's entry must not change these unasked.
PREFERRED = ("data.channel_error_db", "data.direction_error_deg", "data.channels", "data.scenes")
SCENARIO_KEYS = ("system", "scene", "errors", "calibration", "data.path")  # all three read them
STORE_KEYS = ("data.root", "data.channels", "data.scenes", "data.seed")
ARRAY_KEYS = ("errors", "calibration")
PROBES = ("default", "leading", "scattered", "matched", "prior", "learned")
ECHO_KEYS = ("echo_snr_db", "snapshots", "coherent_share", "least_snapshots", "least_targets", "echo_spread_db")
BEAM_KEYS = ("eta", "snr_db", "propagation", "data.generate", *STORE_KEYS)
NOISE_KEYS = ("data.channel_error_db", "data.direction_error_deg")
OWN_KEYS = {  # of a run: those that not every task reads
    "channel": (*BEAM_KEYS, *NOISE_KEYS, "data.buffer_mb", "data.samples", "user_power"),
    "pilots": (*BEAM_KEYS, "sounding", "data.positions", "data.pilot_snr_db"),
    "directions": ("sensing", *(f"data.{key}" for key in ECHO_KEYS)),
}
PLAIN_KEYS = ("sounding.probes", "sensing")  # which only a plain module reads
LOSSES = ("labels", "score", "cost")  # that `loss=` may name, on `channel`


def task_names() -> list[str]:
    return sorted(name for file in (CONF / "task").iterdir() if (name := file.name.removesuffix(".yaml")) not in TASKS)


def named_benchmark(settings: Settings) -> Benchmark | None:
    entry = settings.values.get("_benchmark")
    return from_plain(Benchmark, entry, "_benchmark") if entry else None


def as_named(settings: Settings) -> Settings:
    benchmark = named_benchmark(settings)
    if not benchmark or not isinstance(settings.values["task"], str):  # a task of the user's own keeps its own keys
        return settings
    keys: dict[str, Any] = {"task": benchmark.name, "config_dir": settings.folders[0] if settings.folders else None}
    fixed = Settings.of("train", keys, model="module").values
    own = dict(one_level(fixed))
    require(not settings.values["data"]["path"], f"task={benchmark.name} makes its own data. Leave out data.path.")
    changes = {}
    for key, value in one_level(settings.values):
        wanted = own.get(key)
        is_chosen = settings.is_chosen(key)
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


def open_built_in(settings: Settings, kind: type[BuiltInTask], system: System | None) -> tuple[Settings, BuiltInTask]:
    """What the user left alone comes from the dataset, or else from the `system` of a checkpoint."""
    source, uses_store = settings.build(DataSource, "data"), issubclass(kind, BeamTask)
    dataset = open_dataset(source.path) if source.path else None
    if dataset:
        stored = to_plain(dataset.config)
        keys = ("system", "propagation", "scene", "eta") if uses_store else ("system",)
        settings = settings.obeying({key: stored[key] for key in keys}, dataset.store.path)
    elif system:
        settings = settings.inheriting({"system": to_plain(system)})
    scenario = settings.build(Scenario)
    if dataset and uses_store:
        scenario = settings.inheriting({"snr_db": dataset.config.snr_db}).build(Scenario)
        dataset.config = replace(dataset.config, snr_db=scenario.snr_db)
    settings = _with_listening_named(settings, scenario)
    task = kind(
        scenario,
        dataset if uses_store else None,
        source.planned_store(scenario) if uses_store and source.generate and not dataset else None,
        settings.build(Sounding, "sounding"),
        settings.values["sounding"]["probes"],
        settings.build(Sensing, "sensing"),
        training_errors(settings, scenario.system),
        named_benchmark(settings),
        FULL if named_benchmark(settings) else effort_named(settings.values["effort"]),
        run_settings(settings, kind.name),
        getattr(settings.objects.get("task"), "_cache", {}),
    )
    if task._objective.name == "score" and task._run_settings.loss is None:
        settings = settings.changed({"loss": "score"})  # for the run's record
    return settings, task


def run_settings(settings: Settings, task_name: str) -> RunSettings:
    loss, named = settings.entry("loss"), LOSSES if task_name == "channel" else ()
    require(
        not isinstance(loss, str) or loss in named,
        f"loss={loss} is not a loss of task={task_name}. Give {''.join(f'{name}, ' for name in named)}a function, "
        "or loss._target_.",
    )
    loss = loss if isinstance(loss, str | None) else build_function("loss", loss)
    return RunSettings(settings.build(Scenario).seed, settings.build(DataSettings, "data"), loss, own_metrics(settings))


def check_keys_are_read(settings: Settings, kind: type[Task], is_plain: bool) -> None:
    """Refuse a typed key that this task, this model or this source of data would never read."""
    typed = replace(settings, configured=frozenset())  # a user's preset may serve several tasks
    built_in_keys = sorted({key for keys in OWN_KEYS.values() for key in keys})
    if not issubclass(kind, BuiltInTask):
        typed.refuse(
            (key for key in (*built_in_keys, *SCENARIO_KEYS) if key != "data.samples"), f"with task={kind.name}"
        )
        return
    cause = f"with task={kind.name}" if is_plain else f"with model={settings.choice('model')}"
    typed.refuse((key for key in built_in_keys if key not in OWN_KEYS[kind.name]), cause)
    if not is_plain:
        unread = PLAIN_KEYS if settings.values["loss"] in LOSSES else (*PLAIN_KEYS, "loss")
        typed.refuse(unread, f"{cause}, which is not a plain module")
    source = settings.build(DataSource, "data")
    if source.path:
        typed.refuse([*STORE_KEYS, "data.generate"] if source.generate else STORE_KEYS, "with data.path")
    elif not source.generate:
        typed.refuse((*STORE_KEYS, "data.buffer_mb", "data.samples"), "with data.generate=false")


def with_evaluation_keys(settings: Settings, task: BuiltInTask) -> Settings:
    """The task's scenario, as defaults for an evaluation's keys, at the middle of each range that is trained on."""
    data, keys = task.data, scenario_keys(task.scenario)
    if task.dataset and settings.values["channel"] is None and not settings.values["figures"]:
        keys["dataset"] = str(task.dataset.store.path)
    if task.name == "directions":
        keys |= {"echo_snr_db": sum(data.echo_snr_db) / 2, "snapshots": data.snapshots}
    if task.system.users:
        keys["user_power"] = task.scenario.user_power
    if task.name == "channel":
        keys["direction_error_deg"] = data.direction_error_deg / 2
        keys |= {"channel_error_db": sum(data.channel_error_db) / 2} if data.channel_error_db else {}
    if task.errors:
        own = Settings.of("train", task._run_settings.keys, model="module").values
        keys |= {key: own[key] for key in ARRAY_KEYS}
    return settings.changed({key: x for key, x in one_level(keys) if not settings.is_chosen(key)})


def _with_listening_named(settings: Settings, scenario: Scenario) -> Settings:
    """With the probes and the combiner that `default` and `leading` stand for."""
    probes = settings.values["sounding"]["probes"]
    require(probes in PROBES, f"sounding.probes={probes} must be one of {', '.join(PROBES)}.")
    combiner = settings.values["sensing"]["combiner"]
    probe_names = {"default": "scattered", "leading": "prior" if scenario.propagation.sites else "scattered"}
    combiner_names = {"default": "separating" if named_benchmark(settings) else "matched", "leading": "separating"}
    return settings.changed(
        {"sounding.probes": probe_names.get(probes, probes), "sensing.combiner": combiner_names.get(combiner, combiner)}
    )
