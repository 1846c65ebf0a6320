"""Training batches, drawn in threads while the steps before them run."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch


class DrawnAhead:
    """`batch_at` for one position after another. A batch depends on its position alone, so a run resumes exactly."""

    def __init__(self, batch_at: Callable[[int], Any], workers: int) -> None:
        self.batch_at = batch_at
        self.workers = workers
        self._pool = ThreadPoolExecutor(workers, "draw", _one_thread)
        self._drawn: dict[int, Future[Any]] = {}

    def __call__(self, position: int) -> Any:
        wanted = range(position, position + self.workers + 2)
        self._drawn = {each: self._drawn.get(each) or self._pool.submit(self.batch_at, each) for each in wanted}
        return self._drawn.pop(position).result()


def _one_thread() -> None:
    torch.get_num_threads()  # or torch would set this thread up later, and undo the next line
    torch.set_num_threads(1)
