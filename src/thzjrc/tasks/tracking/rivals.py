"""Classical ways to follow a user, on one slot of pilots a frame."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from thzjrc.estimation.hedging import Hedge
from thzjrc.estimation.listening import Listening, mixed_beams
from thzjrc.estimation.prior import PriorGrid
from thzjrc.estimation.tracking import Tracker
from thzjrc.models.any_site import PursuitNetwork
from thzjrc.models.tracker import Following
from thzjrc.physics.linalg import abs2, complex_gaussian

SWEEP_MEMORY = 0.9


@dataclass(frozen=True)
class Snapshots:
    """A network for single snapshots. It saves up its slots, and hears them all in one frame.

    The earlier beams count by `memory` to the power of their age. With 0, the last ones are held.
    """

    network: PursuitNetwork
    memory: float

    @property
    def slots_at_once(self) -> int:
        return self.network.sounding.slots

    def follow(self, users: int) -> "_Averaging":
        return _Averaging(self, users)


class _Averaging:
    def __init__(self, method: Snapshots, users: int) -> None:
        network = method.network
        self.method = method
        self.frame = 0
        self.sounding = [Listening(network.system, phases.expand(users, -1, -1)) for phases in network.phases]
        self.slots = self.sounding
        self.past = torch.zeros(users, network.system.tx_ports, 0, dtype=torch.complex64)

    def step(self, pilots: list[Tensor]) -> Tensor:
        network = self.method.network
        if pilots:
            beams = network.beams(network.whitened(torch.stack(pilots, 1)))
            self.past = torch.cat([self.method.memory * self.past, beams], 2)
            self.beams = torch.linalg.svd(self.past, full_matrices=False).U[..., : beams.shape[2]]
        self.frame += 1
        self.slots = [] if self.frame % len(self.sounding) else self.sounding
        return self.beams


@dataclass(frozen=True)
class RefiningSweep:
    """Beam management as radios do it: most frames sweep on, and every other one looks around the last beams."""

    grid: PriorGrid

    def follow(self, users: int) -> "_Sweeping":
        return _Sweeping(self.grid, users)


class _Sweeping:
    """Each cell keeps a fading mean of the power that a beam at it would hear."""

    def __init__(self, grid: PriorGrid, users: int) -> None:
        self.grid = grid
        self.system = grid.aperture.system
        self.frame = 0
        self.beamwidth = 1 / torch.tensor(grid.aperture.shape)
        self.order = torch.from_numpy(np.random.default_rng(0).gumbel(size=len(grid.chances))) + grid.chances.log()
        self.sums, self.weights = torch.zeros(2, users, len(grid.chances))
        self._listen(self._swept(24).expand(users, -1, -1))

    def step(self, pilots: list[Tensor]) -> Tensor:
        grid = self.grid
        (listening,) = self.slots
        cells = grid.responses(listening.white_weights)
        left = listening.whiten(pilots[0]).nan_to_num(0, 0, 0)
        found = []
        energy = abs2(cells).sum(1)
        users = torch.arange(len(left))
        sums = SWEEP_MEMORY * self.sums
        self.weights = SWEEP_MEMORY * self.weights + energy.square()
        is_free = torch.ones_like(sums, dtype=torch.bool)
        for _ in range(self.system.streams):
            # Each beam's pilots are taken out before the next is sought, or its side lobes would win.
            match = (left[:, None].conj() @ cells)[:, 0].conj()
            noise = abs2(left).mean(1, keepdim=True).clamp_min(1)
            self.sums = torch.where(is_free, sums + abs2(match) - noise * energy, self.sums)
            cell = (self.sums / self.weights.sqrt().clamp_min(1e-6)).masked_fill(~is_free, -torch.inf).argmax(1)
            found.append(grid.frequencies[cell])
            is_free &= ((grid.frequencies - found[-1][:, None]).abs() > 0.9 * self.beamwidth).any(-1)
            left = left - cells[users, :, cell] * (match / energy.clamp_min(1e-9))[users, cell, None]
        self.frame += 1
        beams = torch.stack(found, 1)
        self._listen(beams if self.frame % 2 else self._swept(8).expand(len(left), -1, -1))
        return mixed_beams(grid.aperture, beams[:, :, None], torch.ones(*beams.shape[:2], 1) + 0j).mT

    def _swept(self, count: int) -> Tensor:
        """The next cells of a fixed order, in which likely ones come early."""
        cells = self.order.topk(count).indices
        self.order[cells] = -torch.inf
        return self.grid.frequencies[cells][None]

    def _listen(self, frequencies: Tensor) -> None:
        rng = np.random.default_rng(self.frame)
        shape = (self.system.rf_chains, frequencies.shape[1])
        around = frequencies[:, None] + torch.from_numpy(rng.normal(0, 0.4, (*shape, 2))).float() * self.beamwidth
        beams = mixed_beams(self.grid.aperture, around, complex_gaussian(rng, *shape).sgn())
        self.slots = [Listening.towards(self.system, beams)]


@dataclass(frozen=True)
class HedgedTracker:
    """The Bayesian tracker, with one fixed hedge for all cases."""

    tracker: Tracker
    hedge: Hedge

    def follow(self, users: int) -> Following:
        return Following(self.tracker, self.hedge, users)
