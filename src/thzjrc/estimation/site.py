"""What the training positions tell of a site, in a form small enough to keep in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor
from tqdm import tqdm

from thzjrc.errors import require
from thzjrc.physics import Paths, System, covariance_factor, dense_channel, steering
from thzjrc.physics.arrays import phasor
from thzjrc.physics.linalg import abs2, energy, triangular_factor
from thzjrc.physics.modes import channel_modes

MOST_PORTS = 4096  # the basis needs the eigenvectors of a matrix this wide
MOST_PATHS = 12  # a richer channel is kept as this many of its modes
BASIS_POSITIONS = 4096
BASIS_SHARE = 0.995
MOST_MODES = 512
BLOCK = 256


class Factors(NamedTuple):
    """H = receive · transmit at unit mean power, on the middle subcarrier, with a row of `transmit` for each path.

    The first row of `receive` is the receiver's first port, which sends the pilots. The others keep only HᴴH.
    """

    receive: Complex[Tensor, "position row path"]
    transmit: Complex[Tensor, "position path tx"]

    @staticmethod
    def of_paths(system: System, paths: Paths) -> "Factors":
        if paths.gain.shape[-1] > MOST_PATHS:
            return Factors.of_matrix(dense_channel(system, paths))
        middle = system.subcarriers // 2
        receive = steering(system, paths.arrival, "rx", wideband=True)[:, middle]
        return _compact(receive, covariance_factor(system, paths)[:, middle])

    @staticmethod
    def of_matrix(channel: Complex[Tensor, "position subcarrier rx tx"]) -> "Factors":
        """Modes stand in for paths."""
        channel = channel[:, channel.shape[1] // 2]
        values, vectors = channel_modes(channel, min(MOST_PATHS, channel.shape[1]))
        receive = channel @ vectors * torch.where(values > 0, 1 / values, 0)[:, None]
        return _compact(receive, (vectors * values[:, None]).mH)


def _compact(receive: Tensor, transmit: Tensor) -> Factors:
    entries = receive.shape[1] * transmit.shape[2]
    receive = torch.cat([receive[:, :1], triangular_factor(receive[:, 1:])], 1)
    transmit = transmit / transmit.abs().amax((1, 2), keepdim=True).clamp_min(1e-37)
    return Factors(receive, transmit * (entries / energy(receive @ transmit).clamp_min(1e-20)).sqrt()[:, None, None])


@dataclass(frozen=True)
class Site:
    """`Factors` of many positions, with `transmit` in the few directions that the site uses.

    Attributes:
        basis: orthonormal, the most used direction first.
        usage: each direction's share of the paths.
    """

    system: System
    basis: Complex[Tensor, "tx mode"]
    usage: Float[Tensor, "mode"]
    receive: Complex[Tensor, "position row path"]
    transmit: Complex[Tensor, "position path mode"]

    @staticmethod
    def survey(system: System, read: Callable[[np.ndarray], Factors], count: int, modes: int | None = None) -> "Site":
        """From `count` positions, which `read` gives by rising number. By default `modes` hold 99.5% of the paths."""
        require(
            system.tx_ports <= MOST_PORTS,
            f"Designs from pilots are for arrays of up to {MOST_PORTS:,} ports. Lower system.tx.",
        )
        require(not system.users, "Designs from pilots are for one receiver. Leave out system.users and the user axis.")
        gram = torch.zeros(system.tx_ports, system.tx_ports, dtype=torch.complex64)
        for block in _blocks(np.linspace(0, count - 1, min(count, BASIS_POSITIONS)).astype(int)):
            rows = read(block).transmit.flatten(0, 1)
            power = abs2(rows).sum(-1)
            # The rate counts a weak path nearly as much as a strong one, so the basis must not overlook it.
            rows = rows[power > 0] * power[power > 0, None] ** -0.25
            gram += rows.mH @ rows
        usage, vectors = (each.flip(-1) for each in torch.linalg.eigh(gram))
        usage = usage.clamp_min(0) / usage.sum()
        enough = 32 * math.ceil((int((usage.cumsum(0) < BASIS_SHARE).sum()) + 1) / 32)
        basis = vectors[:, : modes or min(enough, MOST_MODES)].contiguous()

        first = read(np.arange(1))
        receive = first.receive.new_empty(count, *first.receive.shape[1:])
        transmit = first.transmit.new_empty(count, first.transmit.shape[1], basis.shape[1])
        for block in tqdm(_blocks(np.arange(count)), "reading the site", unit="block", delay=2, leave=False):
            factors = read(block)
            receive[block], transmit[block] = factors.receive, factors.transmit @ basis
        return Site(system, basis, usage[: basis.shape[1]], receive, transmit)

    def __len__(self) -> int:
        return len(self.transmit)

    def draw(self, positions: Int[np.ndarray, "batch"], rng: np.random.Generator) -> Complex[Tensor, "batch row mode"]:
        """Their channels with a new phase on every path, which is what a millimetre's move does."""
        turns = phasor(
            torch.from_numpy(rng.uniform(0, 2 * math.pi, (len(positions), 1, self.receive.shape[2]))).float()
        )
        receive, transmit = self.receive[positions], self.transmit[positions]
        channel = (receive * turns) @ transmit
        entries = self.system.rx_ports * self.system.tx_ports
        return channel * (entries / energy(channel).clamp_min(0.05 * entries)).sqrt()[:, None, None]

    def pilot_paths(self, positions: slice | Int[np.ndarray, "position"]) -> Complex[Tensor, "position mode path"]:
        """Each path's part of h, the channel that the pilots pass."""
        return (self.receive[positions, 0, :, None] * self.transmit[positions]).mH

    @cached_property
    def pilot_spread(self) -> Complex[Tensor, "tx mode"]:
        """A factor of the covariance of h over the site, strongest direction first."""
        paths = self.pilot_paths(slice(None, None, 1 + len(self) // BASIS_POSITIONS))
        wide = paths.transpose(0, 1).flatten(1)
        powers, vectors = torch.linalg.eigh(wide @ wide.mH / len(paths))
        return self.basis @ (vectors * powers.clamp_min(0).sqrt()).flip(-1)


def _blocks(numbers: np.ndarray) -> list[np.ndarray]:
    return np.array_split(numbers, -(-len(numbers) // BLOCK))
