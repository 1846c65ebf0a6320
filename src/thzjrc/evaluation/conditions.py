"""The noise on what a method is told."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

from pydantic import Field
from torch import Tensor

from thzjrc.data_gen.sampling import Draw, Purpose, generator, misjudged
from thzjrc.evaluation.entries import Finder, seconds_per_call
from thzjrc.physics.power import PowerModel
from thzjrc.schema import Bounded, Decibels, NonNegative
from thzjrc.solvers import Problem


@dataclass(frozen=True)
class Conditions(Bounded):
    """What the transmitter knows and draws, and how the echoes come back."""

    channel_error_db: Decibels | None = None
    direction_error_deg: NonNegative = 0.0
    echo_snr_db: Decibels = 10.0
    snapshots: Annotated[int, Field(ge=1, le=10**5)] = 100
    coherent: bool = False
    seed: int = 0
    count_known: bool = True
    power: PowerModel = PowerModel()

    @property
    def has_errors(self) -> bool:
        return self.channel_error_db is not None or bool(self.direction_error_deg)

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
        if not self.has_errors:
            return truth
        rng = generator(self.seed, Purpose.EVALUATION, Draw.NOISE, batch, 0)
        known = misjudged(truth, self.channel_error_db, self.direction_error_deg, rng)
        return known if self.channel_error_db is None else replace(known, covariance=None)  # which is the true one
