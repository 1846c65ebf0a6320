"""A named task's settings, which neither a model's entry nor a typed key may change."""

from dataclasses import replace
from typing import Any

from thzjrc.config.compose import CONF
from thzjrc.config.settings import Settings, one_level
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import Benchmark
from thzjrc.settings import from_plain
from thzjrc.tasks.registry import TASKS

FIXED = ("system", "propagation", "scene", "eta", "snr_db", "user_power", "sounding.slots", "sounding.snr_db")
# Training is free to use other data, but a model's entry must not change these unasked.
PREFERRED = ("data.channel_error_db", "data.direction_error_deg", "data.channels", "data.scenes")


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
