"""Classical direction finding behind the analog combiner, and its Cramér–Rao bound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.nn import functional

from thzjrc.errors import require
from thzjrc.physics import RadarReceiver
from thzjrc.physics.linalg import abs2, identity_like

DirectionFinder = Callable[[Tensor, int], Tensor]
"""Echoes ``[batch, rf, snapshot]`` and the number of targets, to ``[batch, target, 2]`` by rising azimuth."""

MARGIN_DEG = 2.0  # searched past each end of the azimuths, so that a target at the edge is still a peak


@dataclass(frozen=True)
class SearchGrid:
    """Directions `step` degrees apart. Equal ends of `elevation` make it a search in azimuth alone."""

    azimuth: tuple[float, float] = (-50.0, 50.0)
    elevation: tuple[float, float] = (90.0, 90.0)
    step: float = 0.1

    def __post_init__(self) -> None:
        require(0.01 <= self.step <= 10, f"The search step of {self.step}° must lie between 0.01° and 10°.")

    @cached_property
    def directions(self) -> Tensor:
        """``[elevation, azimuth, 2]``."""
        azimuths = torch.arange(self.azimuth[0] - MARGIN_DEG, self.azimuth[1] + MARGIN_DEG + self.step / 2, self.step)
        elevations = torch.arange(self.elevation[0], self.elevation[1] + self.step / 2, self.step)
        return torch.stack(torch.meshgrid(azimuths, elevations, indexing="xy"), -1)

    def responses(self, receiver: RadarReceiver) -> Tensor:
        """Whitened and of unit norm, ``[rf, direction]``."""
        responses = torch.cat([receiver.response(block) for block in self.directions.flatten(0, 1).split(2048)], -1)
        return responses / torch.linalg.vector_norm(responses, dim=0)

    def peaks(self, spectrum: Tensor, count: int) -> Tensor:
        """The highest local maxima of ``[batch, direction]``, each refined in azimuth by a parabola."""
        rows, columns = self.directions.shape[:2]
        image = spectrum.unflatten(-1, (rows, columns))
        reach = (min(rows - 1, math.ceil(3 / self.step)), math.ceil(0.75 / self.step))
        highest = functional.max_pool2d(image, (1, 2 * reach[1] + 1), 1, (0, reach[1]))
        highest = functional.max_pool2d(highest, (2 * reach[0] + 1, 1), 1, (reach[0], 0))
        cells = torch.where(image == highest, image, -math.inf).flatten(1).topk(count).indices

        column = cells % columns
        inside = (column > 0) & (column < columns - 1)
        left, top, right = (spectrum.gather(-1, cells + shift * inside) for shift in (-1, 0, 1))
        shift = (0.5 * (right - left) / (2 * top - left - right).clamp_min(1e-20)).clamp(-0.5, 0.5)
        azimuth, elevation = self.directions.to(spectrum).flatten(0, 1)[cells].unbind(-1)
        return by_azimuth(torch.stack([azimuth + self.step * shift, elevation], -1))


class Music:
    """Peaks of 1 / ‖E_noiseᴴ b(Φ)‖², with b the whitened response."""

    def __init__(self, receiver: RadarReceiver, grid: SearchGrid = SearchGrid()) -> None:
        self.receiver, self.grid, self.responses = receiver, grid, grid.responses(receiver)

    def __call__(self, echoes: Tensor, count: int) -> Tensor:
        return self.grid.peaks(-noise_share(self.receiver.covariance(echoes), self.responses, count), count)


class MaximumLikelihood:
    """Maximise the power inside the span of K responses, by alternating projection from several starts.

    It does not need the echoes to be independent.
    """

    def __init__(self, receiver: RadarReceiver, grid: SearchGrid = SearchGrid(), starts: int = 12, sweeps: int = 4):
        self.receiver, self.grid, self.responses = receiver, grid, grid.responses(receiver)
        self.starts, self.sweeps = starts, sweeps

    def __call__(self, echoes: Tensor, count: int) -> Tensor:
        check_resolvable(count, echoes.shape[-2])
        powers, modes = torch.linalg.eigh(self.receiver.covariance(echoes))
        signal = (modes * (powers - powers[:, :1]).sqrt()[:, None])[:, None, :, -count:]
        first = self.grid.peaks(abs2(signal[:, 0].mH @ self.responses).sum(-2), self.starts)
        cells = torch.cdist(first.double(), self.grid.directions.flatten(0, 1).double()).argmin(-1, keepdim=True)
        for step in range(1, self.sweeps * count + 1):
            others = cells if step < count else cells[..., 1:]
            power = self._power_with(signal, others)
            cells = torch.cat([others, power.argmax(-1, keepdim=True)], -1)

        best = torch.arange(len(cells)), power.amax(-1).argmax(-1)
        cells, directions = cells[best][:, None], []
        for target in range(count):
            others = cells.roll(-target, -1)[..., 1:]
            directions.append(self.grid.peaks(self._power_with(signal, others)[:, 0], 1))
        return by_azimuth(torch.cat(directions, 1))

    def _power_with(self, signal: Tensor, others: Tensor) -> Tensor:
        """The signal power in the span of `others` and each grid direction, ``[batch, start, direction]``."""
        basis = torch.linalg.qr(self.responses.mT[others].mT).Q
        held = basis.mH @ signal
        added = abs2((signal - basis @ held).mH @ self.responses).sum(-2)
        outside = (1 - abs2(basis.mH @ self.responses).sum(-2)).clamp_min(1e-2)
        return abs2(held).sum((-2, -1))[..., None] + added / outside


def noise_share(covariance: Tensor, responses: Tensor, count: int) -> Tensor:
    """‖E_noiseᴴ b‖² for each response, the reciprocal of the MUSIC spectrum, ``[batch, direction]``."""
    check_resolvable(count, covariance.shape[-1])
    return abs2(torch.linalg.eigh(covariance).eigenvectors[..., :-count].mH @ responses).sum(-2)


def check_resolvable(count: int, rf_chains: int) -> None:
    require(1 <= count < rf_chains, f"{rf_chains} RF chains can find 1 to {rf_chains - 1} targets, not {count}.")


def by_azimuth(directions: Tensor) -> Tensor:
    return directions.take_along_dim(directions[..., :1].argsort(-2), -2)


def direction_errors(estimates: Tensor, targets: Tensor) -> Tensor:
    """Degrees between each target and the estimate paired with it at least total squared error, ``[batch, target]``."""
    distances = torch.linalg.vector_norm(targets[:, :, None] - estimates[:, None], dim=-1).cpu().numpy()
    return torch.from_numpy(np.stack([each[linear_sum_assignment(each**2)] for each in distances]))


def cramer_rao_bound(
    receiver: RadarReceiver, targets: Tensor, snr_db: float, snapshots: int, with_elevation: bool = False
) -> Tensor:
    """The least variance in degrees² for independent Gaussian echoes of equal power, ``[batch, target, angle]``.

    The stochastic bound, 1/(2T) · [Re (DᴴΠ⊥D) ⊙ (P Bᴴ R⁻¹ B P)ᵀ]⁻¹, with the echoes' covariance P and the
    noise power unknown. Elevation has no finite bound in the array's own plane.
    """
    targets, power, angles, step = targets.double(), 10 ** (snr_db / 10), 1 + with_elevation, 1e-4
    responses = receiver.response(targets)
    nudges = step * torch.eye(2, dtype=torch.float64)[:angles]
    slopes = torch.cat([receiver.response(targets + n) - receiver.response(targets - n) for n in nudges], -1) / step / 2
    covariance = power * responses @ responses.mH
    outside = slopes - responses @ torch.linalg.lstsq(responses, slopes).solution
    coupling = power**2 * responses.mH @ torch.linalg.solve(covariance + identity_like(covariance), responses)
    information = 2 * snapshots * ((outside.mH @ outside) * coupling.mT.tile(angles, angles)).real
    return torch.linalg.inv(information).diagonal(dim1=-2, dim2=-1).unflatten(-1, (angles, -1)).mT
