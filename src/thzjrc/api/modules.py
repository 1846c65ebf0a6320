"""Bare modules that are handed to a call."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

from thzjrc.errors import UserError
from thzjrc.models import Network
from thzjrc.models.plain import network_around
from thzjrc.tasks.contract import Task


def as_network(given: Any, task: Task | None = None) -> Any:
    """A bare module inside the network that it was trained in, or else inside the task's. Anything else as it is."""
    if not isinstance(given, nn.Module) or isinstance(given, Network):
        return given
    if network := network_around(given):
        return network
    if task is None:
        raise UserError(
            f"This {type(given).__name__} does not know its task. Give task=, or pass task.network(module) instead."
        )
    return task.network(given)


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
