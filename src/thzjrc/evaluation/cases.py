"""The cases that thzjrc-evaluate scores on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from tqdm import tqdm

from thzjrc.compat.moved import forwarder
from thzjrc.data_gen import Dataset, Purpose, Scenario
from thzjrc.data_gen.labelling import batch_size
from thzjrc.io.source import Channels
from thzjrc.physics.system import Angles
from thzjrc.solvers import Problem
from thzjrc.solvers.real_array import RealArray
from thzjrc.training.loaders import read_runs

DENSE_BATCH_ENTRIES = 2**23


@dataclass(frozen=True)
class Trial:
    """The same cases for the `array` as it is believed to stand, and as it does."""

    believed: Problem
    truth: Problem
    array: RealArray

    @staticmethod
    def of(cases: "Problem | Trial") -> "Trial":
        return cases if isinstance(cases, Trial) else Trial(cases, cases, RealArray(cases.system))

    def changed(self, change: Callable[[Problem], Problem]) -> "Trial":
        truth = change(self.truth)
        return Trial(truth if self.believed is self.truth else change(self.believed), truth, self.array)


@dataclass(frozen=True)
class TrialSet:
    """Fresh channels, or a user's from `first_row` on that are not `seen`. Targets are random unless given."""

    scenario: Scenario
    trials: int
    dense: bool
    targets: np.ndarray | None = None
    source: Channels | None = None
    first_row: int = 0
    with_covariance: bool = False
    seen: np.ndarray | None = None
    array: RealArray | None = None

    def __iter__(self) -> Iterator[Problem]:
        with tqdm(desc="scoring", total=self.trials, unit="channel", delay=2, leave=False) as bar:
            for problem in self._problems():
                yield problem
                bar.update(len(problem))

    def on_array(self) -> Iterator[Trial]:
        array = self.array or RealArray(self.scenario.system)
        truths = self._mounted(array.true.orientation)
        if array.believed == array.true:
            return (Trial(truth, truth, array) for truth in truths)
        pairs = zip(self._mounted(array.believed.orientation)._problems(), truths, strict=True)
        return (Trial(believed, truth, array) for believed, truth in pairs)

    def _mounted(self, orientation: Angles) -> "TrialSet":
        source = self.source and self.source.mounted(orientation)
        return replace(self, scenario=self.scenario.mounted(orientation), source=source)

    def _problems(self) -> Iterator[Problem]:
        for problem in self._from_file(self.source) if self.source else self._drawn():
            yield problem if self.targets is None else replace(problem, targets=torch.from_numpy(self.targets))

    def first(self) -> Problem:
        """One case, with the dense channel that a user would hand over unless that is gigabytes."""
        return self.first_on_array().believed

    def first_on_array(self) -> Trial:
        dense = self.dense or self.scenario.dense_entries <= DENSE_BATCH_ENTRIES
        return next(replace(self, trials=1, dense=dense).on_array())

    def usable(self, source: Channels) -> np.ndarray:
        usable = source.valid & (np.arange(len(source)) >= self.first_row)
        return usable if self.seen is None else usable & ~self.seen

    def suited_to(self, methods: Sequence[object]) -> "TrialSet":
        """With the dense channel or the covariance, if any of these needs it."""
        dense = self.dense or any(getattr(each, "needs_dense_channel", False) for each in methods)
        return replace(self, dense=dense, with_covariance=any(getattr(m, "needs_covariance", False) for m in methods))

    def positions(self) -> np.ndarray | None:
        """Where each case's receiver stands, if that is known."""
        if self.source:
            rows = np.flatnonzero(self.usable(self.source))[: self.trials]
            return found if np.isfinite(found := self.source.positions[rows]).all() else None
        if not self.scenario.propagation.room:
            return None
        return self.scenario.rays(Purpose.EVALUATION, range(self.trials)).position.numpy()

    @property
    def batch_ranges(self) -> list[range]:
        """The numbers of the drawn cases in each batch."""
        size = min(25, batch_size(self.scenario.system))
        if self.dense:
            size = max(1, min(size, DENSE_BATCH_ENTRIES // self.scenario.dense_entries))
        return [range(first, min(first + size, self.trials)) for first in range(0, self.trials, size)]

    def _drawn(self) -> Iterator[Problem]:
        return (self.scenario.problem(Purpose.EVALUATION, numbers, self.dense) for numbers in self.batch_ranges)

    def _from_file(self, source: Channels) -> Iterator[Problem]:
        scenario = self.scenario
        left = self.trials
        usable = self.usable(source)
        factor = source.covariance_factor() if self.with_covariance and not scenario.system.users else None
        for rows in source.blocks(25, self.first_row):
            kept = np.flatnonzero(usable[rows.start : rows.stop])[:left]
            if len(kept):
                targets = scenario.targets(Purpose.EVALUATION, ((rows[row], 0) for row in kept))
                covariance = None if factor is None else factor.expand(len(kept), -1, -1, -1)
                channel = torch.from_numpy(source.read(rows)[kept])
                yield Problem(scenario.system, channel, targets, scenario.eta, scenario.snr_db, covariance)
            if not (left := left - len(kept)):
                return


def seen_cases(dataset: Dataset, cases: TrialSet) -> Iterator[Problem]:
    """The channels of a dataset's training split, evenly spread, with new scenes."""
    rows = dataset.split("train")
    scenario = cases.scenario
    picks = np.linspace(rows.start, rows.stop - 1, cases.trials).astype(int)
    for first in range(0, len(picks), 8):
        batch = picks[first : first + 8]
        stored = dataset.problem(read_runs(dataset, [range(row, row + 1) for row in batch]), cases.dense)
        targets = scenario.targets(Purpose.EVALUATION, ((first + k, 0) for k in range(len(batch))))
        yield Problem(scenario.system, stored.channel, targets, scenario.eta, scenario.snr_db)


__getattr__ = forwarder(__name__)
