"""Will a network fit?"""

from collections.abc import Callable
from pathlib import Path

import psutil
import torch

from thzjrc.errors import require
from thzjrc.models.network import Network


def check_memory(build: Callable[[], Network], copies: int, batch_size: int, processes: int = 1) -> int:
    """Count the parameters without allocating them, and refuse a network that this machine cannot train.

    Args:
        copies: of each parameter: itself, its gradient, and the optimiser's state.
    """
    with torch.device("meta"):
        network = build()
    count = sum(parameter.numel() for parameter in network.parameters())
    needed = 4 * processes * (copies * count + batch_size * network.activation_floats())
    available = available_memory()
    require(
        needed <= available,
        f"Training {count:,} parameters on batches of {batch_size} needs about {needed / 1e9:,.1f} GB, but "
        f"{available / 1e9:.1f} GB are free. Lower model.width or data.batch_size, or use system=desk.",
    )
    return count


def available_memory() -> int:
    """Free memory, within the limit of a container or a batch job."""
    limit = Path("/sys/fs/cgroup/memory.max")
    capped = limit.read_text().strip() if limit.exists() else ""
    return min(psutil.virtual_memory().available, int(capped) if capped.isdigit() else 2**62)
