"""What the methods that keep a gain on every target have in common."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import torch
from jaxtyping import Complex, Float
from pydantic import Field
from torch import Tensor

from thzjrc.errors import UserError, require
from thzjrc.physics import target_gain
from thzjrc.physics.linalg import decibels
from thzjrc.schema import Bounded
from thzjrc.solvers.bound import gain_limit
from thzjrc.solvers.problem import Design, Problem


class GainOutOfReach(UserError):
    """No design was found with the gain asked for."""


@dataclass(frozen=True)
class UnderFloor(Bounded):
    """Subclasses implement `search`. A call refuses a `min_gain_db` that the search does not reach."""

    _group = "method"
    min_gain_db: Annotated[float, Field(allow_inf_nan=False)] | None = None

    def __call__(self, problem: Problem) -> Design:
        self.check_floor(problem)
        design = self.search(problem)
        if self.min_gain_db is not None and (reached := problem.gain_db(design.precoder).min()) < self.min_gain_db:
            raise GainOutOfReach(
                f"min_gain_db={self.min_gain_db:g} cannot be had: the best design found on this hardware gives "
                f"{math.floor(100 * reached) / 100:.2f} dB on the weakest target. Lower min_gain_db, or widen "
                "system.span."
            )
        return design

    def check_floor(self, problem: Problem) -> None:
        """Refuse a floor that no design could reach."""
        if self.min_gain_db is None:
            return
        require(problem.targets.shape[1], "min_gain_db needs at least one target. Give targets, or leave it out.")
        if self.min_gain_db > (limit := decibels(gain_limit(problem.steering)).min()):
            raise GainOutOfReach(
                f"min_gain_db={self.min_gain_db:g} cannot be had: no design, even a fully digital one, passes "
                f"{math.floor(100 * limit) / 100:.2f} dB on all these targets. Lower min_gain_db."
            )

    def search(self, problem: Problem) -> Design:
        """Like a call, but a case that cannot meet the floor gets the design that comes closest."""
        raise NotImplementedError


def user_weights(problem: Problem, weights: Sequence[float] | None) -> Float[Tensor, "user"] | None:
    """Scaled to a mean of one."""
    if weights is None:
        return None
    users = problem.system.users
    require(users, "user_weights needs several users. Name the user axis in axes=, or set system.users.")
    require(
        len(weights) == users and all(0 < weight < math.inf for weight in weights),
        f"user_weights={list(weights)} must be {users} positive numbers, one for each user.",
    )
    return torch.tensor(weights, dtype=torch.float32, device=problem.channel.device) * len(weights) / sum(weights)


def derived_floor_db(
    problem: Problem, precoder: Complex[Tensor, "batch subcarrier tx stream"]
) -> Float[Tensor, "batch"]:
    """The weakest gain of MMO-AltMin's design.

    That design lights one target for each stream. Where there are more, all are owed what those few get: at most half
    of what a digital array could give them all, and at least the design's mean.
    """
    if problem.targets.shape[1] <= problem.system.streams or problem.eta == 1:
        return problem.gain_db(precoder)
    gains = target_gain(precoder, problem.steering)
    lit = gains.topk(problem.system.streams).values.mean(1)
    return decibels(lit.minimum(gain_limit(problem.steering) / 2).maximum(gains.mean(1)))


class Best:
    """For each case, the highest rate that met the floor; until one has, the highest gain."""

    def __init__(
        self,
        problem: Problem,
        design: Design,
        floor_db: float | Float[Tensor, "batch"] | None,
        weights: Float[Tensor, "user"] | None = None,
    ) -> None:
        """Without `floor_db`, the floor follows from the first design."""
        self.problem, self.weights, self.design = problem, weights, Design(design.f_rf, design.f_bb)
        precoder = design.precoder
        gain = problem.gain_db(precoder)
        self.floor = derived_floor_db(problem, precoder) if floor_db is None else torch.zeros_like(gain) + floor_db
        self.merit = self._merit(precoder, gain)

    def offer(self, design: Design) -> Float[Tensor, "batch"]:
        """Keep the cases in which `design` is better. Returns its gain."""
        precoder = design.precoder
        merit = self._merit(precoder, gain := self.problem.gain_db(precoder))
        better = merit > self.merit
        self.merit = torch.where(better, merit, self.merit)
        if not (better.is_cpu and better.all()):
            f_rf = torch.where(better[:, None, None], design.f_rf, self.design.f_rf)
            design = Design(f_rf, torch.where(better[:, None, None, None], design.f_bb, self.design.f_bb))
        self.design = Design(design.f_rf, design.f_bb)
        return gain

    def _merit(self, precoder: Tensor, gain: Tensor) -> Tensor:
        problem = self.problem
        rate = problem.rate(precoder) if self.weights is None else (problem.user_rates(precoder) * self.weights).sum(-1)
        return torch.where(gain < self.floor, gain - self.floor, rate)
