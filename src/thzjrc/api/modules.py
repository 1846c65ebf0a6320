"""Bare modules that are handed to a call."""

from typing import TYPE_CHECKING, Any

from torch import nn

from thzjrc.errors import UserError
from thzjrc.models import Network
from thzjrc.models.plain import network_around

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task


def as_network(given: Any, task: "Task | None" = None) -> Any:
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
