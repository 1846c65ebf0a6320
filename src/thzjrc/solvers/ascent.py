"""Cheap steps on F_RF and F_BB, which the direct solver repeats and the unrolled networks learn to size."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from thzjrc.physics import System
from thzjrc.physics.linalg import abs2, decibels, identity_like, inner, unit_modulus
from thzjrc.physics.precoders import power_scale
from thzjrc.physics.wiring import chain_ports, from_band, to_band
from thzjrc.solvers.problem import Design, fit_baseband, hybrid, side_by_side
from thzjrc.solvers.start import matched_band

Size = float | Tensor
LARGEST_ERROR_DB = 2.0  # the price of gain reacts to no more than this at a time


@dataclass(frozen=True)
class Iterate:
    """A hybrid design under way. `analog` is F_RF·√N_T, `band` its shifters, `previous` those one step ago."""

    system: System
    ports: Tensor
    band: Tensor
    previous: Tensor
    analog: Tensor
    f_bb: Tensor

    @staticmethod
    def matched(system: System, goal: Tensor) -> "Iterate":
        """The solver's deterministic start, for F_CR = `goal`."""
        ports = chain_ports(system, goal.device)
        band = matched_band(goal, system)
        analog = from_band(band, ports, system)
        return Iterate(system, ports, band, band, analog, fit_baseband(analog, goal))

    @staticmethod
    def of(system: System, design: Design) -> "Iterate":
        scale, ports = system.tx_ports**0.5, chain_ports(system, design.f_rf.device)
        band = to_band(design.f_rf * scale, ports)
        return Iterate(system, ports, band, band, design.f_rf * scale, design.f_bb / scale)

    @property
    def precoder(self) -> Tensor:
        return hybrid(self.analog, self.f_bb)

    @property
    def design(self) -> Design:
        scale = self.system.tx_ports**0.5
        return Design(self.analog * (1 / scale), self.f_bb * scale)

    def at_full_power(self) -> "Iterate":
        return replace(self, f_bb=self.f_bb * power_scale(self.precoder))

    def refit(self, goal: Tensor, relaxation: Size = 1.0) -> "Iterate":
        """Move F_BB to its least-squares fit of `goal`, or past it."""
        return replace(self, f_bb=self.f_bb + relaxation * (fit_baseband(self.analog, goal, self.f_bb) - self.f_bb))

    def turn(self, goal: Tensor, size: Size, momentum: Size) -> "Iterate":
        """A projected gradient step of the phases towards `goal`. Size 1 is exact on `partial`."""
        system, f_bb = self.system, side_by_side(self.f_bb)
        weight = abs2(f_bb).sum(-1, keepdim=True)
        # Chains that share a port all correct the same error; past N_S of them the sum would overshoot.
        crowding = max(1.0, system.phase_shifters / system.tx_ports / system.streams)
        scaled = f_bb.conj() * (size / crowding / (weight + 0.01 * weight.mean(-2, keepdim=True) + 1e-20))
        pull = scaled @ (side_by_side(goal) - self.analog @ f_bb).mT
        band = unit_modulus(self.band + to_band(pull.mT, self.ports) + momentum * (self.band - self.previous))
        return replace(self, band=band, previous=self.band, analog=from_band(band, self.ports, system))


class StepSizes(NamedTuple):
    """The constants of one `ascend`. The last two are the integral and proportional gains, per dB, of the prices."""

    goal: Size = 0.5
    phase: Size = 1.0
    momentum: Size = 0.7
    integral: Size = 0.1
    proportional: Size = 0.2


def ascend(
    iterate: Iterate,
    prices: Tensor,
    channel: Tensor,
    steering: Tensor,
    floor_db: Tensor,
    snr_db: float,
    sizes: StepSizes,
) -> tuple[Iterate, Tensor]:
    """One step up the Lagrangian rate + Σ_k price_k · log gain_k, from and to full power.

    Its gradient, scaled to the size of F, is the goal of one round of alternation. A target's price rises while
    its gain is under the floor and falls while it is over.

    Args:
        prices: logarithms, ``[batch, target]``.
        floor_db: ``[batch]``.
    """
    system, precoder = iterate.system, iterate.precoder
    link, echo = channel @ precoder, steering.mH @ precoder
    gram = link.mH @ link
    loading = system.streams / 10 ** (snr_db / 10) + 1e-6 * inner(link, link)[..., None, None]
    for_rate = channel.mH @ (link @ torch.linalg.inv(gram + loading * identity_like(gram)))
    for_rate = for_rate * (system.streams / (inner(precoder, for_rate).mean(-1) + 1e-30))[:, None, None, None]

    power = abs2(echo).sum(-1).mean(-2) + 1e-12
    missing = floor_db[:, None] - decibels(power * system.tx_ports / system.streams)
    missing = missing.clamp(-LARGEST_ERROR_DB, LARGEST_ERROR_DB)
    prices = (prices + sizes.integral * missing).clamp(-7, 6)
    weight = (prices + sizes.proportional * missing).exp() * system.streams / 8 / power
    gradient = for_rate + steering @ (echo * weight[:, None, :, None])

    gradient = gradient * (system.streams / (inner(precoder, gradient) + 1e-30))[..., None, None]
    goal = precoder + sizes.goal * (gradient - precoder)
    return iterate.refit(goal).turn(goal, sizes.phase, sizes.momentum).at_full_power(), prices
