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
from thzjrc.models.network import Network
from thzjrc.models.recipes import own_random_state, redrawn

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
        criterion: a loss of the user's own, in place of the task's.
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

    def holding(self, module: nn.Module, is_untrained: bool = False) -> Self:
        """A copy of this network around `module`. One trial batch sizes any lazy layers, and checks the shapes."""
        network = self.without_module()
        network.module = module
        modes = [(layer, layer.training) for layer in module.modules()]
        device = next(module.parameters(), torch.empty(0)).device
        with torch.no_grad():
            network.eval()(torch.ones(2, *self.input_shape, device=device))
        for layer, was_training in modes:
            layer.training = was_training
        network.training = module.training
        weights = [each.detach().flatten() for each in module.parameters() if is_untrained]
        network.register_buffer("first_weights", torch.cat([*weights, torch.empty(0, device=device)]))
        return network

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

    def use_loss(self, criterion: Callable[[Tensor, Any], Tensor] | None) -> None:
        vars(self)["criterion"] = criterion  # a loss that is a module must stay out of the checkpoint

    def loss(self, batch: Any) -> Tensor:
        inputs, truth = self.pair(batch)
        criterion = vars(self).get("criterion")
        loss = criterion(self(inputs), truth) if criterion else truth.loss(self(inputs))
        require(isinstance(loss, Tensor), f"The loss returned a {type(loss).__name__}. It must return a tensor.")
        return loss.mean()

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


def network_around(module: nn.Module) -> PlainNetwork | None:
    """A bare module inside the network that it was trained or loaded in, if there was one."""
    if not (shell := _SHELLS.get(module)):
        return None
    network = shell.holding(module)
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
