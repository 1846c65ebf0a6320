"""Any `nn.Module` as a network: real tensors of a task's shapes go in and come out, and the task does the rest."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

from thzjrc.errors import require
from thzjrc.models.network import Network, Objective
from thzjrc.models.recipes import own_random_state, redrawn
from thzjrc.physics import System

Shape = tuple[int, ...]

# The rest of the network that each module's weights came from, so that it is never scored behind other hardware.
_SHELLS: WeakKeyDictionary[nn.Module, "PlainNetwork"] = WeakKeyDictionary()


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

    def shaped(self, outputs: Any) -> Any:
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
        first_weights: the module's parameters before training, if they are known.
    """

    is_plain = True
    module: nn.Module
    input_shape: Shape
    output_shape: Shape
    first_weights: Tensor

    def pair(self, batch: Any) -> tuple[Tensor, Truth]:
        """A batch as the module's inputs, and what its outputs are scored on."""
        raise NotImplementedError

    def around(self, module: nn.Module, trial: Callable[[Any], object] | None = None) -> Self:
        """A copy of this network around `module`. A `trial` of it sizes any lazy layers, and checks the shapes."""
        network = self.without_module()
        network.module = module
        modes = [(layer, layer.training) for layer in module.modules()]
        network.eval()
        with torch.no_grad():
            trial(network) if trial else network.try_out()
        for layer, was_training in modes:
            layer.training = was_training
        network.training = module.training
        network.register_buffer("first_weights", torch.empty(0, device=network.module_device))
        return network

    @property
    def module_device(self) -> torch.device:
        return next(self.module.parameters(), torch.empty(0)).device

    def try_out(self) -> None:
        self(torch.ones(2, *self.input_shape, device=self.module_device))

    def keep_first_weights(self) -> None:
        self.first_weights = torch.cat(
            [self.first_weights, *(each.detach().flatten() for each in self.module.parameters())]
        )

    def without_module(self) -> Self:
        """A copy of all the rest."""
        return copy.deepcopy(self, {id(self._modules.get("module")): None})

    def mark_module(self) -> None:
        """Let `network_around` find this hardware and origin from the bare module."""
        _SHELLS[self.module] = self.without_module()

    def forward(self, inputs: Tensor) -> Tensor:
        try:
            outputs = self.module(inputs)
        except RuntimeError as error:
            error.add_note(f"The module was given float32 {list(inputs.shape)}, which is [batch, *task.input_shape].")
            raise
        return self.checked(outputs, len(inputs))

    def checked(self, outputs: Any, batch: int) -> Any:
        return in_shape(outputs, self.output_shape, batch)

    def loss(self, batch: Any) -> Tensor:
        inputs, truth = self.pair(batch)
        return truth.loss(self(inputs))

    def loss_for(self, objective: Objective, batch: Any) -> Tensor:
        inputs, truth = self.pair(batch)
        return objective.of_outputs(self(inputs), truth.aiming_at(objective))

    def untrained(self) -> Self:
        """The module as it was before training, or else with new random weights, behind the same hardware."""
        network = copy.deepcopy(self).eval()
        if not len(self.first_weights):
            with own_random_state(0):
                network.module = redrawn(self.module).eval()
            return network
        parameters = list(network.module.parameters())
        for parameter, first in zip(parameters, self.first_weights.split([p.numel() for p in parameters]), strict=True):
            parameter.data = first.reshape(parameter.shape).to(parameter).clone()
        for layer in network.module.modules():
            if isinstance(layer, _NormBase):
                layer.reset_running_stats()
        return network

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
        outputs = self.module(inputs, *more)
        if isinstance(outputs, tuple):
            return self.checked(outputs[0], len(inputs)), *outputs[1:]
        return self.checked(outputs, len(inputs))

    def try_out(self) -> None:
        """Only the task knows how to call the module."""


def network_around(module: nn.Module) -> PlainNetwork | None:
    """A bare module inside the network that it was trained or loaded in, if there was one."""
    if not (shell := _SHELLS.get(module)):
        return None
    network = shell.around(module)
    network.first_weights = shell.first_weights
    return network


def in_shape(outputs: Any, shape: Sequence[int], batch: int, wanted: str = "") -> Tensor:
    """A module's outputs as ``[batch, *shape]``. They may be flat, or lack the axes of length 1."""
    flat = [batch, math.prod(shape)]
    wanted = wanted or f"The task needs real {[batch, *shape]}, which is [batch, *task.output_shape], or flat {flat}."
    require(isinstance(outputs, Tensor), f"The module returned a {type(outputs).__name__}. {wanted}")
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
