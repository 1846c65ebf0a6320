"""How likely pilots are, given a site's paths and an array's errors, when nobody knows where their sender stood."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from thzjrc.physics import Paths, Probes, Sounding, System
from thzjrc.physics.arrays import directions_of, phasor, port_positions, rotation, steering, unit_vectors
from thzjrc.physics.channel import path_weights
from thzjrc.physics.linalg import abs2, complex_gaussian, identity_like
from thzjrc.physics.wiring import chain_ports

PATHS = 4  # of each position, the strongest
PATHS_IN_A_PROBE = 1024
JITTER_RAD = 0.9


@dataclass(frozen=True)
class SitePaths:
    """Each position's strongest paths: where they leave the array, and their amplitudes at unit total power."""

    units: Float[Tensor, "position path 3"]
    amplitudes: Float[Tensor, "position path"]

    @staticmethod
    def of(system: System, paths: Paths) -> "SitePaths":
        weights = path_weights(system, paths)[:, system.subcarriers // 2].abs()
        weights = weights / weights.amax(1, keepdim=True)
        # With as many paths as RF chains, any pilot would fit any position.
        amplitudes, strongest = weights.topk(max(1, min(PATHS, weights.shape[1], system.rf_chains // 2)))
        units = unit_vectors(paths.departure).take_along_dim(strongest[..., None], 1)
        return SitePaths(units, amplitudes / torch.linalg.vector_norm(weights, dim=1, keepdim=True))

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, positions: object) -> "SitePaths":
        return SitePaths(self.units[positions], self.amplitudes[positions])  # type: ignore[index]

    def thinned(self, most: int) -> "SitePaths":
        return self[torch.linspace(0, len(self) - 1, min(most, len(self))).round().long()]

    def directions(self, count: int, rng: np.random.Generator) -> Float[Tensor, "{count} 2"]:
        """Drawn in proportion to the paths' amplitudes."""
        weights = self.amplitudes.flatten().double().numpy()
        return directions_of(self.units.flatten(0, 1)[rng.choice(len(weights), count, p=weights / weights.sum())])

    def scattered_probes(self, system: System, settings: int, rng: np.random.Generator) -> Probes:
        """Each chain takes the phases of a random mixture of the site's paths, with some jitter.

        Without the jitter, probes and paths are both smooth over the array, and hide how a port differs from the next.
        """
        phases = []
        for _ in range(settings):
            vectors = steering(system, self.directions(PATHS_IN_A_PROBE, rng))
            draws = (vectors @ complex_gaussian(rng, vectors.shape[1], system.rf_chains)).mT
            phases.append(draws.gather(1, chain_ports(system)).angle())
            phases[-1] += torch.from_numpy(rng.normal(0, JITTER_RAD, phases[-1].shape)).float()
        return Probes.from_phases(system, torch.stack(phases), Sounding().snr_db)


class Listener:
    """One setting of the probes, on an array whose errors are given. Each chain reads only the rows that it feeds."""

    def __init__(self, system: System, setting: Complex[Tensor, "tx rf"]) -> None:
        positions = -2 * math.pi * port_positions(system).float()
        self.slow, self.fast = positions[:, 0], positions[0] - positions[0, 0]
        self.measurement = Probes(setting[None]).measurement
        fed = (setting != 0).T.unflatten(1, positions.shape[:2]).any(-1).int()
        count = int((len(self.slow) - fed.flip(1).argmax(1) - fed.argmax(1)).max())
        self.rows = fed.argmax(1).clamp_max(len(self.slow) - count)[:, None] + torch.arange(count)
        self.weights = setting.mH.unflatten(1, positions.shape[:2]).take_along_dim(self.rows[..., None], 1)

    def responses(
        self, site: SitePaths, port_gain: Complex[Tensor, "tx"], orientation: Float[Tensor, "3"]
    ) -> Complex[Tensor, "position rf path"]:
        """Each path's whitened pilots, before the chains' gains."""
        units = site.units.flatten(0, 1) @ rotation(orientation)
        weights = self.weights * port_gain.conj().unflatten(0, (len(self.slow), -1))[self.rows]
        along_rows = (weights.flatten(0, 1) @ phasor(self.fast @ units.T)).unflatten(0, self.rows.shape)
        heard = (along_rows * phasor(self.slow @ units.T)[self.rows]).sum(1) * site.amplitudes.flatten()
        return self.measurement.whiten(heard).unflatten(1, site.amplitudes.shape).transpose(0, 1)

    def whitened(
        self, pilots: Complex[Tensor, "sample rf"], chain_gain: Complex[Tensor, "rf"]
    ) -> Complex[Tensor, "sample rf"]:
        return self.measurement.whiten((pilots / chain_gain.conj()).mT).mT


def log_likelihoods(
    responses: Complex[Tensor, "position rf path"],
    white: Complex[Tensor, "sample rf"],
    noise: Float[Tensor, ""],
    mismatch: Float[Tensor, ""],
) -> Float[Tensor, "sample position"]:
    """Of each pilot from each position, over that of noise alone, whatever its level and its paths' phases.

    The pilots' direction follows the angular Gaussian law (Tyler, 1987) of BBᴴ + s·I. In s, `noise` is 1/SNR on a
    port, and `mismatch` the share of the signal that the position's paths do not explain.
    """
    chains, paths = responses.shape[1:]
    floor = noise + mismatch * abs2(responses).sum((1, 2)) / chains
    gram = responses.mH @ responses
    triangle = torch.linalg.cholesky(gram + (floor[:, None, None] + 1e-5 * gram[:, :1, :1].real) * identity_like(gram))
    basis = torch.linalg.solve_triangular(triangle, responses.mH, upper=False)
    along = abs2(white @ basis.flatten(0, 1).T).unflatten(1, (-1, paths)).sum(-1)
    left = (1 - along / abs2(white).sum(1, keepdim=True)).clamp_min(1e-6)
    spread = 2 * triangle.diagonal(dim1=1, dim2=2).real.log().sum(1) - paths * floor.log()
    return -spread - chains * left.log()


def likeliest(scores: Float[Tensor, "sample position"], each: int) -> Int[Tensor, "position_kept"]:
    """The positions that are among the `each` likeliest of any pilot."""
    return scores.topk(min(each, scores.shape[1])).indices.unique()
