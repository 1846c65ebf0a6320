"""Training on channels and targets: drawn on the fly, or labelled in a store."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.figure import Figure

from thzjrc.data_gen import Purpose
from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.data_gen.sampling import misjudged
from thzjrc.errors import require
from thzjrc.evaluation.plots import over_azimuth
from thzjrc.models import Beamformer, Network
from thzjrc.models.batches import BeamBatch
from thzjrc.models.recipes import parameters_of
from thzjrc.notes import note
from thzjrc.physics import azimuth_cut, beampattern
from thzjrc.solvers import Problem
from thzjrc.solvers.score import solver_gain_db
from thzjrc.tasks.setups import BuiltInSetup
from thzjrc.training.data import SPLITS, Batches, DataSettings, SampleCount, TaskData
from thzjrc.training.loaders import ShuffledRows, spread_runs

if TYPE_CHECKING:
    from thzjrc.tasks.beams import BeamTask

MOST_ENTRIES = 2**25  # of the dense channels in a batch that validates or tests
LOSSES = {
    "labels": "the distance from the solver's labels. loss=score trains for the score instead",
    "score": "minus the score. loss=labels trains on the solver's labels instead",
    "cost": "the solver's cost J",
    None: "the network's own",
}


class BeamSetup(BuiltInSetup):
    task: "BeamTask"

    def picture(self, network: Beamformer, cases: BeamBatch) -> tuple[str, Figure]:
        assert cases.label is not None
        targets = cases.truth.targets[0].cpu()
        azimuths = torch.linspace(-90, 90, 721)
        cut = azimuth_cut(azimuths, float(targets[0, 1]) if len(targets) else 90.0)
        precoders = {"solver": cases.label[0], "network": network.design(cases.known[:1]).precoder[0]}
        curves = {name: beampattern(cases.truth.system, f.cpu(), cut).clamp_min(-20) for name, f in precoders.items()}
        return "beampattern", over_azimuth(azimuths, curves, targets, "gain (dB)")


class ChannelSetup(BeamSetup):
    def model_options(self, kind: type[Network], options: Mapping[str, Any]) -> dict[str, Any]:
        """A network that can keep a gain is told a named task's floor."""
        is_open = "min_gain_db" in parameters_of(kind) and options.get("min_gain_db") is None
        return {"min_gain_db": self.task.min_gain_db} if is_open and self.task._objective.name == "score" else {}

    def loss_in_words(self, network: Beamformer) -> str:
        return LOSSES[self._loss_of(network)]

    def check(self, network: Beamformer) -> None:
        if self.task.errors and self._loss_of(network) == "labels":
            note(
                "the labels were solved for a perfect array, so errors= changes the scores but not what the network "
                "learns."
            )

    def why_store(self, kind: type[Network] | None) -> str | None:
        if not (kind and issubclass(kind, Beamformer)):
            return None
        name = self.task._objective.name
        return "trains on labels" if name == "labels" or (not name and kind.needs_labels) else None

    def data_module(self, network: Beamformer) -> TaskData:
        task = replace(self.task, dense=bool(network.needs_dense_channel))
        data = StoredBeams(task) if task.dataset else FreshBeams(task)
        data.warm_up = partial(self._warm_up, network)
        return data

    def _loss_of(self, network: Beamformer) -> str | None:
        return self.task._objective.name or getattr(network, "loss_name", "labels" if network.needs_labels else None)

    def _warm_up(self, network: Beamformer, batch: BeamBatch) -> None:
        """All that a step would otherwise ask of the host's solvers."""
        network.warm_up(batch.known)
        loss, truth = self._loss_of(network), batch.truth
        if loss in ("cost", None):
            Beamformer.warm_up(network, truth)
        elif loss == "labels" and batch.label is None:
            batch.label = LABEL_SOLVER(truth).precoder
        elif loss == "score" and self.task.min_gain_db is None and truth.targets.shape[1]:
            solver_gain_db(truth)


class FreshBeams(TaskData):
    MOST_WORKERS = 8

    @property
    def dense(self) -> bool:
        return self.task.dense or self.settings.channel_error_db is not None

    def _held_out_batch(self) -> int:
        """A wide band's dense channels take tens of megabytes each."""
        most = max(1, MOST_ENTRIES // self.task.scenario.dense_entries) if self.dense else self.settings.batch_size
        return min(self.settings.batch_size, most)


class StoredBeams(FreshBeams):
    """A dataset, split by channel. Each DDP process trains on its own stretch of the store."""

    MOST_WORKERS = 1

    def training_rows(self) -> range:
        rank, world = self.place
        rows = self.task.dataset.split("train")
        if samples := self.settings.samples:
            require(
                samples <= len(rows),
                f"data.samples={samples} is more than the {len(rows):,} training samples of "
                f"{self.task.dataset.store.path}. Lower it, or generate a larger store.",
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
            self.task.dataset, self.training_rows(), settings.batch_size, settings.buffer_mb, self.seed, self.dense
        )

        def batch_at(position: int) -> BeamBatch:
            cases, stored = self._cases_at(position), rows(position)
            known = with_estimation_errors(stored.truth, settings, self._rng(Purpose.TRAINING, cases))
            errors = self.task._errors_of(Purpose.TRAINING, cases.start)
            return replace(stored, known=known, errors=errors and errors.as_slope(known.system))

        if not settings.epoch_samples:
            return self._stream(batch_at, len(rows))
        return self._stream(batch_at, (max if settings.samples else min)(self._epoch_batches(), len(rows)))

    def sample_count(self) -> SampleCount:
        seen = min(super().sample_count().seen, len(self.training_rows()) * self.place[1])
        return SampleCount(seen, len(self.task.dataset.split("train")))

    def _held_out_count(self, purpose: Purpose) -> int:
        return len(held_out_rows(self.task.dataset.split(SPLITS[purpose]), self.settings.validation_samples))


@lru_cache(8)
def held_out_rows(split: range, count: int) -> list[int]:
    return [row for run in spread_runs(split, count) for row in run]


def with_estimation_errors(truth: Problem, settings: DataSettings, rng: np.random.Generator) -> Problem:
    """What a network is told. Each sample gets its own level of each error."""
    error_db, error_deg = settings.channel_error_db, settings.direction_error_deg
    if error_db is None and not error_deg:
        return truth
    channel_db = None if error_db is None else torch.from_numpy(rng.uniform(*error_db, len(truth))).float()
    degrees = torch.from_numpy(rng.uniform(0, error_deg, len(truth))).float()
    return misjudged(truth, channel_db, degrees, rng)
