"""Classical direction finding behind the analog combiner."""

import math
from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from thzjrc.errors import require
from thzjrc.estimation.grid import SearchGrid, by_azimuth
from thzjrc.estimation.likelihood import Likelihood
from thzjrc.physics import RadarReceiver
from thzjrc.physics.linalg import abs2

DirectionFinder = Callable[[Tensor, Any], Tensor]
"""Echoes ``[batch, rf, snapshot]`` and the number of targets, to ``[batch, target, 2]`` by rising azimuth.

With None for the number, the finder decides it, and pads with NaN.
"""

SEARCH_ENTRIES = 2**20  # scenes × directions that are searched at once


class Music:
    """Schmidt's MUSIC: peaks of 1 / ‖E_noiseᴴ b(Φ)‖², with b the whitened response. It counts by `mdl_count`.

    With `refine`, the peaks are then moved off the grid by maximum likelihood.
    """

    def __init__(self, receiver: RadarReceiver, grid: SearchGrid = SearchGrid(), refine: bool = False) -> None:
        self.receiver, self.grid, self.responses = receiver, grid, grid.responses(receiver)
        self.likelihood, self.refine = Likelihood(receiver, grid), refine

    def __call__(
        self, echoes: Complex[Tensor, "batch rf snapshot"], count: int | None = None
    ) -> Float[Tensor, "batch target 2"]:
        parts = self.receiver.covariance(echoes).split(max(1, SEARCH_ENTRIES // self.responses.shape[1]))
        if count is not None:
            return torch.cat([self._find(part, count) for part in parts])
        most = self.likelihood.most_targets
        found = [torch.full((len(part), most, 2), math.nan) for part in parts]
        for part, rows in zip(parts, found, strict=True):
            counts = mdl_count(part, echoes.shape[-1]).clamp_max(most)
            for each in counts[counts > 0].unique().tolist():
                rows[counts == each, :each] = self._find(part[counts == each], each)
        return torch.cat(found)

    def _find(self, covariance: Tensor, count: int) -> Tensor:
        peaks = self.grid.peaks(-noise_share(covariance, self.responses, count), count)
        return by_azimuth(self.likelihood.refine(covariance, peaks)) if self.refine else peaks


class MaximumLikelihood:
    """Maximise the power inside the span of K responses, by Ziskind and Wax's alternating projection.

    It does not need the echoes to be independent. It starts from several places, ends off the grid with `refine`,
    and counts by the test of `Likelihood.select`.
    """

    def __init__(
        self,
        receiver: RadarReceiver,
        grid: SearchGrid = SearchGrid(),
        starts: int = 12,
        sweeps: int = 4,
        refine: bool = False,
    ):
        self.receiver, self.grid, self.responses = receiver, grid, grid.responses(receiver)
        self.starts, self.sweeps, self.refine, self.likelihood = starts, sweeps, refine, Likelihood(receiver, grid)

    def __call__(
        self, echoes: Complex[Tensor, "batch rf snapshot"], count: int | None = None
    ) -> Float[Tensor, "batch target 2"]:
        searched = self.likelihood.most_targets if count is None else count
        check_resolvable(searched, echoes.shape[-2])
        covariance = self.receiver.covariance(echoes)
        parts = covariance.split(max(1, SEARCH_ENTRIES // self.starts // self.responses.shape[1]))
        found = torch.cat([self._search(part, searched) for part in parts])
        if count is None or self.refine:
            return self.likelihood.select(covariance, echoes.shape[-1], found, count)
        return found

    def _search(self, covariance: Tensor, count: int) -> Tensor:
        powers, modes = torch.linalg.eigh(covariance)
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


def noise_share(
    covariance: Complex[Tensor, "batch rf rf"], responses: Complex[Tensor, "rf direction"], count: int
) -> Float[Tensor, "batch direction"]:
    """‖E_noiseᴴ b‖² for each response, the reciprocal of the MUSIC spectrum."""
    check_resolvable(count, covariance.shape[-1])
    return abs2(torch.linalg.eigh(covariance).eigenvectors[..., :-count].mH @ responses).sum(-2)


def mdl_count(covariance: Complex[Tensor, "batch rf rf"], snapshots: int) -> Int[Tensor, "batch"]:
    """The number of targets by minimum description length (Wax and Kailath, 1985)."""
    rank = min(covariance.shape[-1], snapshots)
    powers = torch.linalg.eigvalsh(covariance).double()[:, -rank:]
    powers = powers.clamp_min(1e-6 * powers[:, -1:] + 1e-300)
    noisy = torch.arange(1, rank + 1)
    unevenness = noisy * (powers.cumsum(1) / noisy).log() - powers.log().cumsum(1)
    counts, looks = rank - noisy, max(covariance.shape[-1], snapshots)
    return counts[(looks * unevenness + counts * (2 * rank - counts) * math.log(looks) / 2).argmin(1)]


def check_resolvable(count: int, rf_chains: int) -> None:
    require(
        1 <= count < rf_chains,
        f"{rf_chains} RF chains can find 1 to {rf_chains - 1} targets, not {count}. Change the count, or add chains.",
    )
