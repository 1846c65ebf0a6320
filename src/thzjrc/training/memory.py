"""Will a network fit?"""

from collections.abc import Callable, Iterator
from pathlib import Path

import psutil
import torch

from thzjrc.errors import UserError, require
from thzjrc.models.network import Network
from thzjrc.models.weights import parameter_count

CGROUP_FILES = {
    "": ("memory.max", "memory.current", "file"),  # v2
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
}


def on_meta_device(build: Callable[[], Network]) -> Network:
    """The network without its weights, or with them if its constructor needs their values."""
    try:
        with torch.device("meta"):
            return build()
    except UserError:
        raise
    except Exception:  # any true fault shows again below
        pass
    return build()


def check_memory(network: Network, copies: int, batch_size: int, processes: int = 1) -> None:
    """Refuse a network that this machine cannot train. It need not have its weights.

    Args:
        copies: of each parameter: itself, its gradient, and the optimiser's state.
    """
    count = parameter_count(network)
    needed = 4 * processes * (copies * count + batch_size * network.activation_floats())
    available = available_memory()
    require(
        needed <= available,
        f"Training {count:,} parameters on batches of {batch_size} needs about {needed / 1e9:,.1f} GB, but "
        f"{available / 1e9:.1f} GB are free. Lower model.width or data.batch_size, or use system=desk.",
    )


def available_memory(root: Path = Path("/")) -> int:
    """Free memory, within the limits of a container or a batch job, under cgroup v1 or v2."""
    return min([psutil.virtual_memory().available, *_room_in_cgroups(root)])


def _room_in_cgroups(root: Path) -> Iterator[int]:
    """A limit may be on this process's own group or on any above it. Cached files count as free."""
    memberships = [line.split(":", 2) for line in _text(root / "proc/self/cgroup").splitlines()]
    for controller, (limit, usage, cache) in CGROUP_FILES.items():
        own = next((Path(path.lstrip("/")) for _, names, path in memberships if controller in names.split(",")), Path())
        for folder in (root / "sys/fs/cgroup" / controller / group for group in (own, *own.parents)):
            if (most := _text(folder / limit)).isdigit():
                statistics = dict(line.split() for line in _text(folder / "memory.stat").splitlines())
                yield max(0, int(most) - int(_text(folder / usage) or 0) + int(statistics.get(cache, 0)))


def _text(file: Path) -> str:
    try:
        return file.read_text().strip()
    except OSError:
        return ""
