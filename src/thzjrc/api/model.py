"""The keys `model` and `init`: the network to train, which is one of ours, a subclass, or any module."""

import copy
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from thzjrc.api.methods import locate
from thzjrc.api.networks import as_network
from thzjrc.api.task import task_kind
from thzjrc.config.settings import Settings
from thzjrc.errors import UserError, first_line, require
from thzjrc.models import Network, load_network
from thzjrc.models.plain import network_around, release
from thzjrc.models.precision import real_layers
from thzjrc.models.recipes import construct, find_target, instantiate, is_json, parameters_of, seed_torch
from thzjrc.models.weights import independent_copy, restored_on_failure, under_own_names
from thzjrc.physics import System
from thzjrc.schema import as_plain, differences, flatten
from thzjrc.tasks.contract import Task
from thzjrc.tasks.registry import TASKS, task_named
from thzjrc.training.distributed import local_processes, on_cpu
from thzjrc.training.memory import check_memory, on_meta_device
from thzjrc.training.optimizers import OptimizerSettings
from thzjrc.training.run import Run
from thzjrc.training.setup import setup_of, system_of
from thzjrc.training.trainer_keys import is_mixed


@dataclass(frozen=True)
class Model:
    """`target` is a class, a function that builds a module, or a module itself. `initial` is that of `init=`."""

    target: Any
    options: dict[str, Any]
    initial: Any = None

    @property
    def is_instance(self) -> bool:
        return isinstance(self.target, nn.Module)

    @property
    def network_kind(self) -> type[Network] | None:
        """Its class, if that is a `Network`; None for a plain module."""
        kind = type(self.target) if self.is_instance else self.target
        return kind if isinstance(kind, type) and issubclass(kind, Network) and not kind.is_plain else None

    @property
    def class_name(self) -> str:
        return getattr(self.target, "__name__", type(self.target).__name__)

    @property
    def starts_from_seed(self) -> bool:
        """Whether its first weights follow from its options and the seed, and so need not be kept."""
        return bool(self.network_kind) and not (self.is_instance or self.initial) and is_json(self.options)

    @property
    def system(self) -> System | None:
        """That of the checkpoint to start from, or of a network that is already built."""
        built = self.target if self.is_instance and self.network_kind else None
        return getattr(self.initial or built, "system", None)

    def earlier_origin(self) -> dict[str, Any]:
        """That of the weights which it starts from: of `init=`, or of a module that was trained before."""
        if self.initial:
            return self.initial.origin
        if not self.is_instance:
            return {}
        network = self.target if self.network_kind else network_around(self.target)
        return network.origin if network else {}

    def build(self, task: Task, **settled: Any) -> Network:
        """A network with the same weights each time. A module that was given is used itself, and never copied."""
        seed_torch(task._run_settings.seed)
        if self.network_kind and self.is_instance:
            network = self.target
            network.check_system(system_of(task))
        elif self.network_kind:
            network = self._constructed(self.options | settled, system_of(task))
            network.recipe = self.options | settled if is_json(self.options) else None
        elif self.initial:
            network = self.initial.around(self.target if self.is_instance else independent_copy(self.initial.module))
        else:
            network = self._wrapped(task)
        if self.initial and not any(each.is_meta for each in network.parameters()):  # a meta network has no weights
            network.load_state_dict(under_own_names(self.initial.state_dict(), network))
        return network

    def checked_meta_network(self, task: Task, run: Run, optimizer: OptimizerSettings) -> Network:
        """The network, if possible without its weights, once it is known to suit the machine."""
        meta_network = self.build(task) if self.is_instance else on_meta_device(lambda: self.build(task))
        require(
            any(each.requires_grad for each in meta_network.parameters()),
            f"model={run.name} has no parameter to train. Unfreeze one, or evaluate it as it is.",
        )
        if on_cpu(run.trainer):
            copies = 3 if optimizer.name == "sgd" else 4
            check_memory(meta_network, copies, task._run_settings.data.batch_size, local_processes(run.trainer))
        require(
            not is_mixed(run.trainer) or real_layers(meta_network),
            f"trainer.precision={run.trainer.get('precision')} would change nothing: model={run.name} is all complex "
            "algebra, which needs single precision. Leave it out.",
        )
        return meta_network

    @contextmanager
    def in_training(self) -> Iterator[None]:
        """A module that was given is trained in place. Earlier results keep their weights, and a failure undoes it."""
        if not self.is_instance:
            yield
            return
        release(self.target)
        with restored_on_failure(self.target):
            yield

    def trained(self, checkpoint: Path, task: Task) -> Network:
        """The network that a run saved. A module that was given ends with its weights, and is the one inside."""
        if self.is_instance:
            network = load_network(checkpoint, self.target)
            return independent_copy(network) if self.network_kind else network
        if self.network_kind and is_json(self.options):
            return load_network(checkpoint, imports=self.python_modules())
        built: Any = self.build(task)
        return load_network(checkpoint, built if self.network_kind else built.module)

    def _wrapped(self, task: Task) -> Network:
        shapes = {key: list(getattr(task, key)) for key in ("input_shape", "output_shape")}
        if self.is_instance:
            module = self.target
            options = {}
        else:
            options = {key: shape for key, shape in shapes.items() if key in parameters_of(self.target)} | self.options
            module = self._constructed(options)
        require(
            isinstance(module, nn.Module),
            f"model._target_ gave a {type(module).__name__}, not a torch.nn.Module. Return one.",
        )
        network = task.wrap(module)
        if (name := importable_name(self.target)) and is_json(options):
            network.recipe = {"_target_": name} | options
        return network

    def _constructed(self, options: dict[str, Any], *first: Any) -> Any:
        try:
            return construct(self.target, instantiate(copy.deepcopy(options), find_target), *first)
        except TypeError as error:
            raise UserError(f"The model's keys do not fit {self.class_name}: {first_line(error)}") from error

    def python_modules(self) -> list[str]:
        """The Python modules that the model's entry names."""
        nested = [find_target(name) for key, name in flatten(self.options).items() if key.endswith("_target_")]
        return [each.__module__ for each in (self.target, *nested) if each.__module__ in sys.modules]


def importable_name(target: object) -> str | None:
    """The `_target_` that finds this very class or function, if there is one."""
    module = getattr(target, "__module__", "")
    name = getattr(target, "__qualname__", "")
    return f"{module}.{name}" if getattr(sys.modules.get(module), name, None) is target else None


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


def suited_model(model: Model, task: Task, settings: Settings) -> Model:
    """With the options that the task, or the checkpoint to start from, settles."""
    if model.initial:
        model.initial.check_system(system_of(task))
    if model.is_instance or not model.network_kind:
        return model
    if model.initial:
        return replace(model, options=model.initial.recipe or model.initial.options)
    options = model.options | setup_of(task).model_options(model.network_kind, model.options)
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
