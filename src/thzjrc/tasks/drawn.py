"""The three splits of a task that has `draw`: endless, or a finite set of rows."""

from typing import TYPE_CHECKING, Any

import numpy as np

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.data_gen.dataset import Split
from thzjrc.data_gen.sampling import Draw, generator
from thzjrc.errors import require
from thzjrc.training.data import Batches, DataSettings, SampleCount, TaskData

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task

SPLITS: dict[Purpose, Split] = {Purpose.TRAINING: "train", Purpose.VALIDATION: "validation", Purpose.TEST: "test"}
TEST_BATCH = 25


def test_set_of(task: "Task", cases: int, seed: int) -> Batches:
    """No training draws these, as each purpose has its own random stream."""

    def batch(number: int) -> Any:
        rng = generator(seed, Purpose.EVALUATION, Draw.NOISE, number)
        return task.draw("test", range(cases)[number * TEST_BATCH : (number + 1) * TEST_BATCH], rng)

    return Batches(batch, -(-cases // TEST_BATCH))


class DrawnData(TaskData):
    """With `sizes`, an epoch is each training row once, in an order that follows from the seed and the epoch."""

    def __init__(self, task: "Task", seed: int, settings: DataSettings) -> None:
        super().__init__(Scenario(seed=seed), settings)
        self.task = task
        if benchmark := task.benchmark:
            self.test_set = test_set_of(task, task.sizes["test"] if task.sizes else benchmark.cases, benchmark.seed)
        self.rows = self._training_rows(task.sizes["train"]) if task.sizes else None
        self._order: tuple[int, np.ndarray] | None = None

    def batch(self, purpose: Purpose, cases: range) -> Any:
        return self.task.draw(SPLITS[purpose], cases, self._rng(purpose, cases))

    def train_dataloader(self) -> Batches:
        if self.rows is None:
            return super().train_dataloader()
        steps = len(self._edges()) - 1
        return self._stream(self._shuffled, min(steps, self._epoch_batches()) if self.settings.epoch_samples else steps)

    def sample_count(self) -> SampleCount:
        if not self.task.sizes:
            return super().sample_count()
        edges = self._edges()
        return SampleCount(edges[min(self.position, len(edges) - 1)], self.task.sizes["train"])

    def _training_rows(self, available: int) -> np.ndarray:
        count = self.settings.samples or available
        require(
            count <= available, f"data.samples={count} is more than the task's {available:,} training rows. Lower it."
        )
        return np.arange(count) * available // count

    def _edges(self) -> list[int]:
        """Where each step's rows begin. A rest too short to share out, or for BatchNorm, joins the last step."""
        assert self.rows is not None
        count, world, size = len(self.rows), self.place[1], self.settings.batch_size
        require(count >= world, f"{world} processes need a training row each. Lower trainer.devices.")
        return [*range(0, max(1, count + 1 - min(2, size) * world), size * world), count]

    def _shuffled(self, position: int) -> Any:
        assert self.rows is not None
        rank, world = self.place
        edges = self._edges()
        epoch, step = divmod(position, len(edges) - 1)
        if not self._order or self._order[0] != epoch:
            self._order = (
                epoch,
                generator(self.scenario.seed, Purpose.TRAINING, Draw.ORDER, epoch).permutation(self.rows),
            )
        numbers = self._order[1][edges[step] : edges[step + 1]][rank::world].tolist()
        return self.task.draw("train", numbers, self._rng(Purpose.TRAINING, self._cases_at(position)))

    def _held_out_count(self, purpose: Purpose) -> int:
        return self.task.sizes[SPLITS[purpose]] if self.task.sizes else super()._held_out_count(purpose)
