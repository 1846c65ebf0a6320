"""Classical designs for several single-antenna users, each under a floor on the targets' gain."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from thzjrc.errors import require
from thzjrc.physics.linalg import abs2, decibels, identity_like, inner
from thzjrc.physics.precoders import full_power, multi_user_precoder
from thzjrc.solvers.ascent import hold_links
from thzjrc.solvers.baselines import digital_design
from thzjrc.solvers.constants import LARGEST_ERROR_DB, PRICE_RANGE
from thzjrc.solvers.floor import Best, UnderFloor, user_weights
from thzjrc.solvers.mmo import MMOAltMin
from thzjrc.solvers.problem import Design, Problem
from thzjrc.solvers.projection import project_onto_hardware

HALVINGS = 9
BALANCING_STEPS = 60
NULL_DEPTH_DB = 100.0


@dataclass(frozen=True)
class ZeroForcing(UnderFloor):
    """No user hears another's stream. Beams on the targets get the least share of the power that meets the floor.

    With `hybrid`, F_RF is fitted to that precoder, and F_BB nulls what then leaks. By default the floor is the gain
    that `solver` reaches.
    """

    hybrid: bool = False
    solver: MMOAltMin = MMOAltMin()

    @property
    def digital(self) -> bool:
        return not self.hybrid

    def search(self, problem: Problem) -> Design:
        require(
            problem.system.users, "This method needs several users. Name the user axis in axes=, or set system.users."
        )
        comm = multi_user_precoder(problem.channel, NULL_DEPTH_DB)
        if not problem.targets.shape[1]:
            return self._nulled(problem, comm)
        floor = problem.gain_db(self.solver(problem).precoder) if self.min_gain_db is None else self.min_gain_db
        best, radar = Best(problem, self._nulled(problem, comm), floor), _even_beams(problem.steering, comm)
        share = comm.real.new_full((len(problem), 1, 1, 1), 0.5)
        for halving in range(HALVINGS):
            gain = best.offer(self._nulled(problem, full_power((1 - share).sqrt() * comm + share.sqrt() * radar)))
            share = share + torch.where(gain < best.floor, 1, -1)[:, None, None, None] / 2 ** (halving + 2)
        return best.design

    def _nulled(self, problem: Problem, goal: Tensor) -> Design:
        design = project_onto_hardware(problem, goal, self.solver) if self.hybrid else None
        channel, leaks = problem.channel.to(torch.complex128), 1 - torch.eye(goal.shape[-1], device=goal.device)
        channel = channel * abs2(channel).sum(-1, keepdim=True).clamp_min(1e-300).rsqrt()
        # A digital array can send whatever lies in the span of the goal and the users' channels.
        analog = (
            design.f_rf if design else torch.linalg.qr(torch.cat([goal, channel.mH], -1).transpose(1, 2).flatten(2)).Q
        )
        f_bb = design.f_bb if design else analog.mH[:, None] @ goal.to(analog)
        wanted = channel.new_zeros(*channel.shape[:3], goal.shape[-1])
        f_bb = hold_links(analog.to(channel), f_bb.to(channel), channel, wanted, 10 ** (NULL_DEPTH_DB / 10) * leaks)[0]
        nulled = Design(analog.to(goal), f_bb.to(goal)).at_full_power()
        return nulled if self.hybrid else digital_design(nulled.precoder)


def _even_beams(steering: Tensor, start: Tensor) -> Tensor:
    """A precoder that lights all targets about equally, also where they outnumber the streams."""
    streams, count = start.shape[-1], steering.shape[-1]
    turns = torch.arange(count)[:, None] * (torch.arange(streams) * 2 * math.pi / max(count, streams))
    beams, weights = (
        full_power(steering @ torch.exp(1j * turns).to(start)),
        start.real.new_ones(len(start), 1, count, 1),
    )
    for _ in range(BALANCING_STEPS):
        echo = steering.mH @ beams
        power = abs2(echo).sum(-1, keepdim=True).mean(1, keepdim=True) + 1e-12
        weights = weights * (power.mean(2, keepdim=True) / power).clamp(0.25, 4) ** 0.15
        weights = weights / weights.amax(2, keepdim=True)
        beams = full_power(beams + full_power(steering @ (echo * weights * power.rsqrt())))
    return beams


@dataclass(frozen=True)
class WMMSE(UnderFloor):
    """The fully digital weighted-MMSE iteration of Shi, Razaviyayn, Luo and He (2011), from zero-forcing on.

    The floor enters through a price on each target, as in `Direct`. By default it is the gain that `solver` reaches.
    """

    steps: int = 300
    solver: MMOAltMin = MMOAltMin()
    weights: tuple[float, ...] | None = None
    digital: ClassVar[bool] = True

    def search(self, problem: Problem) -> Design:
        system = problem.system
        start = ZeroForcing(self.min_gain_db, solver=self.solver).search(problem)
        floor = problem.gain_db(self.solver(problem).precoder) if self.min_gain_db is None else self.min_gain_db
        best = Best(problem, start, floor, user_weights(problem, self.weights))
        # The best precoder lies in the span of the users' channels and the targets' steering vectors.
        basis = torch.linalg.qr(torch.cat([problem.channel.mH, problem.steering], -1).to(torch.complex128)).Q
        channel, steering = problem.channel.to(basis) @ basis, basis.mH @ problem.steering.to(basis)
        precoder, noise = basis.mH @ start.precoder.to(basis), system.streams / 10 ** (problem.snr_db / 10)
        prices, weights = (
            problem.targets.new_zeros(problem.targets.shape[:2]),
            1 if best.weights is None else best.weights,
        )
        for step in range(self.steps):
            link, echo = channel @ precoder, steering.mH @ precoder
            own, total = link.diagonal(dim1=-2, dim2=-1), abs2(link).sum(-1) + noise
            rest = (total - abs2(own)).clamp_min(noise)
            curvature = weights * (1 / rest - 1 / total)

            power = abs2(echo).sum(-1).mean(-2) + 1e-12
            missing = best.floor[:, None] + 0.005 - decibels(power * system.tx_ports / system.streams)
            missing = missing.clamp(-LARGEST_ERROR_DB, LARGEST_ERROR_DB)
            prices = (prices + 0.1 * missing).clamp(*PRICE_RANGE)
            for_gain = echo * ((prices + 0.1 * missing).exp() * system.streams / 8 / power)[:, None, :, None]

            loading = (noise * curvature.sum(-1) + inner(echo, for_gain) + 1e-30)[..., None, None] / system.streams
            matrix = channel.mH @ (curvature[..., None] * channel)
            pull = channel.mH * (weights * own / rest)[..., None, :] + steering @ for_gain
            precoder = full_power(precoder + torch.linalg.solve(matrix + loading * identity_like(matrix), pull))
            if step % 10 == 9:
                best.offer(digital_design((basis @ precoder).to(torch.complex64)))
        return best.design
