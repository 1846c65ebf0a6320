"""A ray tracer's paths, which hold for any array: H = Σ a_l · r(arrival_l) · t(departure_l)ᵀ."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.errors import UserError
from thzjrc.physics.arrays import centre_phase, phasor
from thzjrc.physics.channel import Paths, compact_channel
from thzjrc.physics.linalg import energy
from thzjrc.physics.propagation import LIGHT_M_PER_NS, Propagation, path_loss_db
from thzjrc.physics.room import line_directions
from thzjrc.physics.sites import TracedSites
from thzjrc.physics.system import System

MOST_BLOCKED_DRAWS = 200


@dataclass(frozen=True)
class Rays:
    """Directions in degrees, each pointing away from its own array. An unused slot has amplitude zero.

    As in Sionna, r[n] and t[n] are exp(+j·2π/λ · κ_n·Ω) with κ_n measured from the array's centre, and subcarrier m
    turns a path by exp(−j·2π·(f_m − f_c)·τ). `position` is the receiver's in metres, or NaN where it is unknown.
    """

    departure: Float[Tensor, "*batch path 2"]
    arrival: Float[Tensor, "*batch path 2"]
    amplitude: Complex[Tensor, "*batch path"]
    delay_ns: Float[Tensor, "*batch path"]
    position: Float[Tensor, "*batch 3"]

    def __len__(self) -> int:
        return len(self.amplitude)

    def __getitem__(self, rows: Any) -> "Rays":
        return Rays(**{name: values[rows] for name, values in vars(self).items()})

    @staticmethod
    def joined(parts: "list[Rays]") -> "Rays":
        return Rays(**{name: torch.cat([getattr(part, name) for part in parts]) for name in vars(parts[0])})

    def on(self, system: System) -> Paths:
        """The same channel in the paper's terms, for these arrays and subcarriers."""
        # The paper's receive vector has the opposite sign, which is that of the opposite direction.
        arrival = torch.stack([self.arrival[..., 0] + 180, 180 - self.arrival[..., 1]], -1)
        offsets_ghz = torch.tensor(system.frequencies_ghz, dtype=torch.float64)[:, None] - system.carrier_ghz
        turn = phasor(-2 * math.pi * offsets_ghz * self.delay_ns[..., None, :])
        to_centres = centre_phase(system, self.departure, "tx") * centre_phase(system, arrival, "rx").conj()
        gain = self.amplitude[..., None, :] * turn * to_centres * math.sqrt(self.amplitude.shape[-1])
        return Paths(self.departure, arrival, gain.to(torch.complex64))

    def level(self, system: System) -> Float[Tensor, "*batch"]:
        """The root of each channel's mean power. Users of one sample count as channels of their own."""
        link, peak = system.one_link, self.amplitude.abs().amax(-1).double()
        channel = compact_channel(link, self.divided_by(peak).on(link))
        return peak * (energy(channel).mean(-1) / (link.rx_ports * link.tx_ports)).sqrt()

    def at_unit_power(self, system: System, user_power: str) -> "Rays":
        """With several users on the last batch axis, `relative` scales them together and `equal` each alone."""
        level = self.level(system)
        if system.users and user_power == "relative":
            level = level.square().mean(-1, keepdim=True).sqrt().expand_as(level)
        return self.divided_by(level)

    def divided_by(self, level: Float[Tensor, "*batch"]) -> "Rays":
        amplitude = self.amplitude / torch.where(level > 0, level, 1)[..., None]
        return replace(self, amplitude=amplitude.to(torch.complex64))


def sample_rays(propagation: Propagation, carrier_ghz: float, rngs: Iterable[np.random.Generator]) -> Rays:
    """One receiver for each generator, in `propagation.room` or on a site of its own."""
    if propagation.sites:
        return traced_rays(propagation, carrier_ghz, propagation.sites.trace(rngs))
    drawn = [_one_receiver(propagation, carrier_ghz, rng) for rng in rngs]
    return _as_rays([np.stack(each) for each in zip(*drawn, strict=True)])


def traced_rays(propagation: Propagation, carrier_ghz: float, traced: TracedSites) -> Rays:
    """The strongest of the paths that `RandomSites` traced."""
    leaving, arriving, walls, places = traced
    open_first = np.argsort(walls == 0, 1, kind="stable")[:, : max(1, (walls != 0).sum(1).max())]
    lines = (np.take_along_axis(each, open_first[..., None], 1) for each in (leaving, arriving))
    return _as_rays([*_strongest(propagation, carrier_ghz, *lines, np.take_along_axis(walls, open_first, 1)), places])


def _as_rays(columns: list[np.ndarray]) -> Rays:
    departure, arrival, amplitude, delay_ns, position = map(torch.from_numpy, columns)
    return Rays(departure.float(), arrival.float(), amplitude.to(torch.complex64), delay_ns, position.float())


def _one_receiver(propagation: Propagation, carrier_ghz: float, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A position that no path reaches is drawn again."""
    room = propagation.room
    assert room is not None
    for _ in range(MOST_BLOCKED_DRAWS):
        position = rng.uniform(*room.receivers)
        leaving, arriving, walls = room.trace(position)
        if len(walls):
            break
    else:
        raise UserError("No path reaches propagation.room.receivers. Move the blockers or the transmitter.")
    return (
        *(each[0] for each in _strongest(propagation, carrier_ghz, leaving[None], arriving[None], walls[None])),
        position,
    )


def _strongest(propagation: Propagation, carrier_ghz: float, *traced: np.ndarray) -> list[np.ndarray]:
    """From a tracer's lines and factors for each receiver to `propagation.paths` slots, with zeros in the unused."""
    leaving, arriving, walls = traced
    delay_ns = np.linalg.norm(leaving, axis=-1) / LIGHT_M_PER_NS
    loss_db = path_loss_db(propagation, carrier_ghz, delay_ns - propagation.distance_m / LIGHT_M_PER_NS)
    amplitude = walls * 10 ** (-loss_db / 20) * np.exp(-2j * np.pi * carrier_ghz * delay_ns)
    rows = np.arange(len(walls))[:, None]
    strongest = np.argsort(-np.abs(amplitude), kind="stable")[:, : propagation.paths]
    slots = []
    for values in (line_directions(leaving), line_directions(arriving), amplitude, delay_ns):
        kept = values[rows, strongest]
        kept[walls[rows, strongest] == 0] = 0
        slots.append(np.zeros((len(walls), propagation.paths, *values.shape[2:]), values.dtype))
        slots[-1][:, : kept.shape[1]] = kept
    return slots
