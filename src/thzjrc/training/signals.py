"""Stopping on a signal, and going back into SLURM's queue."""

import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_requeue_asked = threading.Event()


class Stopped(SystemExit):
    """A run was told to stop, and has saved its state. `reason` says how to go on."""

    def __init__(self, code: int, reason: str) -> None:
        super().__init__(code)
        self.reason = reason


def slurm_job() -> str | None:
    """The id of the batch job around this process, as `scontrol` takes it."""
    if os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return None
    if "SLURM_ARRAY_JOB_ID" in os.environ and "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


@contextmanager
def listening_for_requeue() -> Iterator[None]:
    """Under SLURM, SIGUSR1 only sets a flag, so that the state is saved between two steps and not inside one."""
    is_ours = (
        threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    )
    if not (slurm_job() and is_ours):
        yield
        return
    _requeue_asked.clear()
    signal.signal(signal.SIGUSR1, lambda *_: _requeue_asked.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)


def requeue_asked() -> bool:
    return _requeue_asked.is_set()


def requeue() -> bool:
    """Whether SLURM took the job back."""
    try:
        return subprocess.run(["scontrol", "requeue", str(slurm_job())], timeout=60).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


class Requeue(SystemExit):
    """Every process has saved its part, and the first may now ask SLURM to start the job again."""
