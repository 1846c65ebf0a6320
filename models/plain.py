"""Any `nn.Module` as a network: real tensors of a task's shapes go in and come out, and the task does the rest."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor, nn

from thzjrc.errors import UserError, require
from thzjrc.models.network import Network, Objective
from thzjrc.models.recipes import BUILT_FROM_OBJECTS, Find, instantiate, own_random_state, redrawn
from thzjrc.models.weights import State, fresh_statistics, in_eval_mode, with_state
from thzjrc.physics import System

Shape = tuple[int, ...]

# The rest of the network that each module's weights came from, so that it is never scored behind other hardware.
_WRAPPERS: WeakKeyDictionary[nn.Module, "PlainNetwork"] = WeakKeyDictionary()
_HOLDERS: WeakKeyDictionary[nn.Module, WeakSet["PlainNetwork"]] = WeakKeyDictionary()  # the results that hold it


@dataclass(frozen=True)
class Truth:
    """What a batch is scored on. Each task's kind adds its tensors, and ways to score a module's outputs."""

    output_shape: Shape

    def loss(self, outputs: Tensor) -> Tensor:
        """The task's own loss."""
        raise NotImplementedError

    def aiming_at(self, objective: Objective) -> Self:
        """With the task's choice of loss, where there is a choice."""
        return self

    def shaped(self, outputs: object) -> Any:
        return in_shape(outputs, self.output_shape, len(self))

    def to(self, device: torch.device | str) -> Self:
        held = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: value.to(device) for name, value in held.items() if hasattr(value, "to")})

    def __len__(self) -> int:
        raise NotImplementedError


class PlainNetwork(Network):
    """A user's `module`, with the hardware that it listens through. Calling it calls the module.

    Attributes:
        recipe: the module's `_target_` entry, if it was built from one.
    """

    is_plain = True
    copies_inputs = True  # as a module may write to them
    module: nn.Module
    input_shape: Shape
    output_shape: Shape

    def pair(self, batch: Any) -> tuple[Tensor, Truth]:
        """A batch as the module's inputs, and what its outputs are scored on."""
        raise NotImplementedError

    def around(self, module: nn.Module, trial: Callable[[Any], object] | None = None) -> Self:
        """A copy of this network around `module`. A `trial` of it sizes any lazy layers, and checks the shapes."""
        network = self.without_module()
        network.module = module
        if network.module_device.type != "meta":  # where weights are only counted
            network.to(network.module_device)
        with torch.no_grad(), in_eval_mode([network]):
            trial(network) if trial else network.try_out()
        network.training = module.training
        return network

    @property
    def module_device(self) -> torch.device:
        return next(self.module.parameters(), torch.empty(0)).device

    def try_out(self) -> None:
        self(torch.ones(2, *self.input_shape, device=self.module_device))

    def without_module(self) -> Self:
        """A copy of all the rest."""
        return copy.deepcopy(self, {id(self._modules.get("module")): None})

    def stored_recipe(self) -> dict[str, Any]:
        return {"options": self.options, "module": self.recipe}

    @classmethod
    def rebuilt(cls, system: System, stored: Mapping[str, Any], module: nn.Module | None, find: Find) -> Self:
        recipe = stored.get("module")
        require(module is not None or recipe is not None, BUILT_FROM_OBJECTS)
        wrapper = super().rebuilt(system, stored, None, find)
        network = wrapper.around(instantiate(recipe, find) if module is None else module)
        network.recipe = recipe
        return network

    def on_loaded(self) -> None:
        """Let `network_around` find this hardware and origin from the bare module."""
        _WRAPPERS[self.module] = self.without_module()
        _HOLDERS.setdefault(self.module, WeakSet()).add(self)

    def forward(self, inputs: Tensor) -> Tensor:
        try:
            outputs = self.module(inputs.clone() if self.copies_inputs else inputs)
        except RuntimeError as error:
            error.add_note(f"The module was given float32 {list(inputs.shape)}, which is [batch, *task.input_shape].")
            raise
        return self.checked(outputs, len(inputs))

    def checked(self, outputs: object, batch: int) -> Any:
        return in_shape(outputs, self.output_shape, batch)

    def loss(self, batch: Any) -> Tensor:
        inputs, truth = self.pair(batch)
        return truth.loss(self(inputs))

    def loss_for(self, objective: Objective, batch: Any) -> Tensor:
        inputs, truth = self.pair(batch)
        return objective.of_outputs(self(inputs), truth.aiming_at(objective))

    def untrained(self) -> Self:
        """The module and its hardware as they were before training; where that is unknown, with new random weights."""
        state = self._redrawn_state() if self.initial_state is None else self.initial_state
        network = self.without_module()
        network.load_state_dict(state, strict=False)
        own = {name.removeprefix("module."): x for name, x in state.items() if name.startswith("module.")}
        network.module = with_state(self.module, own)
        return network.eval()

    def _redrawn_state(self) -> State:
        with own_random_state(0):
            drawn = dict(redrawn(self.module).named_parameters(prefix="module"))
        trained = (name for name, each in self.module.named_parameters(prefix="module") if each.requires_grad)
        return {name: drawn[name].detach() for name in trained} | fresh_statistics(self.module)

    @property
    def untrained_label(self) -> str:
        return super().untrained_label if self.initial_state is not None else "with new random weights"

    @property
    def own_name(self) -> str:
        return self.origin.get("name") or type(self.module).__name__

    @property
    def row_name(self) -> str:
        return self.own_name


class TaskModule(PlainNetwork):
    """A plain module on a task that needs no more than its shapes.

    Further arguments, such as a state, pass through. If the module returns a tuple, its first item is the outputs.
    """

    def __init__(self, system: System, task_name: str, input_shape: list[int], output_shape: list[int]) -> None:
        super().__init__(system)
        self.task_name = task_name
        self.input_shape = tuple(input_shape)
        self.output_shape = tuple(output_shape)

    def forward(self, inputs: Tensor, *more: Any) -> Any:
        device = next(self.module.parameters(), inputs).device  # a report's cases are on the CPU
        outputs = self.module(inputs.to(device, copy=True), *more)  # which it may write to
        if isinstance(outputs, tuple):
            return self.checked(outputs[0], len(inputs)).to(inputs.device), *outputs[1:]
        return self.checked(outputs, len(inputs)).to(inputs.device)

    def try_out(self) -> None:
        """Only the task knows how to call the module."""


def release(module: nn.Module) -> None:
    """Before a module is trained again, give the networks that earlier runs returned its weights to keep."""
    for network in _HOLDERS.pop(module, ()):
        network.module = with_state(module, {})


def network_around(module: nn.Module) -> PlainNetwork | None:
    """A bare module inside the network that it was trained or loaded in, if there was one."""
    return wrapper.around(module) if (wrapper := _WRAPPERS.get(module)) else None


def in_shape(outputs: object, shape: Sequence[int], batch: int, wanted: str = "") -> Tensor:
    """A module's outputs as ``[batch, *shape]``. They may be flat, or lack the axes of length 1."""
    flat = [batch, math.prod(shape)]
    wanted = wanted or f"The task needs real {[batch, *shape]}, which is [batch, *task.output_shape], or flat {flat}."
    if not isinstance(outputs, Tensor):
        raise UserError(f"The module returned a {type(outputs).__name__}. {wanted}")
    long_axes = [length for length in outputs.shape[1:] if length != 1]
    fits = long_axes in ([length for length in shape if length != 1], flat[1:])
    require(
        fits and outputs.shape[:1] == (batch,) and outputs.is_floating_point(),
        f"The module returned {str(outputs.dtype).removeprefix('torch.')} {list(outputs.shape)}. {wanted}",
    )
    return outputs.reshape(batch, *shape).float()


def as_real(values: Tensor) -> Tensor:
    """With a last axis for the real and the imaginary part."""
    return torch.view_as_real(values.resolve_conj())


def as_complex(values: Tensor) -> Tensor:
    return torch.view_as_complex(values.contiguous())
