"""The data of a task that has a finite set of rows."""

from typing import Any

import numpy as np

from thzjrc.data_gen import Purpose
from thzjrc.data_gen.sampling import Draw, generator
from thzjrc.errors import require
from thzjrc.training.data import SPLITS, Batches, SampleCount, TaskData


class FiniteData(TaskData):
    """An epoch is each training row once, in an order that follows from the seed and the epoch."""

    def __init__(self, task: Any) -> None:
        super().__init__(task)
        available = task.sizes["train"]
        count = self.settings.samples or available
        require(
            count <= available, f"data.samples={count} is more than the task's {available:,} training rows. Lower it."
        )
        self.rows = np.arange(count) * available // count
        self._order = -1, self.rows  # with its epoch

    def train_dataloader(self) -> Batches:
        steps = len(self._edges()) - 1
        return self._stream(self._shuffled, min(steps, self._epoch_batches()) if self.settings.epoch_samples else steps)

    def sample_count(self) -> SampleCount:
        edges = self._edges()
        return SampleCount(edges[min(self.position, len(edges) - 1)], self.task.sizes["train"])

    def _edges(self) -> list[int]:
        """Where each step's rows begin. A rest too short to share out, or for BatchNorm, joins the last step."""
        count, world, size = len(self.rows), self.place[1], self.settings.batch_size
        require(count >= world, f"{world} processes need a training row each. Lower trainer.devices.")
        return [*range(0, max(1, count + 1 - min(2, size) * world), size * world), count]

    def _shuffled(self, position: int) -> Any:
        rank, world = self.place
        edges = self._edges()
        epoch, step = divmod(position, len(edges) - 1)
        if self._order[0] != epoch:
            self._order = epoch, generator(self.seed, Purpose.TRAINING, Draw.ORDER, epoch).permutation(self.rows)
        numbers = self._order[1][edges[step] : edges[step + 1]][rank::world].tolist()
        return self.task.draw("train", numbers, self._rng(Purpose.TRAINING, self._cases_at(position)))

    def _held_out_count(self, purpose: Purpose) -> int:
        return self.task.sizes[SPLITS[purpose]]
