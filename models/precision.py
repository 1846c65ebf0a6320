"""Mixed precision for a network's real layers, with the complex algebra around them kept in single precision."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn

REAL_LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)


def real_layers(network: nn.Module) -> list[nn.Module]:
    return [layer for layer in network.modules() if isinstance(layer, REAL_LAYERS)]


@contextmanager
def autocast_in_real_layers(network: nn.Module, device: str) -> Iterator[None]:
    """Inside an autocast region, switch it off everywhere but in those layers."""

    def enter(*_: Any) -> None:
        torch.set_autocast_enabled(device, True)

    def leave(layer: nn.Module, inputs: Any, output: torch.Tensor) -> torch.Tensor:
        torch.set_autocast_enabled(device, False)
        return output.float() if output.is_floating_point() else output

    with ExitStack() as stack:
        if torch.is_autocast_enabled(device):
            stack.enter_context(torch.autocast(device, enabled=False))
            for layer in real_layers(network):
                stack.enter_context(layer.register_forward_pre_hook(enter))
                stack.enter_context(layer.register_forward_hook(leave))
        yield
