"""A user's module with other weights, such as those that it had before training."""

import copy
import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase

State = dict[str, Any]
Module = TypeVar("Module", bound=nn.Module)


def parameter_count(module: nn.Module) -> int:
    return sum(each.numel() for each in module.parameters())


def snapshot(module: nn.Module) -> State:
    """A copy of its weights and buffers, on the CPU."""
    return {name: x.detach().cpu().clone() if isinstance(x, Tensor) else x for name, x in module.state_dict().items()}


def changed_since(state: Mapping[str, Any], module: nn.Module) -> State:
    """The part of an earlier `state` that the module no longer has. Pruning, for one, renames its weights."""
    now = module.state_dict()
    tensors = {name: x for name, x in under_own_names(state, module).items() if isinstance(x, Tensor)}
    return {name: x for name, x in tensors.items() if name not in now or not torch.equal(x, now[name].cpu())}


def with_state(module: nn.Module, state: Mapping[str, Any]) -> nn.Module:
    """A module that answers as this one would with `state` loaded. This one is left as it is."""
    state = under_own_names(state, module)
    if (other := independent_copy(module)) is module:
        return _Borrowed(module, snapshot(module) | state)
    other.load_state_dict(state, strict=False)
    return other


def independent_copy(module: Module) -> Module:
    """A deep copy, or the module itself if no copy of it can be trusted."""
    if not any(map(_may_call_the_original, module.modules())):
        with suppress(Exception):  # not every module can be copied
            return copy.deepcopy(module)
    return module


def uncompiled(name: str) -> str:
    """A weight's name without what `torch.compile` puts into it."""
    return name.replace("_orig_mod.", "")


def under_own_names(state: Mapping[str, Any], module: nn.Module) -> State:
    """The state under the module's names for it, whichever of the two was compiled."""
    own = {uncompiled(name): name for name in module.state_dict()}
    return {own.get(uncompiled(name), name): value for name, value in state.items()}


@contextmanager
def restored_on_failure(module: nn.Module) -> Iterator[None]:
    """A run that fails, perhaps with NaN weights, leaves the module as it found it."""
    before = snapshot(module)
    try:
        yield
    except BaseException:
        module.load_state_dict(before, strict=False)
        raise


def _may_call_the_original(layer: nn.Module) -> bool:
    """A deep copy shares closures and hooks, which go on using the layers that they were made with."""
    has_closure = any(inspect.isfunction(each) and each.__closure__ for each in vars(layer).values())
    return has_closure or bool(layer._forward_hooks or layer._forward_pre_hooks)


class _Borrowed(nn.Module):
    """Lends a module its own weights for the time of each call."""

    def __init__(self, module: nn.Module, state: State) -> None:
        super().__init__()
        self.module = module
        self.state = state

    def forward(self, *inputs: Any) -> Any:
        own = snapshot(self.module)
        self.module.load_state_dict(self.state)
        try:
            return self.module(*inputs)
        finally:
            self.module.load_state_dict(own)

    def state_dict(self, *, destination: Any = None, prefix: str = "", **_: Any) -> State:  # type: ignore[override]
        destination = {} if destination is None else destination
        destination.update({prefix + name: value for name, value in self.state.items()})
        return destination


@contextmanager
def in_eval_mode(networks: Iterable[nn.Module]) -> Iterator[None]:
    """Without dropout, and with batch statistics left alone. Each layer's mode is put back."""
    networks = list(networks)
    modes = [(layer, layer.training) for network in networks for layer in network.modules()]
    try:
        for network in networks:
            network.eval()
        yield
    finally:
        for layer, was_training in modes:
            layer.training = was_training


def fresh_statistics(module: nn.Module) -> State:
    """What its normalising layers held before training, as a plain network names it. Frozen ones keep theirs."""
    state = {}
    for name, layer in module.named_modules(prefix="module"):
        is_trained = all(each.requires_grad for each in layer.parameters())
        if isinstance(layer, _NormBase) and layer.running_mean is not None and is_trained:
            state[f"{name}.running_mean"] = torch.zeros_like(layer.running_mean)
            state[f"{name}.running_var"] = torch.ones_like(layer.running_mean)
    return state
