"""Cheap steps on F_RF and F_BB, which the direct solver repeats and the unrolled networks learn to size."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.physics import System
from thzjrc.physics.linalg import abs2, decibels, identity_like, inner, inverse
from thzjrc.physics.precoders import power_scale
from thzjrc.physics.wiring import chain_ports, from_band, to_band
from thzjrc.solvers.banded import LeastSquares, Sent, Turn, plain_turn, suits_kernels
from thzjrc.solvers.constants import LARGEST_ERROR_DB, PRICE_RANGE
from thzjrc.solvers.problem import Design, by_subcarrier, fit_baseband, side_by_side
from thzjrc.solvers.start import matched_band

Size = float | Float[Tensor, ""]


class _Dense:
    """The field `analog`. Given as None, it is made from the band if it is ever read."""

    def __get__(self, iterate: "Iterate | None", owner: type) -> Tensor:
        if iterate is None:
            raise AttributeError("analog")  # which tells dataclass that there is no default
        if vars(iterate)["analog"] is None:
            vars(iterate)["analog"] = from_band(iterate.band, iterate.ports, iterate.system)
        return vars(iterate)["analog"]

    def __set__(self, iterate: "Iterate", analog: Tensor | None) -> None:
        vars(iterate)["analog"] = analog


@dataclass(frozen=True)
class Iterate:
    """A hybrid design under way. `analog` is F_RF·√N_T, `band` its shifters, `previous` those one step ago."""

    system: System
    ports: Tensor
    band: Tensor
    previous: Tensor
    analog: _Dense = _Dense()
    f_bb: Tensor  # type: ignore[misc]

    @staticmethod
    def matched(system: System, goal: Complex[Tensor, "batch subcarrier tx stream"]) -> "Iterate":
        """The solver's deterministic start, for F_CR = `goal`."""
        ports = chain_ports(system, goal.device)
        band = matched_band(goal, system)
        zero = goal.new_zeros(*goal.shape[:2], system.rf_chains, goal.shape[-1])
        return Iterate(system, ports, band, band, None, zero).refit(goal)

    @staticmethod
    def of(system: System, design: Design) -> "Iterate":
        scale, ports = system.tx_ports**0.5, chain_ports(system, design.f_rf.device)
        band = to_band(design.f_rf * scale, ports)
        return Iterate(system, ports, band, band, design.f_rf * scale, design.f_bb / scale)

    @property
    def precoder(self) -> Complex[Tensor, "batch subcarrier tx stream"]:
        return by_subcarrier(self._sent.mT, self.f_bb.shape[1])

    @cached_property
    def _sent(self) -> Complex[Tensor, "batch column tx"]:
        if suits_kernels(self.system, self.band):
            return Sent.apply(self.band, side_by_side(self.f_bb), self.system)
        return side_by_side(self.f_bb).mT @ self.analog.mT

    def with_baseband(self, f_bb: Complex[Tensor, "batch subcarrier rf stream"]) -> "Iterate":
        return replace(self, analog=vars(self)["analog"], f_bb=f_bb)

    @property
    def design(self) -> Design:
        scale = self.system.tx_ports**0.5
        return Design(self.analog * (1 / scale), self.f_bb * scale)

    def at_full_power(self) -> "Iterate":
        return self.with_baseband(self.f_bb * power_scale(self.precoder))

    def refit(self, goal: Complex[Tensor, "batch subcarrier tx stream"], relaxation: Size = 1.0) -> "Iterate":
        """Move F_BB to its least-squares fit of `goal`, or past it."""
        if suits_kernels(self.system, self.band):
            wide = LeastSquares.apply(self.band, side_by_side(goal).mT, side_by_side(self.f_bb), self.system)
            fitted = by_subcarrier(wide, goal.shape[1])
        else:
            fitted = fit_baseband(self.analog, goal, self.f_bb)
        return self.with_baseband(self.f_bb + relaxation * (fitted - self.f_bb))

    def turn(self, goal: Complex[Tensor, "batch subcarrier tx stream"], size: Size, momentum: Size) -> "Iterate":
        """A projected gradient step of the phases towards `goal`. Size 1 is exact on `partial`."""
        system, f_bb = self.system, side_by_side(self.f_bb)
        weight = abs2(f_bb).sum(-1, keepdim=True)
        scaled = f_bb.conj() * (size / crowding(system) / (weight + 0.01 * weight.mean(-2, keepdim=True) + 1e-20))
        errors = side_by_side(goal).mT - self._sent
        if suits_kernels(system, self.band):
            band = Turn.apply(self.band, self.previous, scaled, errors, torch.as_tensor(momentum), system)
        else:
            band = plain_turn(self.band, self.previous, scaled, errors, momentum, system)
        return replace(self, band=band, previous=self.band, analog=None)


def crowding(system: System) -> float:
    """Chains that share a port all correct the same error; past N_S of them the sum would overshoot."""
    return max(1.0, system.phase_shifters / system.tx_ports / system.streams)


class StepSizes(NamedTuple):
    """The constants of one `ascend`. The last two are the integral and proportional gains, per dB, of the prices."""

    goal: Size = 0.5
    phase: Size = 1.0
    momentum: Size = 0.7
    integral: Size = 0.1
    proportional: Size = 0.2


def ascend(
    iterate: Iterate,
    prices: Float[Tensor, "batch target"],
    channel: Complex[Tensor, "batch subcarrier row tx"],
    steering: Complex[Tensor, "batch subcarrier tx target"],
    floor_db: Float[Tensor, "batch"],
    snr_db: float,
    sizes: StepSizes,
    weights: Float[Tensor, "row"] | None = None,
) -> tuple[Iterate, Float[Tensor, "batch target"]]:
    """One step up the Lagrangian rate + Σ_k price_k · log gain_k, from and to full power.

    Its gradient, scaled to the size of F, is the goal of one round of alternation. A target's price rises while
    its gain is under the floor and falls while it is over. `prices` are logarithms.

    For several users the rate is their sum under `weights`. Interference is so steep that a plain step would
    overshoot, so F_BB answers it implicitly, before the phases turn and again after.
    """
    system, precoder = iterate.system, iterate.precoder
    link, echo, noise = channel @ precoder, steering.mH @ precoder, system.streams / 10 ** (snr_db / 10)
    if system.users:
        for_rate, useful, stiffness = _sum_rate_slope(link, noise, weights)
    else:
        gram = link.mH @ link
        loading = noise + 1e-6 * inner(link, link)[..., None, None]
        for_rate = link @ inverse(gram + loading * identity_like(gram))
        useful = inner(link, for_rate)
    rate_scale = system.streams / (useful.mean(-1, keepdim=True) + 1e-30)

    power = abs2(echo).sum(-1).mean(-2) + 1e-12
    missing = floor_db[:, None] - decibels(power * system.tx_ports / system.streams)
    missing = missing.clamp(-LARGEST_ERROR_DB, LARGEST_ERROR_DB)
    prices = (prices + sizes.integral * missing).clamp(*PRICE_RANGE)
    weight = (prices + sizes.proportional * missing).exp() * system.streams / 8 / power
    for_gain = echo * weight[:, None, :, None]

    scale = (sizes.goal * system.streams / (rate_scale * useful + inner(echo, for_gain) + 1e-30))[..., None, None]
    rate_scale = rate_scale[..., None, None] * scale
    step = channel.mH @ (for_rate * rate_scale) + steering @ (for_gain * scale)
    goal = precoder * (1 - inner(precoder, step)[..., None, None] / system.streams) + step
    iterate = iterate.refit(goal)
    if not system.users:
        return iterate.turn(goal, sizes.phase, sizes.momentum).at_full_power(), prices
    f_bb, force = hold_links(iterate.analog, iterate.f_bb, channel, link, stiffness * rate_scale)
    iterate = iterate.with_baseband(f_bb)
    link = channel @ iterate.precoder
    iterate = iterate.turn(goal - channel.mH @ force, sizes.phase, sizes.momentum)
    f_bb = hold_links(iterate.analog, iterate.f_bb, channel, link, stiffness * rate_scale)[0]
    return iterate.with_baseband(f_bb).at_full_power(), prices


def _sum_rate_slope(link: Tensor, noise: float, weights: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient in the links h_u f_v, the useful part of its product with them, and each leak's curvature."""
    power, own = abs2(link), identity_like(link).real
    signal, rest = (power * own).sum(-1, keepdim=True), (power * (1 - own)).sum(-1, keepdim=True)
    rest = rest + noise + 1e-6 * signal
    reward = (1 if weights is None else weights[:, None]) / (signal + rest)
    stiffness = reward * signal / rest * (1 - own)
    return link * (reward * own - stiffness), (reward * signal).sum((-2, -1)), stiffness


def hold_links(
    analog: Complex[Tensor, "batch tx rf"],
    f_bb: Complex[Tensor, "batch subcarrier rf user"],
    channel: Complex[Tensor, "batch subcarrier user tx"],
    wanted: Complex[Tensor, "batch subcarrier user user"],
    stiffness: Float[Tensor, "... user user"],
) -> tuple[Complex[Tensor, "batch subcarrier rf user"], Complex[Tensor, "batch subcarrier user user"]]:
    """The F_BB that minimises ‖ΔF‖² + Σ stiffness_uv · |h_u f_v − wanted_uv|², and the force left on each link."""
    seen = channel @ analog[:, None]
    reach = fit_baseband(analog, channel.mH)
    springs = stiffness.mT[..., None]
    coupled = springs * (seen @ reach)[:, :, None]
    force = torch.linalg.solve_ex(
        coupled + identity_like(coupled), springs * (seen @ f_bb - wanted).mT[..., None]
    ).result
    return f_bb - reach @ force[..., 0].mT, force[..., 0].mT
