"""What the two tasks whose answer is a design share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from thzjrc.data_gen.dataset import Split
from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.data_gen.store import consecutive_runs
from thzjrc.evaluation.cases import Trial
from thzjrc.evaluation.entries import Entry, as_entry
from thzjrc.models import Beamformer
from thzjrc.models.batches import BeamBatch
from thzjrc.solvers import Design, Method
from thzjrc.solvers.real_array import RealArray
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.setups.channel import held_out_rows, with_estimation_errors
from thzjrc.training.data import PURPOSES
from thzjrc.training.loaders import read_runs
from thzjrc.training.metrics import BEAM_METRICS, Metric, beam_metric


@dataclass(frozen=True, eq=False, repr=False)
class BeamTask(BuiltInTask):
    dense: bool = False  # whether a channel is drawn as its matrix, and not in its compact form
    gain_floor_db: float | None = None  # that of an evaluation, as a named task has its own

    @property
    def min_gain_db(self) -> float | None:
        """The floor in the score."""
        return self.benchmark.min_gain_db if self.benchmark else self.gain_floor_db

    @property
    def metrics(self) -> tuple[Metric, ...]:  # type: ignore[override]
        return beam_metric(self.min_gain_db), *BEAM_METRICS

    def draw(self, split: Split, numbers: Sequence[int], rng: np.random.Generator) -> BeamBatch:  # type: ignore[override]
        """A store's rows, or else new channels. Of those only the held-out ones are solved, for the solver's scores."""
        purpose, dataset = PURPOSES[split], self.dataset
        dense = self.dense or self.data.channel_error_db is not None
        errors = self._errors_of(purpose, numbers[0])
        label: Tensor | None
        if dataset:
            held = dataset.split(split)
            stored = held if split == "train" else held_out_rows(held, self.data.validation_samples)
            rows = read_runs(dataset, consecutive_runs([stored[number] for number in numbers]))
            truth, label = dataset.problem(rows, dense), dataset.labels(rows)
            turned = errors and dataset.problem(rows, dense, errors.orientation)
        else:
            truth = self.scenario.problem(purpose, numbers, dense)
            label = None if split == "train" else LABEL_SOLVER(truth).precoder
            turned = errors and self.scenario.mounted(errors.orientation).problem(purpose, numbers, dense)
        return BeamBatch(with_estimation_errors(truth, self.data, rng), turned or truth, label, errors)

    def run(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> Design:
        """What the array makes of the method's design, once the hardware's check has passed it."""
        entry = as_entry(method, self._as_method(method))
        trial = cases.trial or Trial(cases.known, cases.truth, RealArray(self.system, cases.errors))
        known = cases.known
        if entry.needs_covariance and known.covariance is None:
            known = replace(known, covariance=trial.believed.covariance)
        return entry.sent(replace(trial, believed=known), closest=True)

    def _as_method(self, method: Beamformer | Method) -> Method:
        """A network or a baseline, as a function of a problem."""
        return method.design if isinstance(method, Beamformer) else method
