"""The cases that thzjrc-evaluate scores on."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from tqdm import tqdm

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.data_gen.held_out import HeldOutChannels
from thzjrc.data_gen.labelling import batch_size
from thzjrc.io.source import Channels
from thzjrc.physics.system import Angles
from thzjrc.solvers import Problem
from thzjrc.solvers.real_array import RealArray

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
    """Fresh channels, or a file's or a store's that are not `seen`. Targets are random unless given or stored."""

    scenario: Scenario
    trials: int
    dense: bool
    targets: np.ndarray | None = None
    source: Channels | None = None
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

    def suited_to(self, methods: Sequence[object]) -> "TrialSet":
        """With the dense channel or the covariance, if any of these needs it."""
        dense = self.dense or any(getattr(each, "needs_dense_channel", False) for each in methods)
        return replace(self, dense=dense, with_covariance=any(getattr(m, "needs_covariance", False) for m in methods))

    def picks(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the scene of each case of the `source`. Every channel comes once before any comes again."""
        assert self.source is not None
        rows = np.flatnonzero(self.source.valid if self.seen is None else self.source.valid & ~self.seen)
        scenes = self.source.dataset.config.scenes if isinstance(self.source, HeldOutChannels) else 1
        scene, place = np.divmod(np.arange(min(self.trials, scenes * len(rows))), len(rows))
        return rows[place], scene

    def groups(self) -> np.ndarray:
        """Each case's channel."""
        if not self.source:
            return np.arange(self.trials)
        repeats = dict(self.source.dataset.config.repeats) if isinstance(self.source, HeldOutChannels) else {}
        return np.array([repeats.get(row, row) for row in self.picks()[0].tolist()])

    def positions(self) -> np.ndarray | None:
        """Where each case's receiver stands, if that is known."""
        if self.source:
            return found if np.isfinite(found := self.source.positions[self.picks()[0]]).all() else None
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
        rows, scenes = self.picks()
        factor = source.covariance_factor() if self.with_covariance and not scenario.system.users else None
        for scene in range(scenes[-1] + 1):
            for block in source.blocks(25):
                if not len(kept := rows[(scenes == scene) & (rows >= block.start) & (rows < block.stop)]):
                    continue
                if isinstance(source, HeldOutChannels) and source.dataset.config.scene == scenario.scene:
                    targets = source.targets(kept, scene)
                else:
                    targets = scenario.targets(Purpose.EVALUATION, ((row, scene) for row in kept.tolist()))
                covariance = None if factor is None else factor.expand(len(kept), -1, -1, -1)
                channel = torch.from_numpy(source.read(block)[kept - block.start])
                yield Problem(scenario.system, channel, targets, scenario.eta, scenario.snr_db, covariance)
