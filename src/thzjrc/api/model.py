"""The network that a run is asked to train: one of ours, a subclass, or any module."""

import copy
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from thzjrc.errors import UserError, first_line, require
from thzjrc.models import Network, load_network
from thzjrc.models.plain import release
from thzjrc.models.precision import real_layers
from thzjrc.models.recipes import construct, find_target, instantiate, is_json, parameters_of, seed_torch
from thzjrc.models.weights import independent_copy, restored_on_failure, under_own_names
from thzjrc.physics import System
from thzjrc.settings import flatten
from thzjrc.tasks.harness import Harness
from thzjrc.training.distributed import local_processes, on_cpu
from thzjrc.training.memory import check_memory, on_meta_device
from thzjrc.training.optimizers import OptimizerSettings
from thzjrc.training.run import Run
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

    def build(self, task: Harness, **settled: Any) -> Network:
        """A network with the same weights each time. A module that was given is used itself, and never copied."""
        seed_torch(task.seed)
        if self.network_kind and self.is_instance:
            network = self.target
            network.check_system(task.system)
        elif self.network_kind:
            network = self._constructed(self.options | settled, task.system)
            network.recipe = self.options | settled if is_json(self.options) else None
        elif self.initial:
            network = self.initial.around(self.target if self.is_instance else independent_copy(self.initial.module))
        else:
            network = self._wrapped(task)
        if self.initial and not any(each.is_meta for each in network.parameters()):  # a meta network has no weights
            network.load_state_dict(under_own_names(self.initial.state_dict(), network))
        return network

    def checked_meta_network(self, task: Harness, run: Run, optimizer: OptimizerSettings) -> Network:
        """The network, if possible without its weights, once it is known to suit the machine."""
        meta_network = self.build(task) if self.is_instance else on_meta_device(lambda: self.build(task))
        require(
            any(each.requires_grad for each in meta_network.parameters()),
            f"model={run.name} has no parameter to train. Unfreeze one, or evaluate it as it is.",
        )
        if on_cpu(run.trainer):
            copies = 3 if optimizer.name == "sgd" else 4
            check_memory(lambda: meta_network, copies, task.data.batch_size, local_processes(run.trainer))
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

    def trained(self, checkpoint: Path, task: Harness) -> Network:
        """The network that a run saved. A module that was given ends with its weights, and is the one inside."""
        if self.is_instance:
            network = load_network(checkpoint, self.target)
            return independent_copy(network) if self.network_kind else network
        if self.network_kind and is_json(self.options):
            return load_network(checkpoint, imports=self.python_modules())
        built: Any = self.build(task)
        return load_network(checkpoint, built if self.network_kind else built.module)

    def _wrapped(self, task: Harness) -> Network:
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
