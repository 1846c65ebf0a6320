"""Bare modules that are handed to a call."""

from typing import TYPE_CHECKING, Any

from torch import nn

from thzjrc.config.settings import Settings
from thzjrc.errors import UserError
from thzjrc.models import Network
from thzjrc.models.plain import network_around

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task


def for_its_shifters(network: Network, settings: Settings) -> Any:
    """The network as it runs on the `system.phase_bits` that the user gave."""
    if not settings.asked("system.phase_bits"):
        return network
    return network.with_phase_bits(settings.values["system"]["phase_bits"])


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
