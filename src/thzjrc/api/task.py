"""From settings to a task."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from thzjrc.api.built_in_task import as_named, check_keys_are_read, named_benchmark, open_built_in, run_settings
from thzjrc.api.methods import metric_entries, own_metrics
from thzjrc.config.compose import merged
from thzjrc.config.settings import Settings
from thzjrc.errors import require, suggestion
from thzjrc.models.recipes import find_target
from thzjrc.physics import System
from thzjrc.schema import flatten, from_plain, to_plain
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.checking import check_declarations
from thzjrc.tasks.contract import Task
from thzjrc.tasks.registry import REGISTERED, task_named
from thzjrc.training.metrics import BEAM_METRICS, DIRECTION_METRICS, all_metrics, modes_of
from thzjrc.training.setup import changed, setup_of, with_run_settings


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
    made = with_run_settings(open_task(settings, kind)[1], keys=keys)
    all_metrics(made)  # which checks their names
    return setup_of(made).with_dataset(None, f"task={name}").task if needs_store else made


def with_task_named(name: str, keys: Mapping[str, Any]) -> dict[str, Any]:
    """A call's keys with its task. A registered one has no YAML file, so its class is given as the `_target_`."""
    if isinstance(own_keys := keys.get("task"), Mapping):
        keys = {**keys, **flatten(own_keys, "task.")}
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
        keys["metrics"] = metric_entries(keys["metrics"]) or None
    return keys


def over_task_keys(keys: Mapping[str, Any], given: Task) -> dict[str, Any]:
    """A call's keys on top of those that its task was made with."""
    made_with = given._run_settings.keys
    require(made_with or not isinstance(given, BuiltInTask), f"Make this task with thzjrc.task({given.name!r}, …).")
    inside_dicts = flatten(keys).keys() - keys.keys()
    both = {key: value for key, value in made_with.items() if key not in inside_dicts}
    for key, value in keys.items():
        if not isinstance(value, Mapping):
            both[key] = value
        elif isinstance(both.get(key, {}), Mapping):
            both[key] = merged(both.get(key, {}), value)
        else:  # the task chose this group by name
            both |= {f"{key}.{name}": each for name, each in value.items()}
    return both


def open_task(settings: Settings, kind: type[Task], system: System | None = None) -> tuple[Settings, Task]:
    """The task, and the settings that it settles. A task given as an object is kept, with the run's keys on it."""
    given = settings.objects.get("task")
    if issubclass(kind, BuiltInTask):
        return open_built_in(settings, kind, system)
    entry = settings.values["task"] if given else settings.entry("task")
    own = {key: value for key, value in entry.items() if key != "_target_"} if isinstance(entry, dict) else {}
    known = [each.name for each in fields(kind.Config)]
    for key in own:
        require(key in known, f"There is no key task.{key}.{suggestion(key, known)}")
    made: Any = _with_config_keys(given, own, settings) if given else kind(from_plain(kind.Config, own, "task"))
    check_declarations(made)
    settings.refuse([] if made.sizes else ["data.samples"], f"on task={kind.name}, which has no sizes")
    made = changed(
        made, benchmark=named_benchmark(settings) or made.benchmark, _run_settings=run_settings(settings, kind.name)
    )
    recorded = {"_target_": f"{kind.__module__}.{kind.__qualname__}"} | to_plain(made.config)
    return replace(settings, values=settings.values | {"task": recorded}), made


def _with_config_keys(task: Task, keys: Mapping[str, Any], settings: Settings) -> Task:
    """Built again, if this call changes keys of its `Config`."""
    made_with = task._run_settings.keys
    new = {key: x for key, x in keys.items() if made_with.get(f"task.{key}") != x and settings.is_given(f"task.{key}")}
    return type(task)(from_plain(task.Config, to_plain(task.config) | new, "task")) if new else task


def metric_mode(name: str, settings: Settings) -> str:
    """Whether a run with these keys `task` and `metrics` wants the logged metric at its `min` or its `max`."""
    metrics = [*BEAM_METRICS, *DIRECTION_METRICS]
    if isinstance(entry := settings.values["task"], dict):
        kind = task_kind(settings)
        metrics = all_metrics(kind(from_plain(kind.Config, entry, "task")))
    return modes_of([*metrics, *own_metrics(settings)]).get(name, "max")
