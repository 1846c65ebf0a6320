"""Simultaneous orthogonal matching pursuit (Tropp, Gilbert and Strauss, 2006): the usual method on many subcarriers.

The subcarriers share their directions, but each has gains of its own, so it knows nothing of delays.
"""

import torch
from jaxtyping import Complex, Int
from torch import Tensor

from thzjrc.estimation.pilots import beams_as_channel
from thzjrc.estimation.prior import PriorGrid
from thzjrc.physics import Probes
from thzjrc.physics.linalg import abs2, energy, orthonormal_rows


def somp(
    heard: Complex[Tensor, "subcarrier output"], atoms: Complex[Tensor, "subcarrier output atom"], count: int
) -> tuple[Int[Tensor, "{count}"], Complex[Tensor, "subcarrier {count}"]]:
    """The atoms in the order that they were chosen, and their gains."""
    lengths, rest = abs2(atoms).sum(1), heard[..., None]
    chosen: list[int] = []
    for _ in range(count):
        matches = (abs2(rest.mH @ atoms)[:, 0] / lengths).sum(0)
        matches[chosen] = -1
        chosen.append(int(matches.argmax()))
        gains = torch.linalg.lstsq(atoms[..., chosen], heard[..., None]).solution
        rest = heard[..., None] - atoms[..., chosen] @ gains
    return torch.tensor(chosen), gains[..., 0]


class SimultaneousPursuit:
    """One beam for each stream, from the cells of the prior's `grid`. Atoms and beams follow the squint."""

    knows_site = False

    def __init__(self, grid: PriorGrid, probes: Probes) -> None:
        self.grid, self.probes, system = grid, probes, grid.aperture.system
        self.ratios = torch.tensor(system.frequencies_ghz) / system.carrier_ghz
        weights = probes.measurement.white.weights
        self.atoms = torch.stack([grid.responses(weights, float(self.ratios[m])) for m in probes.subcarriers])

    def __call__(self, pilots: Complex[Tensor, "batch slot subcarrier rf"]) -> Complex[Tensor, "batch band row tx"]:
        aperture = self.grid.aperture
        white = self.probes.whiten(pilots).unflatten(1, self.atoms.shape[:2])
        cells = torch.stack([somp(each, self.atoms, aperture.system.streams)[0] for each in white])
        frequencies = self.grid.frequencies[cells][:, None] * self.ratios[:, None, None]
        slow, fast = (aperture.line(frequencies[..., axis], axis) for axis in (0, 1))
        beams = (slow[..., None] * fast[..., None, :]).flatten(-2)
        return beams_as_channel(orthonormal_rows(beams, 1e-5 * energy(beams)[..., None, None]).mT, aperture.system)
