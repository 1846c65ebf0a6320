"""Where paths tend to leave an array on any site, and the probes that suit that."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.effort import FULL
from thzjrc.errors import require
from thzjrc.physics import Paths, Probes, System
from thzjrc.physics.arrays import directions_of, phasor, port_positions, rotation, unit_vectors
from thzjrc.physics.channel import path_weights
from thzjrc.physics.linalg import abs2, complex_gaussian
from thzjrc.physics.wiring import chain_ports

OVERSAMPLING = 2
KEPT_SHARE = 0.995  # of the prior, that the grid's rows and columns must hold


@dataclass(frozen=True)
class Aperture:
    """A grid of ports. A path's *frequencies* are the turns of its phase from port to port, along the two axes."""

    system: System

    def __post_init__(self) -> None:
        require(
            self.system.array == "gosa",
            "Without a known site, the search for paths needs a grid of ports. Use system.array=gosa.",
        )

    @cached_property
    def shape(self) -> tuple[int, int]:
        slow, fast = port_positions(self.system).shape[:2]
        return slow, fast

    @cached_property
    def cells(self) -> tuple[int, int]:
        slow, fast = (math.ceil(OVERSAMPLING * count) if count > 1 else 1 for count in self.shape)
        return slow, fast

    def places(self, axis: int) -> Float[Tensor, "port"]:
        """−2π times each port's distance from the centre, in ports."""
        return -2 * math.pi * (torch.arange(self.shape[axis]) - (self.shape[axis] - 1) / 2)

    def line(self, frequencies: Float[Tensor, "*batch"], axis: int) -> Complex[Tensor, "*batch port"]:
        """The steering vector's factor along one axis, at unit norm."""
        return phasor(frequencies[..., None] * self.places(axis).to(frequencies)) / math.sqrt(self.shape[axis])

    def frequencies(self, directions: Float[Tensor, "*batch 2"]) -> Float[Tensor, "*batch 2"]:
        positions = port_positions(self.system).float()
        steps = torch.stack([positions[min(1, self.shape[0] - 1), 0], positions[0, min(1, self.shape[1] - 1)]])
        turned = unit_vectors(directions) @ rotation(torch.tensor(self.system.orientation, dtype=torch.float32))
        return turned @ (steps - positions[0, 0]).T

    def directions(self, frequencies: Float[Tensor, "*batch 2"]) -> Float[Tensor, "*batch 2"]:
        """Those in front of the array that have these frequencies."""
        axes = self.frequencies(directions_of(torch.eye(3)))
        along = frequencies @ torch.linalg.pinv(axes)
        across = next(axis for axis, name in enumerate("xyz") if name not in self.system.plane)
        normal = rotation(torch.tensor(self.system.orientation))[:, across]
        return directions_of(along + normal * (1 - along.square().sum(-1, keepdim=True)).clamp_min(0).sqrt())

    def prior(self, paths: Paths) -> Float[Tensor, "slow fast"]:
        """How the amplitude of these paths spreads over the cells."""
        weights = path_weights(self.system.narrowband, paths)[:, paths.gain.shape[1] // 2].abs()
        shares = (weights / weights.amax(1, keepdim=True)).flatten().numpy()
        points = ((self.frequencies(paths.departure).flatten(0, 1) + 0.5) % 1).numpy()
        counts = np.histogramdd(points, self.cells, [(0, 1), (0, 1)], weights=shares)[0]
        smooth = scipy.ndimage.gaussian_filter(counts, 1.0, mode="wrap")
        return torch.from_numpy(smooth / smooth.sum()).float()


class PriorGrid:
    """The rows and columns of a `prior` that hold nearly all of it."""

    def __init__(self, aperture: Aperture, prior: Float[Tensor, "slow fast"]) -> None:
        kept = []
        for marginal in (prior.sum(1), prior.sum(0)):
            shares, order = marginal.sort(descending=True)
            kept.append(order[shares.cumsum(0) - shares < KEPT_SHARE].sort().values)
        axes = [(cells + 0.5) / count - 0.5 for cells, count in zip(kept, aperture.cells, strict=True)]
        self.aperture, self.frequencies = aperture, torch.cartesian_prod(*axes)
        self.axes = axes
        self.slow, self.fast = (aperture.line(each, axis) for axis, each in enumerate(axes))
        self.chances = prior[kept[0]][:, kept[1]].flatten() + 1e-3 / len(self.frequencies)

    def responses(self, weights: Complex[Tensor, "*output tx"], ratio: float = 1.0) -> Complex[Tensor, "*output cell"]:
        """`ratio` is the subcarrier's frequency over the carrier."""
        slow, fast = self.slow, self.fast
        if ratio != 1:
            slow, fast = (self.aperture.line(ratio * each, axis) for axis, each in enumerate(self.axes))
        return (slow @ weights.unflatten(-1, self.aperture.shape) @ fast.T).flatten(-2)

    def draws(self, count: int, rng: np.random.Generator) -> Complex[Tensor, "{count} tx"]:
        """Channels with the prior's covariance."""
        gains = complex_gaussian(rng, count, len(self.chances)) * self.chances.sqrt()
        return (self.slow.T @ (gains.unflatten(-1, (len(self.slow), -1)) @ self.fast)).flatten(-2)


def prior_probes(
    grid: PriorGrid, slots: int, snr_db: float = 0.0, steps: int = FULL.probe_steps, wideband: bool = False
) -> Probes:
    """Draws from the prior, then turned until a faint path of the prior is told from the others most often.

    On a band, a path must also be told from noise at every other delay, so one that is just heard is stronger.
    """
    steps *= 15 if wideband else 1
    system, rng = grid.aperture.system, np.random.default_rng(0)
    ports = chain_ports(system).repeat(slots, 1)
    phases = grid.draws(len(ports), rng).gather(1, ports).angle().unflatten(0, (slots, -1)).requires_grad_()
    optimizer, chances = torch.optim.Adam([phases], 0.15), grid.chances.double().numpy()
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    power = (16 if wideband else 4) * system.tx_ports / len(ports)  # a path that is only just heard
    for _ in range(steps):
        with torch.enable_grad():
            responses = grid.responses(Probes.from_phases(system, phases, snr_db).measurement.white.weights)
            cells = torch.from_numpy(rng.choice(len(chances), 256, p=chances / chances.sum()))
            white = responses.T[cells] * complex_gaussian(rng, 256, 1) * power**0.5 + complex_gaussian(
                rng, 256, len(ports)
            )
            heard = abs2(responses).sum(0) + 1 / power
            evidence = abs2(white @ responses.conj()) / heard - heard.log() + grid.chances.log()
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(evidence, cells).backward()
        optimizer.step()
        schedule.step()
    return Probes.from_phases(system, phases.detach(), snr_db)
