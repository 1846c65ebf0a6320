"""Stopping on a signal, and going back into SLURM's queue."""

import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pytorch_lightning.utilities.exceptions import SIGTERMException

_requeue_asked = threading.Event()
_terminated = threading.Event()
_deferring = threading.Event()
_submitit_handlers: list[Any] = []  # its own for its signal, while ours stands in


class Stopped(SystemExit):
    """A run was told to stop, and has saved its state. It says how to go on."""

    def __init__(self, code: int, reason: str) -> None:
        super().__init__(code)
        self.reason = reason


class Requeue(SystemExit):
    """Every process has saved its part, and the first may now ask SLURM to start the job again."""


def slurm_job() -> str | None:
    """The id of the batch job around this process, as `scontrol` takes it; or that of submitit's local stand-in."""
    if "SUBMITIT_LOCAL_JOB_ID" in os.environ:
        return os.environ["SUBMITIT_LOCAL_JOB_ID"]
    if os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return None
    if "SLURM_ARRAY_JOB_ID" in os.environ and "SLURM_ARRAY_TASK_ID" in os.environ:
        return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    return os.environ.get("SLURM_JOB_ID")


@contextmanager
def listening_for_requeue() -> Iterator[None]:
    """SLURM's SIGUSR1 and submitit's signal only set a flag, so that the state is saved between two steps.

    SIGTERM raises, so that the run's record says how it ended.
    """
    _requeue_asked.clear()
    _terminated.clear()
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            is_submitit = "SUBMITIT_EXECUTOR" in os.environ and callable(signal.getsignal(_submitit_signal()))
            if is_submitit or signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
                stack.enter_context(_handling(signal.SIGTERM, _on_sigterm))
            if is_submitit:
                _submitit_handlers.append(signal.getsignal(_submitit_signal()))
                stack.callback(_submitit_handlers.clear)
                stack.enter_context(_handling(_submitit_signal(), lambda *_: _requeue_asked.set()))
            elif slurm_job() and signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:
                stack.enter_context(_handling(signal.SIGUSR1, lambda *_: _requeue_asked.set()))
        yield


@contextmanager
def in_lightning(saves_on_sigterm: bool) -> Iterator[None]:
    """Lightning answers Ctrl-C with `sys.exit(1)`, and ignores it from then on. Here it stays a KeyboardInterrupt."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    if saves_on_sigterm:
        _deferring.set()
    try:
        yield
    except SystemExit as error:
        if not isinstance(error.__context__, KeyboardInterrupt) or error.code != 1:
            raise
        signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
    finally:
        _deferring.clear()


def requeue_asked() -> bool:
    return _requeue_asked.is_set()


def was_terminated() -> bool:
    """Whatever fails after a SIGTERM, such as another process that has gone, fails because of it."""
    return _terminated.is_set()


def requeue() -> bool:
    """Whether SLURM took the job back. submitit keeps its own count of that, and ends the process itself."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a requeue sends one
    for handler in _submitit_handlers:
        handler(_submitit_signal(), None)
    try:
        return subprocess.run(["scontrol", "requeue", str(slurm_job())], timeout=60).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def _submitit_signal() -> int:
    """That by which submitit is warned of a pre-emption or of the time limit."""
    return getattr(signal, f"SIG{os.environ.get('SUBMITIT_PREEMPT_SIGNAL', 'USR2')}")


def _on_sigterm(*_: Any) -> None:
    is_first = not _terminated.is_set()
    _terminated.set()
    if is_first and not (_deferring.is_set() or _requeue_asked.is_set()):
        raise SIGTERMException


@contextmanager
def _handling(number: int, handler: Any) -> Iterator[None]:
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)
