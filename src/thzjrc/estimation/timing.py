"""What a receiver does to each slot of pilots on a band: its gain, its timing and its phase."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.estimation.pursuit import Pursuit
from thzjrc.physics import Probes
from thzjrc.physics.linalg import complex_gaussian, unit_modulus

FINER = 16  # than the pursuit's grid of delays


def noise_amplitudes(
    pilots: Complex[Tensor, "batch slot subcarrier rf"], probes: Probes
) -> Float[Tensor, "batch slot"]:
    """A path is one mode of a slot's matrix, so the weaker half of its modes hold noise. It is at most all there is."""
    peak = pilots.abs().amax((2, 3), keepdim=True).clamp_min(1e-300)
    white = probes.whiten((pilots / peak).to(torch.complex64)).unflatten(1, (pilots.shape[2], pilots.shape[1], -1))
    powers = torch.linalg.svdvals(white.transpose(1, 2)).square()
    size = pilots.shape[2] * pilots.shape[3]
    noise = (_weaker_half(powers) / _weaker_half_of_noise(*pilots.shape[2:])).minimum(powers.sum(-1) / size)
    return noise.maximum(1e-6 * powers.sum(-1) / size).sqrt() * peak[..., 0, 0]


def slot_turns(
    pilots: Complex[Tensor, "batch slot subcarrier rf"], pursuit: Pursuit
) -> Complex[Tensor, "batch slot subcarrier"]:
    """The phasors that bring each slot into step with the paths that the first one shows."""
    first = Pursuit(pursuit.grid, replace(pursuit.probes, w=pursuit.probes.w[:1]))
    expected = pursuit.pilots_of(first(first.probes.whiten(pilots[:, :1])))
    products = (expected.conj() * pursuit.probes.whiten(pilots)).unflatten(1, (pilots.shape[2], pilots.shape[1], -1))
    count = FINER * len(pursuit.band.delays)
    undone = (-torch.arange(count)[:, None] / count * torch.from_numpy(pursuit.band.places)).exp()
    matches = products.sum(-1).mT @ undone.T
    best = matches.abs().argmax(-1, keepdim=True)
    return undone[best[..., 0]] * unit_modulus(matches.gather(-1, best)).conj()


def _weaker_half(powers: Tensor) -> Tensor:
    return powers[..., powers.shape[-1] // 2 :].sum(-1)


@cache
def _weaker_half_of_noise(rows: int, columns: int) -> float:
    draws = complex_gaussian(np.random.default_rng(0), 64, rows, columns)
    return float(_weaker_half(torch.linalg.svdvals(draws).square()).mean())
