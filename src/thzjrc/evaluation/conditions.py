"""The noise on what a method is told."""

import math
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from thzjrc.data_gen.sampling import Draw, Purpose, generator, misjudged
from thzjrc.errors import require
from thzjrc.evaluation.entries import Finder, seconds_per_call
from thzjrc.physics.power import PowerModel
from thzjrc.solvers import Problem


@dataclass(frozen=True)
class Conditions:
    """What the transmitter knows and draws, and how the echoes come back."""

    channel_error_db: float | None = None
    direction_error_deg: float = 0.0
    echo_snr_db: float = 10.0
    snapshots: int = 100
    coherent: bool = False
    seed: int = 0
    count_known: bool = True
    power: PowerModel = PowerModel()

    def __post_init__(self) -> None:
        require(abs(self.channel_error_db or 0) <= 100, "channel_error_db must lie between -100 and 100.")
        require(abs(self.echo_snr_db) <= 100, "echo_snr_db must lie between -100 and 100.")
        require(0 <= self.direction_error_deg < math.inf, "direction_error_deg must be zero or more.")
        require(1 <= self.snapshots <= 10**5, f"snapshots={self.snapshots} must lie between 1 and 100,000.")

    def echoes(self, finder: Finder, targets: Tensor, batch: int) -> Tensor:
        """Every finder gets the same draws."""
        rng = generator(self.seed, Purpose.EVALUATION, Draw.NOISE, batch, 1)
        return finder.receiver.listen(targets, self.echo_snr_db, self.snapshots, self.coherent, rng)

    def find(self, finder: Finder, targets: Tensor, batch: int) -> Tensor:
        return finder.find(self.echoes(finder, targets, batch), targets.shape[1] if self.count_known else None)

    def seconds_to_find(self, finder: Finder, targets: Tensor, repeats: int) -> float:
        """For the first scene."""
        count = targets.shape[1] if self.count_known else None
        return seconds_per_call(partial(finder.find, self.echoes(finder, targets[:1], 0), count), repeats)

    def known(self, truth: Problem, batch: int) -> Problem:
        if self.channel_error_db is None and not self.direction_error_deg:
            return truth
        rng = generator(self.seed, Purpose.EVALUATION, Draw.NOISE, batch, 0)
        known = misjudged(truth, self.channel_error_db, self.direction_error_deg, rng)
        return known if self.channel_error_db is None else replace(known, covariance=None)  # which is the true one
