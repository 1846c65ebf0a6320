"""The best rate under a floor on every target's gain, on the same hardware."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from thzjrc.errors import UserError, require
from thzjrc.physics.linalg import decibels
from thzjrc.solvers.ascent import Iterate, StepSizes, ascend
from thzjrc.solvers.bound import gain_limit
from thzjrc.solvers.mmo import MAX_ITERATIONS, MMOAltMin
from thzjrc.solvers.problem import Design, Problem

MARGIN_DB = 0.01  # aim above the floor, so that the iterates settle on its good side
ROUNDING_MARGIN_DB = 0.1
CHECK_EVERY = 4


class GainOutOfReach(UserError):
    """No design was found with the gain asked for."""


@dataclass(frozen=True)
class Direct:
    """Climb from MMO-AltMin's design and keep the best iterate that meets the floor.

    Attributes:
        min_gain_db: the floor. By default it is the gain that `solver` reaches on the same input, so the result
            is never worse than the solver's on either count.
    """

    min_gain_db: float | None = None
    steps: int = 240
    solver: MMOAltMin = MMOAltMin()

    def __post_init__(self) -> None:
        require(
            1 <= self.steps <= MAX_ITERATIONS, f"method.steps={self.steps} must lie between 1 and {MAX_ITERATIONS}."
        )
        require(self.min_gain_db is None or math.isfinite(self.min_gain_db), "min_gain_db must be a finite number.")

    def __call__(self, problem: Problem) -> Design:
        self._check_limit(problem)
        design = self.search(problem)
        if self.min_gain_db is not None and (reached := problem.gain_db(design.precoder).min()) < self.min_gain_db:
            raise GainOutOfReach(
                f"min_gain_db={self.min_gain_db:g} cannot be had: the best design found on this hardware gives "
                f"{reached:.2f} dB on the weakest target. Lower min_gain_db, or widen system.span."
            )
        return design

    def search(self, problem: Problem) -> Design:
        """Like a call, but a case that cannot meet the floor gets the design that comes closest."""
        design = self._climb(problem.to(problem.channel.device))  # a copy, as autograd refuses what that caches
        return Design(design.f_rf.clone(), design.f_bb.clone())

    @torch.inference_mode()
    def _climb(self, problem: Problem) -> Design:
        system, start = problem.system, self.solver(problem)
        floor = problem.gain_db(start.precoder)
        best = _Best(problem, floor if self.min_gain_db is None else torch.full_like(floor, self.min_gain_db), start)
        iterate, prices = Iterate.of(system, start), floor.new_zeros(problem.targets.shape[:2])

        rounded = system.phase_bits is not None
        aim = best.floor + MARGIN_DB
        for step, sizes in enumerate(_schedule(self.steps)):
            iterate, prices = ascend(iterate, prices, problem.channel, problem.steering, aim, problem.snr_db, sizes)
            if step % CHECK_EVERY == CHECK_EVERY - 1:
                design = iterate.design.on_hardware(system) if rounded else iterate.design
                best.offer(design)
                if rounded:  # aim higher by what the rounding loses
                    loss = problem.gain_db(iterate.precoder) - problem.gain_db(design.precoder)
                    aim = (3 * aim + best.floor + ROUNDING_MARGIN_DB + loss) / 4
        return best.design

    def _check_limit(self, problem: Problem) -> None:
        if self.min_gain_db is None:
            return
        require(problem.targets.shape[1], "min_gain_db needs at least one target. Give targets, or leave it out.")
        if self.min_gain_db > (limit := decibels(gain_limit(problem.steering)).min()):
            raise GainOutOfReach(
                f"min_gain_db={self.min_gain_db:g} cannot be had: no design, even a fully digital one, passes "
                f"{limit:.2f} dB on all these targets. Lower min_gain_db."
            )


def _schedule(steps: int) -> Iterator[StepSizes]:
    """The steps shrink over the last third, which ends any oscillation."""
    for step in range(steps):
        calm, full = min(1.0, 0.1 + 2.5 * (1 - step / steps)), StepSizes()
        yield full._replace(goal=full.goal * calm, momentum=full.momentum * calm, integral=full.integral * calm)


class _Best:
    """For each case, the highest rate that met the floor; until one has, the highest gain."""

    def __init__(self, problem: Problem, floor: Tensor, design: Design) -> None:
        self.problem, self.floor, self.design = problem, floor, Design(design.f_rf, design.f_bb)
        self.merit = self._merit(design)

    def offer(self, design: Design) -> None:
        merit = self._merit(design)
        better = merit > self.merit
        self.merit = torch.where(better, merit, self.merit)
        self.design = Design(
            torch.where(better[:, None, None], design.f_rf, self.design.f_rf),
            torch.where(better[:, None, None, None], design.f_bb, self.design.f_bb),
        )

    def _merit(self, design: Design) -> Tensor:
        precoder = design.precoder
        surplus = self.problem.gain_db(precoder) - self.floor
        return torch.where(surplus < 0, surplus, self.problem.rate(precoder))
