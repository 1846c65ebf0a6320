"""Lightning data modules: labelled samples from a store, unlabelled ones drawn on the fly, and echoes."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from thzjrc.data_gen import Dataset, Purpose, Scenario
from thzjrc.data_gen.dataset import Split, consecutive_runs
from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.data_gen.sampling import Draw, generator, misjudged
from thzjrc.errors import require
from thzjrc.models.network import BeamBatch, EchoBatch
from thzjrc.physics import RadarReceiver
from thzjrc.physics.system import MAX_TARGETS
from thzjrc.training.loaders import ShuffledRows, read_runs, spread_runs

HELD_OUT: dict[Purpose, Split] = {Purpose.VALIDATION: "validation", Purpose.TEST: "test"}


@dataclass(frozen=True)
class DataSettings:
    """See ``conf/data/default.yaml`` for each key."""

    batch_size: int = 16
    buffer_mb: float = 256
    epoch_samples: int | None = None
    validation_samples: int = 128
    channel_error_db: tuple[float, float] | None = None
    direction_error_deg: float = 0.0
    echo_snr_db: tuple[float, float] = (-14.0, 14.0)
    snapshots: int = 100
    coherent_share: float = 0.4
    positions: int | None = None
    least_snapshots: int | None = None
    least_targets: int | None = None
    echo_spread_db: float = 0.0

    def __post_init__(self) -> None:
        limits = {"batch_size": 2**16, "validation_samples": 2**16, "snapshots": 10**5, "epoch_samples": 10**12}
        limits |= {"positions": 10**9, "least_snapshots": self.snapshots, "least_targets": MAX_TARGETS}
        for name, most in limits.items():
            value = getattr(self, name)
            require(value is None or 1 <= value <= most, f"data.{name}={value} must lie between 1 and {most:,}.")
        for name in ("channel_error_db", "echo_snr_db"):
            low, high = getattr(self, name) or (0, 0)
            require(-100 <= low <= high <= 100, f"data.{name} must be a rising range within [-100,100].")
        require(0 <= self.coherent_share <= 1, f"data.coherent_share={self.coherent_share} must lie in [0, 1].")
        require(0 <= self.direction_error_deg < math.inf, "data.direction_error_deg must be zero or more.")
        require(0 < self.buffer_mb < math.inf, f"data.buffer_mb={self.buffer_mb} must be positive.")
        require(0 <= self.echo_spread_db <= 100, f"data.echo_spread_db={self.echo_spread_db} must lie in [0, 100].")

    @property
    def varies_echoes(self) -> bool:
        return bool(self.least_snapshots or self.least_targets or self.echo_spread_db)


@dataclass(frozen=True)
class Batches:
    """A loader that makes each batch when it is needed."""

    make: Callable[[int], Any]
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return map(self.make, range(self.count))


class Cases(pl.LightningDataModule):
    """Numbered cases, dealt out so that no two DDP processes get the same one."""

    DEFAULT_EPOCH_SAMPLES = 4096

    def __init__(self, scenario: Scenario, settings: DataSettings) -> None:
        super().__init__()
        self.scenario, self.settings = scenario, settings
        self.position = 0  # training batches served, over all epochs
        self._planned_world = 1

    def state_dict(self) -> dict[str, Any]:
        return {"position": self.position}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.position = state["position"]

    def batch(self, purpose: Purpose, cases: range) -> Any:
        raise NotImplementedError

    @property
    def place(self) -> tuple[int, int]:
        """This process's rank, and the number of processes."""
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, self._planned_world)

    def batch_counts(self, world: int) -> dict[str, int]:
        """The loaders' lengths, if `world` processes were to share the work."""
        self._planned_world = world
        loaders = {"training": self.train_dataloader, "validation": self.val_dataloader, "test": self.test_dataloader}
        return {stage: len(loader()) for stage, loader in loaders.items()}

    def conclude(self, network: Any) -> None:
        """The last word on the trained network, before it is saved."""

    def train_dataloader(self) -> Batches:
        return self._stream(
            lambda position: self.batch(Purpose.TRAINING, self._cases_at(position)), self._epoch_batches()
        )

    def val_dataloader(self) -> Batches:
        return self._held_out(Purpose.VALIDATION)

    def test_dataloader(self) -> Batches:
        return self._held_out(Purpose.TEST)

    def _stream(self, batch_at: Callable[[int], Any], count: int) -> Batches:
        """An endless sequence, served `count` batches to an epoch from wherever it stands."""

        def next_batch(_: int) -> Any:
            self.position += 1
            return batch_at(self.position - 1)

        return Batches(next_batch, count)

    def _cases_at(self, position: int) -> range:
        (rank, world), size = self.place, self.settings.batch_size
        return range((position * world + rank) * size, (position * world + rank + 1) * size)

    def _epoch_batches(self) -> int:
        samples = self.settings.epoch_samples or self.DEFAULT_EPOCH_SAMPLES
        return -(-samples // (self.settings.batch_size * self.place[1]))

    def _held_out(self, purpose: Purpose) -> Batches:
        (rank, world), size = self.place, self.settings.batch_size
        cases = range(self._held_out_count(purpose))
        require(len(cases) >= world, f"{world} processes need at least as many validation and test samples.")
        mine = cases[rank * len(cases) // world : (rank + 1) * len(cases) // world]
        return Batches(lambda k: self.batch(purpose, mine[k * size : (k + 1) * size]), -(-len(mine) // size))

    def _held_out_count(self, purpose: Purpose) -> int:
        return self.settings.validation_samples

    def _rng(self, purpose: Purpose, cases: range) -> np.random.Generator:
        return generator(self.scenario.seed, purpose, Draw.NOISE, cases.start)


class FreshBeams(Cases):
    """A new channel for every sample. Only the held-out ones are solved, to have the solver's scores."""

    def __init__(self, scenario: Scenario, settings: DataSettings, dense: bool = False) -> None:
        super().__init__(scenario, settings)
        self.dense = dense or settings.channel_error_db is not None

    def batch(self, purpose: Purpose, cases: range) -> BeamBatch:
        truth = self.scenario.problem(purpose, cases, self.dense)
        label = None if purpose == Purpose.TRAINING else LABEL_SOLVER(truth).precoder
        return self._with_errors(BeamBatch(truth, truth, label), self._rng(purpose, cases))

    def _with_errors(self, batch: BeamBatch, rng: np.random.Generator) -> BeamBatch:
        """Each sample gets its own level of each error."""
        error_db, error_deg, count = self.settings.channel_error_db, self.settings.direction_error_deg, len(batch.truth)
        if error_db is None and not error_deg:
            return batch
        channel_db = None if error_db is None else torch.from_numpy(rng.uniform(*error_db, count)).float()
        degrees = torch.from_numpy(rng.uniform(0, error_deg, count)).float()
        return replace(batch, known=misjudged(batch.truth, channel_db, degrees, rng))


class StoredBeams(FreshBeams):
    """A dataset, split by channel. Each DDP process trains on its own stretch of the store."""

    def __init__(self, dataset: Dataset, settings: DataSettings, seed: int = 0, dense: bool = False) -> None:
        super().__init__(replace(dataset.config, seed=seed), settings, dense)
        self.dataset = dataset
        self.held_out = {
            purpose: [row for run in spread_runs(dataset.split(name), settings.validation_samples) for row in run]
            for purpose, name in HELD_OUT.items()
        }

    def training_rows(self) -> range:
        (rank, world), rows = self.place, self.dataset.split("train")
        require(len(rows) >= world, f"{world} processes need at least as many training samples.")
        return rows[rank * (len(rows) // world) : (rank + 1) * (len(rows) // world)]

    def train_dataloader(self) -> Batches:
        settings = self.settings
        rows = ShuffledRows(
            self.dataset, self.training_rows(), settings.batch_size, settings.buffer_mb, self.scenario.seed, self.dense
        )
        return self._stream(
            lambda position: self._with_errors(rows(position), self._rng(Purpose.TRAINING, self._cases_at(position))),
            min(self._epoch_batches(), len(rows)) if settings.epoch_samples else len(rows),
        )

    def batch(self, purpose: Purpose, cases: range) -> BeamBatch:
        rows = read_runs(self.dataset, consecutive_runs(self.held_out[purpose][cases.start : cases.stop]))
        truth = self.dataset.problem(rows, self.dense)
        return self._with_errors(BeamBatch(truth, truth, self.dataset.labels(rows)), self._rng(purpose, cases))

    def _held_out_count(self, purpose: Purpose) -> int:
        return len(self.held_out[purpose])


class Echoes(Cases):
    """A new scene for every sample, at a random SNR, with coherent echoes in a share of them."""

    def __init__(self, scenario: Scenario, settings: DataSettings, receiver: RadarReceiver) -> None:
        super().__init__(scenario, settings)
        self.receiver = receiver

    def batch(self, purpose: Purpose, cases: range) -> EchoBatch:
        settings, rng = self.settings, self._rng(purpose, cases)
        targets = self.scenario.targets(purpose, ((case, 0) for case in cases))
        snr_db = torch.from_numpy(rng.uniform(*settings.echo_snr_db, (len(cases), 1)))
        coherent = torch.from_numpy(rng.random(len(cases)) < settings.coherent_share)
        echoes = self.receiver.listen(targets, snr_db, settings.snapshots, coherent, rng)
        return EchoBatch(self.receiver.covariance(echoes), targets, torch.full((len(cases),), settings.snapshots))
