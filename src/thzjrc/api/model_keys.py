"""The keys `model` and `init`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from thzjrc.api.methods import locate
from thzjrc.api.model import Model
from thzjrc.api.networks import as_network
from thzjrc.api.task import task_kind
from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.models import Network, load_network
from thzjrc.models.weights import independent_copy
from thzjrc.settings import as_plain, differences
from thzjrc.tasks.contract import Task
from thzjrc.tasks.harness import Harness
from thzjrc.tasks.registry import TASKS, task_named


def model_of(settings: Settings) -> Model:
    entry = settings.entry("model")
    if isinstance(instance := entry.get("_target_"), nn.Module):
        require(
            len(entry) == 1, "A module that is already built takes no model keys. Leave them out, or give its class."
        )
        model = Model(instance, {})
    else:
        model = Model(*locate("model", entry))
    return replace(model, initial=_initial_network(model, settings)) if settings.values["init"] else model


def task_kind_for(model: Model, settings: Settings) -> type[Task]:
    """The task that was given, or else the network's own."""
    own = getattr(model.network_kind or model.initial, "task_name", None)
    if not (settings.values["task"] or settings.objects.get("task")):
        require(own, f"{model.class_name} is a plain module, so it needs a task. Give task={' or '.join(TASKS)}.")
        return task_named(str(own))
    given = task_kind(settings)
    require(
        own in (None, given.name),
        f"{model.class_name} is for task={own}, not task={given.name}. "
        f"Choose a model= that suits task={given.name}, or leave out task=.",
    )
    return given


def suited_model(model: Model, task: Harness, settings: Settings) -> Model:
    """With the options that the task, or the checkpoint to start from, settles."""
    if model.initial:
        model.initial.check_system(task.system)
    if model.is_instance or not model.network_kind:
        return model
    if model.initial:
        return replace(model, options=model.initial.recipe or model.initial.options)
    options = model.options | task.model_options(model.network_kind, model.options)
    if "targets" in options and not settings.is_given("model.targets"):
        options["targets"] = settings.values["scene"]["count"]  # the dataset may have changed it
    return replace(model, options=options)


def _initial_network(model: Model, settings: Settings) -> Network:
    name = settings.values["init"]
    initial = as_network(settings.objects.get("init"))
    if initial is None and model.is_instance:
        initial = load_network(name, independent_copy(model.target))
    elif initial is None:
        initial = load_network(name, imports=model.python_modules())
    held = initial.module if initial.is_plain else initial
    kind = type(model.target) if model.is_instance else model.target
    require(
        type(held) is kind or not isinstance(kind, type) or (model.is_instance and initial.is_plain),
        f"init={name} holds a {type(held).__name__}. Set model= to match it.",
    )
    stored = initial.recipe or ({} if initial.is_plain else initial.options)
    _check_same_architecture(name, stored, model.options, settings)
    return initial


def _check_same_architecture(
    name: str, stored: Mapping[str, Any], options: Mapping[str, Any], settings: Settings
) -> None:
    chosen = [key for key in options if settings.is_given(f"model.{key}") or settings.is_given(f"sounding.{key}")]
    before, asked = ({key: as_plain(each.get(key)) for key in chosen} for each in (stored, options))
    changed = differences(before, asked, "model.")
    require(not changed, f"init={name} was built with other model keys: {changed}. Leave those keys out.")
