"""Training batches, drawn by workers while the steps before them run."""

import multiprocessing
import pickle
import signal
import sys
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import cached_property
from typing import Any

import torch

from thzjrc.parallel import follow_parent

_FORKED: list[Callable[[int], Any]] = []  # in a worker process, what it draws


class DrawnAhead:
    """`batch_at` for one position after another. A batch depends on its position alone, so a run resumes exactly.

    Workers are threads. Where small batches take much Python, which threads cannot share, it `prefers_processes`.
    """

    def __init__(self, batch_at: Callable[[int], Any], workers: int, prefers_processes: bool = False) -> None:
        self.batch_at = batch_at
        self.workers = workers
        self.forks = prefers_processes and sys.platform == "linux" and not multiprocessing.current_process().daemon
        self._threads = ThreadPoolExecutor(workers, "draw", _join_in, (min(2, torch.get_num_threads()),))
        self._drawn: dict[int, Future[Any]] = {}

    def __call__(self, position: int) -> Any:
        wanted = range(position, position + self.workers + 2)
        self._drawn = {each: self._drawn.get(each) or self._threads.submit(self._draw, each) for each in wanted}
        return self._drawn.pop(position).result()

    @cached_property
    def _draw(self) -> Callable[[int], Any]:
        if not self.forks:
            return self.batch_at
        processes = ProcessPoolExecutor(self.workers, multiprocessing.get_context("fork"), _adopt, (self.batch_at,))
        processes.submit(int).result()  # so that they are forked here, between two steps
        return lambda position: pickle.loads(processes.submit(_pickled_batch, position).result())


def _join_in(threads: int) -> None:
    """Once OpenMP has more threads than cores, its idle ones stop spinning on those that the workers need."""
    torch.get_num_threads()  # or torch would set this thread up later, and undo the next line
    torch.set_num_threads(threads)
    torch.ones(2**17)  # which is large enough to start them


def _adopt(batch_at: Callable[[int], Any]) -> None:
    """A signal to the whole job is the run's to answer."""
    follow_parent()
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    torch.set_num_threads(1)
    _FORKED.append(batch_at)


def _pickled_batch(position: int) -> bytes:
    """Torch would send each tensor through shared memory, which takes longer than a small step."""
    return pickle.dumps(_FORKED[0](position))
