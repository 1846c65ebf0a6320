"""Channels and targets: drawn on the fly, or labelled in a store."""

from dataclasses import replace

import numpy as np
import torch

from thzjrc.data_gen import Dataset, Purpose, Scenario
from thzjrc.data_gen.dataset import Split
from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.data_gen.sampling import misjudged
from thzjrc.data_gen.store import consecutive_runs
from thzjrc.errors import require
from thzjrc.models.batches import BeamBatch
from thzjrc.training.data import Batches, DataSettings, SampleCount, TaskData
from thzjrc.training.loaders import ShuffledRows, read_runs, spread_runs

MOST_ENTRIES = 2**25  # of the dense channels in a batch that validates or tests
HELD_OUT: dict[Purpose, Split] = {Purpose.VALIDATION: "validation", Purpose.TEST: "test"}


class FreshBeams(TaskData):
    """A new channel for every sample. Only the held-out ones are solved, to have the solver's scores."""

    MOST_WORKERS = 8

    def __init__(self, scenario: Scenario, settings: DataSettings, dense: bool = False) -> None:
        super().__init__(scenario, settings)
        self.dense = dense or settings.channel_error_db is not None

    def batch(self, purpose: Purpose, cases: range) -> BeamBatch:
        truth = self.scenario.problem(purpose, cases, self.dense)
        label = None if purpose == Purpose.TRAINING else LABEL_SOLVER(truth).precoder
        batch = self._with_errors(BeamBatch(truth, truth, label), self._rng(purpose, cases))
        if not (errors := self._array(purpose, cases)):
            return batch
        turned = self.scenario.mounted(errors.orientation).problem(purpose, cases, self.dense)
        return replace(batch, truth=turned, errors=errors)

    def _held_out_batch(self) -> int:
        """A wide band's dense channels take tens of megabytes each."""
        most = max(1, MOST_ENTRIES // self.scenario.dense_entries) if self.dense else self.settings.batch_size
        return min(self.settings.batch_size, most)

    def _with_errors(self, batch: BeamBatch, rng: np.random.Generator) -> BeamBatch:
        """Each sample gets its own level of each error."""
        error_db = self.settings.channel_error_db
        error_deg = self.settings.direction_error_deg
        count = len(batch.truth)
        if error_db is None and not error_deg:
            return batch
        channel_db = None if error_db is None else torch.from_numpy(rng.uniform(*error_db, count)).float()
        degrees = torch.from_numpy(rng.uniform(0, error_deg, count)).float()
        return replace(batch, known=misjudged(batch.truth, channel_db, degrees, rng))


class StoredBeams(FreshBeams):
    """A dataset, split by channel. Each DDP process trains on its own stretch of the store."""

    MOST_WORKERS = 1

    def __init__(self, dataset: Dataset, settings: DataSettings, seed: int = 0, dense: bool = False) -> None:
        super().__init__(replace(dataset.config, seed=seed), settings, dense)
        self.dataset = dataset
        self.held_out = {
            purpose: [row for run in spread_runs(dataset.split(name), settings.validation_samples) for row in run]
            for purpose, name in HELD_OUT.items()
        }

    def training_rows(self) -> range:
        rank, world = self.place
        rows = self.dataset.split("train")
        if samples := self.settings.samples:
            require(
                samples <= len(rows),
                f"data.samples={samples} is more than the {len(rows):,} training samples of {self.dataset.store.path}. "
                "Lower it, or generate a larger store.",
            )
            rows = rows[:: len(rows) // samples][:samples]
        require(
            len(rows) >= world,
            f"{world} processes need a training sample each. Use more data, or lower trainer.devices.",
        )
        return rows[rank * (len(rows) // world) : (rank + 1) * (len(rows) // world)]

    def train_dataloader(self) -> Batches:
        settings = self.settings
        rows = ShuffledRows(
            self.dataset, self.training_rows(), settings.batch_size, settings.buffer_mb, self.scenario.seed, self.dense
        )

        def batch_at(position: int) -> BeamBatch:
            cases = self._cases_at(position)
            batch = self._with_errors(stored := rows(position), self._rng(Purpose.TRAINING, cases))
            errors = self._array(Purpose.TRAINING, cases)
            return replace(batch, errors=errors.as_slope(stored.truth.system)) if errors else batch

        if not settings.epoch_samples:
            return self._stream(batch_at, len(rows))
        return self._stream(batch_at, (max if settings.samples else min)(self._epoch_batches(), len(rows)))

    def sample_count(self) -> SampleCount:
        seen = min(super().sample_count().seen, len(self.training_rows()) * self.place[1])
        return SampleCount(seen, len(self.dataset.split("train")))

    def batch(self, purpose: Purpose, cases: range) -> BeamBatch:
        rows = read_runs(self.dataset, consecutive_runs(self.held_out[purpose][cases.start : cases.stop]))
        truth = self.dataset.problem(rows, self.dense)
        batch = self._with_errors(BeamBatch(truth, truth, self.dataset.labels(rows)), self._rng(purpose, cases))
        if not (errors := self._array(purpose, cases)):
            return batch
        return replace(batch, truth=self.dataset.problem(rows, self.dense, errors.orientation), errors=errors)

    def _held_out_count(self, purpose: Purpose) -> int:
        return len(self.held_out[purpose])


def beam_data(scenario: Scenario, settings: DataSettings, dataset: Dataset | None, dense: bool) -> FreshBeams:
    return StoredBeams(dataset, settings, scenario.seed, dense) if dataset else FreshBeams(scenario, settings, dense)
