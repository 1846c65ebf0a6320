"""The network that a run is asked to train: one of ours, a subclass, or any module."""

import copy
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from thzjrc.api.methods import find_target, locate
from thzjrc.api.networks import as_network
from thzjrc.api.task import task_kind
from thzjrc.config.settings import Settings
from thzjrc.errors import UserError, first_line, require
from thzjrc.models import Network, load_network
from thzjrc.models.recipes import construct, instantiate, is_plain, parameters_of
from thzjrc.models.weights import independent_copy, under_own_names
from thzjrc.settings import as_plain, differences, flatten
from thzjrc.tasks.contract import Task
from thzjrc.tasks.registry import TASKS, task_named


@dataclass(frozen=True)
class Model:
    """`target` is a class, a function that builds a module, or a module itself. `initial` is that of `init=`."""

    target: Any
    options: dict[str, Any]
    initial: Any = None

    @staticmethod
    def of(settings: Settings) -> "Model":
        entry = settings.entry("model")
        if isinstance(instance := entry.get("_target_"), nn.Module):
            require(
                len(entry) == 1,
                "A module that is already built takes no model keys. Leave them out, or give its class.",
            )
            model = Model(instance, {})
        else:
            model = Model(*locate("model", entry))
        return replace(model, initial=model._load_initial(settings)) if settings.values["init"] else model

    @property
    def is_instance(self) -> bool:
        return isinstance(self.target, nn.Module)

    @property
    def network_kind(self) -> Any:
        """Its class, if that is a `Network`; None for a plain module."""
        kind = type(self.target) if self.is_instance else self.target
        return kind if isinstance(kind, type) and issubclass(kind, Network) and not kind.is_plain else None

    @property
    def class_name(self) -> str:
        return getattr(self.target, "__name__", type(self.target).__name__)

    @property
    def starts_from_seed(self) -> bool:
        """Whether its first weights follow from its options and the seed, and so need not be kept."""
        return bool(self.network_kind) and not (self.is_instance or self.initial) and is_plain(self.options)

    @property
    def system(self) -> Any:
        """That of the checkpoint to start from, or of a network that is already built."""
        built = self.target if self.is_instance and self.network_kind else None
        return getattr(self.initial or built, "system", None)

    def task_kind(self, settings: Settings) -> type[Task]:
        """The task that was asked for, or else the network's own."""
        own = getattr(self.network_kind or self.initial, "task_name", None)
        if not (settings.values["task"] or settings.objects.get("task")):
            require(own, f"{self.class_name} is a plain module, so it needs a task. Give task={' or '.join(TASKS)}.")
            return task_named(str(own))
        asked = task_kind(settings)
        require(
            own in (None, asked.name),
            f"{self.class_name} is for task={own}, not task={asked.name}. "
            f"Choose a model= that suits task={asked.name}, or leave out task=.",
        )
        return asked

    def suited_to(self, task: Task, settings: Settings) -> "Model":
        """With the options that the task, or the checkpoint to start from, settles."""
        if self.initial:
            self.initial.check_system(task.system)
        if self.is_instance or not self.network_kind:
            return self
        if self.initial:
            return replace(self, options=self.initial.recipe or self.initial.options)
        options = self.options | task.model_options(self.network_kind, self.options)
        if "targets" in options and not settings.chose("model.targets"):
            options["targets"] = settings.values["scene"]["count"]  # the dataset may have changed it
        return replace(self, options=options)

    def build(self, task: Task, **settled: Any) -> Network:
        """A network with the same weights each time. A module that was given is used itself, and never copied."""
        torch.manual_seed(task.seed)
        if self.network_kind and self.is_instance:
            network = self.target
            network.check_system(task.system)
        elif self.network_kind:
            network = self._constructed(self.options | settled, task.system)
            network.recipe = self.options | settled if is_plain(self.options) else None
        elif self.initial:
            network = self.initial.around(self.target if self.is_instance else independent_copy(self.initial.module))
        else:
            network = self._wrapped(task)
        if self.initial and not any(each.is_meta for each in network.parameters()):  # an outline has no weights
            network.load_state_dict(under_own_names(self.initial.state_dict(), network))
        return network

    def trained(self, checkpoint: Path, task: Task) -> Any:
        """The network that a run saved. A module that was given ends with its weights, and is the one inside."""
        if self.is_instance:
            network = load_network(checkpoint, self.target)
            return independent_copy(network) if self.network_kind else network
        if self.network_kind and is_plain(self.options):
            return load_network(checkpoint, imports=self._homes())
        built: Any = self.build(task)
        return load_network(checkpoint, built if self.network_kind else built.module)

    def _wrapped(self, task: Task) -> Network:
        shapes = {key: list(getattr(task, key)) for key in ("input_shape", "output_shape")}
        if self.is_instance:
            module, options = self.target, {}
        else:
            options = {key: shape for key, shape in shapes.items() if key in parameters_of(self.target)} | self.options
            module = self._constructed(options)
        require(isinstance(module, nn.Module), f"model._target_ gave a {type(module).__name__}, not a torch.nn.Module.")
        network = task.wrap(module)
        if (name := importable_name(self.target)) and is_plain(options):
            network.recipe = {"_target_": name} | options
        return network

    def _constructed(self, options: dict[str, Any], *first: Any) -> Any:
        try:
            return construct(self.target, instantiate(copy.deepcopy(options), find_target), *first)
        except TypeError as error:
            raise UserError(f"The model's keys do not fit {self.class_name}: {first_line(error)}") from error

    def _homes(self) -> list[str]:
        """The Python modules that the model's entry names."""
        nested = [find_target(name) for key, name in flatten(self.options).items() if key.endswith("_target_")]
        return [each.__module__ for each in (self.target, *nested) if each.__module__ in sys.modules]

    def _load_initial(self, settings: Settings) -> Any:
        name, initial = settings.values["init"], as_network(settings.objects.get("init"))
        if initial is None:
            module = independent_copy(self.target) if self.is_instance else None
            initial = load_network(name, module, () if self.is_instance else self._homes())
        held = initial.module if initial.is_plain else initial
        kind = type(self.target) if self.is_instance else self.target
        require(
            type(held) is kind or not isinstance(kind, type) or (self.is_instance and initial.is_plain),
            f"init={name} holds a {type(held).__name__}. Set model= to match it.",
        )
        stored = initial.recipe or ({} if initial.is_plain else initial.options)
        _check_same_architecture(name, stored, self.options, settings)
        return initial


def importable_name(target: Any) -> str | None:
    """The `_target_` that finds this very class or function, if there is one."""
    module, name = getattr(target, "__module__", ""), getattr(target, "__qualname__", "")
    return f"{module}.{name}" if getattr(sys.modules.get(module), name, None) is target else None


def _check_same_architecture(
    name: str, stored: Mapping[str, Any], options: Mapping[str, Any], settings: Settings
) -> None:
    chosen = [key for key in options if settings.chose(f"model.{key}") or settings.chose(f"sounding.{key}")]
    before, asked = ({key: as_plain(each.get(key)) for key in chosen} for each in (stored, options))
    changed = differences(before, asked, "model.")
    require(not changed, f"init={name} was built with other model keys: {changed}. Leave those keys out.")
