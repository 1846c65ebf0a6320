"""Channels from pilots, the classical ways. Each gives a few rows whose HᴴH stands in for the channel's."""

import math

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from thzjrc.effort import FULL
from thzjrc.estimation.prior import PriorGrid
from thzjrc.estimation.probing import beam_grid
from thzjrc.estimation.site import Site
from thzjrc.physics import Probes, System, spectral_efficiency
from thzjrc.physics.linalg import abs2, complex_gaussian, energy, identity_like, orthonormal_rows
from thzjrc.physics.modes import channel_modes
from thzjrc.physics.precoders import full_power

MISMATCH = 0.05  # the share of the pilots that a few beams of the grid cannot explain

Pilots = Complex[Tensor, "batch slot rf"]
Estimate = Complex[Tensor, "batch row tx"]


class BeamSweep:
    """Send along the probes that heard most."""

    def __init__(self, system: System, probes: Probes) -> None:
        self.system, self.probes = system, probes

    def __call__(self, pilots: Pilots) -> Estimate:
        loudness, loudest = pilots.flatten(1).abs().topk(self.system.streams)
        return loudness[..., None] * self.probes.measurement.weights[loudest]


class MatchingPursuit:
    """Orthogonal matching pursuit (Tropp and Gilbert, 2007) over `beam_grid`, for one path a stream.

    Each path is then chosen again with the others in place. Its beam is the mean over the grid, weighed by the
    evidence, so that a doubtful path gets a wide one. With a `site`, the power along each beam is the prior.
    """

    SWEEPS = 3

    def __init__(self, system: System, probes: Probes, site: Site | None = None) -> None:
        self.system, self.probes, self.beams = system, probes, beam_grid(system)
        self.responses, self.knows_site = probes.response(self.beams), site is not None
        usage = abs2(site.pilot_spread.mH @ self.beams).sum(0) if site else torch.ones(self.beams.shape[1])
        self.log_prior = usage.clamp_min(1e-20).log()

    def __call__(self, pilots: Pilots) -> Estimate:
        white, streams = self.probes.whiten(pilots)[..., None], self.system.streams
        power = self.system.tx_ports / streams  # of one path
        chosen, rows = torch.zeros(len(white), 0, dtype=torch.int64), []
        for step in range(self.SWEEPS * streams):
            others = chosen if step < streams else chosen[:, 1:]
            atoms = self.responses.mT[others].mT
            covariance = power * atoms @ atoms.mH
            noise = 1 + abs2(white).mean((1, 2), keepdim=True) * (MISMATCH + max(0, streams - 1 - step) / streams)
            weighed = torch.linalg.solve(covariance + noise * identity_like(covariance), self.responses[None])
            heard = (self.responses.conj() * weighed).real.sum(1) + 1 / power
            gains = (white.mH @ weighed)[:, 0] / heard
            evidence = abs2(gains) * heard - heard.log() + self.log_prior
            chosen = torch.cat([others, evidence.argmax(1, keepdim=True)], 1)
            rows.append((gains * evidence.softmax(1).clamp_min(1e-12)) @ self.beams.mH)
        return torch.stack(rows[-streams:], 1) * math.sqrt(self.system.rx_ports)


class LinearEstimate:
    """The MMSE estimate of h from the site's covariance, with the directions that stay most uncertain."""

    def __init__(self, site: Site, probes: Probes) -> None:
        self.system, self.probes, spread = site.system, probes, site.pilot_spread
        heard = probes.response(spread)
        gram = heard @ heard.mH
        gain = torch.linalg.solve(gram + identity_like(gram), heard).mH
        self.filter, doubt = spread @ gain, identity_like(spread.mH @ spread) - gain @ heard
        powers, vectors = torch.linalg.eigh(doubt)
        values, vectors = channel_modes((spread @ (vectors * powers.clamp_min(0).sqrt())).mH, self.system.streams)
        self.uncertain = (vectors * values).mH

    def __call__(self, pilots: Pilots) -> Estimate:
        mean = (self.filter @ self.probes.whiten(pilots)[..., None]).mH
        return torch.cat([mean, self.uncertain.expand(len(mean), -1, -1)], 1) * math.sqrt(self.system.rx_ports)


class Fingerprints:
    """How likely each known position is to have sent some pilots, whatever the phases of its paths.

    `responses` are each path's whitened pilots.
    """

    def __init__(self, responses: Complex[Tensor, "position output path"]) -> None:
        modes, values, _ = torch.linalg.svd(responses, full_matrices=False)
        self.modes, self.powers = modes.permute(1, 2, 0).flatten(1), values.square().mT.contiguous()

    def log_likelihood(
        self, white: Complex[Tensor, "batch output"], mismatch: float
    ) -> Float[Tensor, "batch position"]:
        """The receiver is only near a known position: `mismatch` is the share of its pilots that counts as noise."""
        total = abs2(white).sum(-1)[:, None]
        noise = 1 + mismatch * total / white.shape[1]
        along = abs2(white.conj() @ self.modes).unflatten(1, self.powers.shape)
        growth = 1 + self.powers / noise[..., None]
        explained = (along - along / growth).sum(1)
        return (explained - total) / noise - growth.log().sum(1) - white.shape[1] * noise.log()


class LookUp:
    """Bayes's rule over the training positions, then the beams with the best mean rate over the likeliest of them.

    How far to trust a known position is tuned on the positions themselves, each left out in turn.
    """

    CANDIDATES = 64
    MISMATCHES = (0.0, 0.01, 0.03, 0.1, 0.2, 0.4, 0.8)
    TUNING_POSITIONS = FULL.tuning_positions
    STEPS = 12
    IN_CACHE = 8  # cases at a time

    def __init__(self, site: Site, probes: Probes, snr_db: float = 10.0, tuning_positions: int | None = None) -> None:
        self.site, self.probes, self.snr_db = site, probes, snr_db
        response = probes.response(site.basis)
        blocks = (slice(first, first + 4096) for first in range(0, len(site), 4096))
        self.fingerprints = Fingerprints(torch.cat([response @ site.pilot_paths(block) for block in blocks]))

        rng = np.random.default_rng(0)
        own = rng.permutation(len(site))[: tuning_positions or self.TUNING_POSITIONS]
        channel = site.draw(own, rng)
        white = (response @ channel[:, :1].mH)[..., 0] + complex_gaussian(rng, len(own), len(response))

        def rate(mismatch: float) -> float:
            beams = self._beams(white, mismatch, torch.from_numpy(own) if len(site) > 1 else None)
            return float(spectral_efficiency(channel, beams, snr_db))

        self.mismatch = max(self.MISMATCHES, key=rate)

    def __call__(self, pilots: Pilots) -> Estimate:
        return beams_as_channel(
            self.site.basis @ self._beams(self.probes.whiten(pilots), self.mismatch), self.site.system
        )

    def _beams(self, white: Tensor, mismatch: float, left_out: Tensor | None = None) -> Tensor:
        parts = white.split(1 + 2**15 // len(self.site))
        scores = torch.cat([self.fingerprints.log_likelihood(part, mismatch) for part in parts])
        if left_out is not None:
            scores = scores.scatter(1, left_out[:, None], -math.inf)
        scores, likeliest = scores.topk(min(self.CANDIDATES, len(self.site)))
        weights = scores.softmax(-1).clamp_min(1e-8)  # smaller ones underflow, which is slow
        blocks = zip(likeliest.split(self.IN_CACHE), weights.split(self.IN_CACHE), strict=True)
        return torch.cat([self._best_on_average(*block) for block in blocks])

    def _best_on_average(self, positions: Tensor, weights: Tensor) -> Tensor:
        site, streams, weights = self.site, self.site.system.streams, weights[..., None, None]
        channels, few = site.receive[positions] @ site.transmit[positions], self.CANDIDATES // 8
        stacked = channels.flatten(1, 2)
        strongest = (channels[:, :few] * weights[:, :few].sqrt()).flatten(1, 2)
        beams = full_power(channel_modes(strongest, streams)[1])
        for _ in range(self.STEPS):  # the mean rate's gradient is along the best beams
            links = (stacked @ beams).unflatten(1, channels.shape[1:3])
            gram = links.mH @ links
            loading = streams / 10 ** (self.snr_db / 10) + 1e-6 * energy(links)[..., None, None]
            pull = weights * links @ torch.linalg.inv(gram + loading * identity_like(gram))
            beams = full_power(beams + full_power((pull.flatten(1, 2).mH @ stacked).mH))
        return beams


def beams_as_channel(beams: Complex[Tensor, "*batch tx stream"], system: System) -> Complex[Tensor, "*batch stream tx"]:
    """A channel of unit mean power whose modes are these beams, for a solver to design from."""
    return full_power(beams).mH * math.sqrt(system.rx_ports * system.tx_ports / system.streams)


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
