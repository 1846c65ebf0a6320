"""DDP processes. SLURM and torchrun start their own; otherwise we start one for each local device."""

import os
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from multiprocessing.queues import SimpleQueue
from typing import Any

import torch
import torch.multiprocessing as multiprocessing
from pytorch_lightning import utilities
from pytorch_lightning.plugins.environments import SLURMEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException

from thzjrc.errors import UserError, first_line, require
from thzjrc.notes import report_wait
from thzjrc.parallel import available_cores, follow_parent

SIGNAL_GRACE_S = 0.5  # a signal to the whole job may reach the other processes first
rank_zero_only: Any = utilities.rank_zero_only  # Lightning keeps this process's rank on that function


def is_main_process() -> bool:
    return rank_zero_only.rank == 0


def on_cpu(trainer: Mapping[str, Any]) -> bool:
    accelerator = trainer.get("accelerator", "auto")
    return accelerator == "cpu" or (accelerator == "auto" and not torch.cuda.is_available())


def local_processes(trainer: Mapping[str, Any]) -> int:
    devices = trainer.get("devices", 1)
    if devices in ("auto", -1, "-1"):
        return 1 if on_cpu(trainer) else max(1, torch.cuda.device_count())
    if isinstance(devices, str) and "," in devices:
        devices = [each for each in devices.split(",") if each.strip()]
    require(
        isinstance(devices, list) or str(devices).isdigit(),
        f"trainer.devices={devices} must be a count, a list or auto.",
    )
    return len(devices) if isinstance(devices, list) else int(devices)


def world_size(trainer: Mapping[str, Any]) -> int:
    return local_processes(trainer) * trainer.get("num_nodes", 1)


def check_launch(trainer: Mapping[str, Any]) -> None:
    """Refuse to wait for processes that nobody will start."""
    world = world_size(trainer)
    nodes = trainer.get("num_nodes", 1)
    environment = os.environ
    asked = f"trainer.devices × trainer.num_nodes is {world}"
    if world == 1:
        require(is_main_process(), f"Several tasks were started, but {asked}. Make the two numbers equal.")
    elif "TORCHELASTIC_RUN_ID" in environment:
        started = environment.get("WORLD_SIZE")
        require(
            started == str(world), f"torchrun started {started} process(es), but {asked}. Make the two numbers equal."
        )
    elif SLURMEnvironment.detect():
        tasks = environment["SLURM_NTASKS"]
        require(
            tasks == str(world),
            f"SLURM started {tasks} task(s), but {asked}. It needs one for each device: ask for --nodes={nodes} "
            f"--ntasks-per-node={world // nodes}, and start them with srun.",
        )
        in_step = {"SLURM_STEP_ID", "SLURM_STEPID"} & environment.keys()
        by_hand = "MASTER_PORT" in environment and environment.get("ENVIRONMENT") != "BATCH"
        require(in_step or by_hand, f"{asked}, but only srun starts SLURM's tasks. Write srun before thzjrc-train.")
    elif nodes > 1:
        by_hand = {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= environment.keys()
        require(
            by_hand and (world == nodes or "LOCAL_RANK" in environment),
            f"trainer.num_nodes={nodes} needs a launcher to start the other nodes. Use srun or torchrun.",
        )


def run_on_ranks(work: Callable[[], None], trainer: Mapping[str, Any]) -> None:
    """Lightning's own launcher would run the command line again in each process, which breaks inside a sweep."""
    world = local_processes(trainer)
    if world_size(trainer) == 1:
        work()
        return
    if world == 1 or "LOCAL_RANK" in os.environ or SLURMEnvironment.detect():
        report_wait(f"Waiting up to 30 minutes for all {world_size(trainer)} processes to join.")
        try:
            work()
        except RuntimeError as error:
            time.sleep(SIGNAL_GRACE_S)
            if not isinstance(error, torch.distributed.DistError):
                raise
            raise UserError(f"The processes lost touch ({first_line(error)}). Was each one started?") from error
        return
    backend = "gloo" if on_cpu(trainer) else "nccl"
    errors = multiprocessing.get_context("spawn").SimpleQueue()
    with tempfile.TemporaryDirectory(prefix="thzjrc-ddp-") as folder:
        ranks: Any = multiprocessing.spawn(_rank, (work, world, backend, folder, errors), world, join=False)
        previous = signal.signal(signal.SIGTERM, _stop)
        try:
            while not ranks.join():
                pass
        except (multiprocessing.ProcessExitedException, multiprocessing.ProcessRaisedException) as error:
            if not errors.empty():
                raise errors.get() from None
            time.sleep(SIGNAL_GRACE_S)
            if any(process.exitcode in (-9, -signal.SIGTERM) for process in ranks.processes):
                raise UserError(
                    "A training process was killed, perhaps out of memory. Add resume=true to go on."
                ) from error
            raise
        finally:
            signal.signal(signal.SIGTERM, previous)
            for process in ranks.processes:
                process.kill()


def _stop(*_: Any) -> None:
    raise SIGTERMException


def _rank(rank: int, work: Callable[[], None], world: int, backend: str, folder: str, errors: SimpleQueue) -> None:
    follow_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the first process's to answer
    os.environ.update(LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1", MASTER_PORT="0")
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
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
