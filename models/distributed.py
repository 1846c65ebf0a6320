"""DDP processes. SLURM and torchrun start their own; otherwise we start one for each local device."""

import os
import signal
import tempfile
from collections.abc import Callable, Mapping
from multiprocessing.queues import SimpleQueue
from typing import Any

import torch
import torch.multiprocessing as multiprocessing
from pytorch_lightning import utilities
from pytorch_lightning.plugins.environments import SLURMEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException

from thzjrc.errors import UserError
from thzjrc.parallel import available_cores, follow_parent

rank_zero_only: Any = utilities.rank_zero_only  # Lightning keeps this process's rank on that function


def is_main_process() -> bool:
    return rank_zero_only.rank == 0


def local_processes(trainer: Mapping[str, Any]) -> int:
    devices = trainer.get("devices", 1)
    if devices in ("auto", -1):
        return 1 if trainer.get("accelerator") == "cpu" else max(1, torch.cuda.device_count())
    return len(devices) if isinstance(devices, list) else int(devices)


def run_on_ranks(work: Callable[[], None], trainer: Mapping[str, Any]) -> None:
    """Lightning's own launcher would run the command line again in each process, which breaks inside a sweep."""
    world = local_processes(trainer)
    if world == 1 or "LOCAL_RANK" in os.environ or SLURMEnvironment.detect():
        work()
        return
    backend = "gloo" if trainer.get("accelerator") == "cpu" else "nccl"
    errors = multiprocessing.get_context("spawn").SimpleQueue()
    with tempfile.TemporaryDirectory(prefix="thzjrc-ddp-") as folder:
        ranks: Any = multiprocessing.spawn(_rank, (work, world, backend, folder, errors), world, join=False)
        previous = signal.signal(signal.SIGTERM, _stop)
        try:
            while not ranks.join():
                pass
        except (multiprocessing.ProcessExitedException, multiprocessing.ProcessRaisedException):
            if errors.empty():
                raise
            raise errors.get() from None
        finally:
            signal.signal(signal.SIGTERM, previous)
            for process in ranks.processes:
                process.kill()


def _stop(*_: Any) -> None:
    raise SIGTERMException


def _rank(rank: int, work: Callable[[], None], world: int, backend: str, folder: str, errors: SimpleQueue) -> None:
    follow_parent()
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")
    rank_zero_only.rank = rank
    torch.set_num_threads(max(1, available_cores() // world))
    # Meeting through a file opens no port beyond loopback.
    torch.distributed.init_process_group(backend, f"file://{folder}/meeting", rank=rank, world_size=world)
    try:
        work()
    except (UserError, OSError, SIGTERMException) as error:
        errors.put(error)
        raise SystemExit(1) from None
    torch.distributed.destroy_process_group()
