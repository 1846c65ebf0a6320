"""A real receiver's gain, carrier offset and timing, estimated from its pilots, and how well the pilots then fit."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.estimation.prior import PriorGrid
from thzjrc.estimation.pursuit import Pursuit
from thzjrc.physics import Probes
from thzjrc.physics.arrays import phasor
from thzjrc.physics.linalg import abs2, complex_gaussian, unit_modulus

PATH_SNR = 30.0  # of the one path that the evidence assumes, over all the pilots
OFFSETS = torch.deg2rad(torch.arange(0.0, 360.0, 5.0))  # radians a slot
NO_OFFSET_CHANCE = 0.9
USUAL_NOISE = (0.75, 2.0)  # an estimate in this range is taken for unit noise
OWN_NOISE = (0.3, 10.0)  # beyond these multiples of the log's noise, a user has a gain of their own
NUMBERS_PER_PATH = 3.5  # complex ones, that a path which was searched for takes out of the noise
TILTS_DEG = (-45, -35, -28, -22, -17, -13, -10, 14, 18, 23, 30, 40)  # less is usual between sites
BLOCK = 32

White = Complex[Tensor, "user slot rf"]
FINER = 16  # than the pursuit's grid of delays


@dataclass(frozen=True)
class Receiver:
    """What turns each user's pilots into those of a receiver with unit noise and no carrier offset."""

    gain: Float[Tensor, "user"]
    offset_rad: Float[Tensor, "user"]

    def correction(self, slots: int) -> Complex[Tensor, "user slot 1"]:
        turns = phasor(-self.offset_rad[:, None] * torch.arange(slots))
        return (turns / self.gain[:, None])[..., None]


class PilotFit:
    """The evidence for one path in a user's pilots, in nats over that for noise alone. It ignores their level."""

    def __init__(self, pursuit: Pursuit) -> None:
        self.pursuit, self.aperture = pursuit, pursuit.grid.aperture
        self.weights, self.slots = pursuit.probes.measurement.white.weights, len(pursuit.probes.w)
        self.responses = self._unit_responses(pursuit.grid)
        self.log_prior = (pursuit.grid.chances / pursuit.grid.chances.sum()).log()

    def whitened(self, pilots: Complex[Tensor, "user slot rf"]) -> White:
        """At unit norm."""
        peak = pilots.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
        white = self.pursuit.probes.whiten((pilots / peak).to(torch.complex64))
        return torch.nn.functional.normalize(white, dim=1).unflatten(1, (self.slots, -1))

    def receiver(self, pilots: Complex[Tensor, "user slot rf"]) -> Receiver:
        white = self.whitened(pilots)
        offset_rad = self._offsets(white)
        coherent = white * Receiver(torch.ones(len(white)), offset_rad).correction(self.slots)
        # The whitening is linear, so one user's level follows from the largest pilot before and after it.
        peak = pilots.abs().amax((1, 2)).double().clamp_min(1e-300)
        scaled = self.pursuit.probes.whiten((pilots / peak[:, None, None]).to(torch.complex64))
        scaled_noise = self._noise_share(coherent.flatten(1)) * abs2(scaled).sum(1)
        return Receiver(_pooled(scaled_noise.sqrt() * peak), offset_rad)

    def evidence(self, white: White) -> Float[Tensor, "user"]:
        return self._over_cells(abs2(self._matches(white).sum(1)))

    def evidence_at_any_offset(self, white: White) -> Float[Tensor, "user"]:
        return self.evidence(white * Receiver(torch.ones(len(white)), self._offsets(white)).correction(self.slots))

    def evidence_without_coherence(self, white: White) -> Float[Tensor, "user"]:
        """If each slot has a phase of its own. Each free phase costs what it takes to state it."""
        shares = self._matches(white).abs().sum(1).square()
        best = shares.amax(1).clamp_max(0.97)
        slot_snr = white.shape[2] * best / (1 - best)
        return self._over_cells(shares) - (self.slots - 1) * (4 * math.pi * slot_snr).log1p() / 2

    def evidence_at_one_level(self, white: White) -> Float[Tensor, "user"]:
        """If each slot has a gain of its own, which is taken out by making them all equally loud."""
        return self.evidence(torch.nn.functional.normalize(white, dim=2) / math.sqrt(self.slots))

    def evidence_if_tilted(self, white: White) -> Float[Tensor, "user"]:
        """If the prior is moved up or down, by the tilt that suits the whole log best."""
        cells, evidence = torch.tensor(self.aperture.cells), []
        every_cell = PriorGrid(self.aperture, torch.full(self.aperture.cells, 1e-9))
        likelihood = self._log_likelihood(abs2(white.flatten(1) @ self._unit_responses(every_cell).flatten(0, 1)))
        level, *tilted = self.aperture.frequencies(torch.tensor([[0.0, 90 + tilt] for tilt in (0, *TILTS_DEG)]))
        for frequencies in tilted:
            slow, fast = (
                ((self.pursuit.grid.frequencies + frequencies - level + 0.5) * cells).floor().long() % cells
            ).T
            evidence.append((likelihood[:, slow * cells[1] + fast] + self.log_prior).logsumexp(1))
        return max(evidence, key=lambda each: float(each.mean()))

    def _unit_responses(self, grid: PriorGrid) -> Complex[Tensor, "slot rf cell"]:
        responses = torch.nn.functional.normalize(grid.responses(self.weights), dim=0)
        return responses.conj().resolve_conj().unflatten(0, (self.slots, -1))

    def _matches(self, white: White) -> Complex[Tensor, "user slot cell"]:
        return torch.einsum("usr,src->usc", white, self.responses)

    def _log_likelihood(self, shares: Tensor) -> Tensor:
        """The angular Gaussian law, for a path that holds this share of the pilots' power."""
        return -len(self.weights) * (1 - shares * PATH_SNR / (1 + PATH_SNR)).log() - math.log1p(PATH_SNR)

    def _over_cells(self, shares: Tensor) -> Tensor:
        return (self._log_likelihood(shares) + self.log_prior).logsumexp(-1)

    def _offsets(self, white: White) -> Float[Tensor, "user"]:
        if self.slots == 1:
            return torch.zeros(len(white))
        turns = phasor(-OFFSETS[:, None] * torch.arange(self.slots))
        evidence = torch.cat([self._over_cells(abs2(turns @ self._matches(part))) for part in white.split(BLOCK)])
        return likeliest_offsets(evidence)

    def _noise_share(self, white: Complex[Tensor, "user output"]) -> Float[Tensor, "user"]:
        """The noise on one pilot over their total power, from what the strongest paths leave unexplained."""
        outputs = white.shape[1]
        count, share = max(1, min(6, outputs // 10)), torch.full((len(white),), 0.2 / outputs)
        for _ in range(2):
            frequencies = self.pursuit(white / share.sqrt()[:, None]).frequencies[:, :count]
            slow, fast = (self.aperture.line(frequencies[..., axis], axis) for axis in (0, 1))
            paths = torch.einsum("upf,osf,ups->uop", fast, self.weights.unflatten(1, self.aperture.shape), slow)
            explained = abs2(torch.linalg.qr(paths).Q.mH @ white[..., None]).sum((1, 2))
            share = (1 - explained).clamp_min(1e-6) / max(1, outputs - NUMBERS_PER_PATH * count)
        return share


def likeliest_offsets(evidence: Float[Tensor, "user offset"]) -> Float[Tensor, "user"]:
    """Each user's, of `OFFSETS`, under a prior that the whole log sharpens. Users may share one or not."""
    first = torch.full((len(OFFSETS),), (1 - NO_OFFSET_CHANCE) / len(OFFSETS))
    first[0] += NO_OFFSET_CHANCE
    prior = torch.ones_like(first)
    for _ in range(30):
        prior = (evidence + prior.log()).softmax(1).sum(0) + 2 * first
    return OFFSETS[(evidence + prior.log()).argmax(1)]


def _pooled(noise: Float[Tensor, "user"]) -> Float[Tensor, "user"]:
    """One amplitude of noise for the log. Paths that were not found pass for noise, so a low quantile is nearer."""
    heard = noise > 0
    if not heard.any():
        return torch.ones_like(noise)
    common = noise[heard].log().quantile(0.35).exp()
    relative_power = (noise / common).square()
    is_own = heard & ((relative_power < OWN_NOISE[0]) | (relative_power > OWN_NOISE[1]))
    if USUAL_NOISE[0] <= common.square() <= USUAL_NOISE[1]:
        common = torch.ones_like(common)
    return torch.where(is_own, noise, common)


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
