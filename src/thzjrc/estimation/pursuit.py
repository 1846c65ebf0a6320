"""Paths from pilots on one subcarrier or many. It works in NumPy, whose small operations cost a fifth of torch's."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Protocol

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.estimation.band import Band
from thzjrc.estimation.prior import PriorGrid
from thzjrc.physics import Probes

PATH_SHARES = (0.5, 0.15, 0.06, 0.03, 0.02, 0.015)  # of the power, expected on each path in turn
MISMATCH = 0.004  # the share of the pilots that counts as noise at any SNR
IN_CACHE = 32  # cases at a time
DELAYS_TRIED = 8  # for each path, of those at which the most is heard
BAND_STEPS = 3  # off the grid. A band resolves weaker paths, which the rest of one step would hide
FAINT_SNR = 30.0  # of a path that is just heard, over all the pilots
TRAITS = 7

Array = np.ndarray


@dataclass(frozen=True)
class Found:
    """Paths, that with the strongest posterior mean first.

    Attributes:
        beams: each path's posterior mean, which is wide and weak where the path is in doubt.
        traits: log power, log odds against no path, log chance of its cell, the norm of that mean over the path's
            amplitude, the sign of a second path inside its beam along each axis, and the pilots' log power.
            From a band there follow its delay, and the two parts of its gain.
    """

    frequencies: Float[Tensor, "batch path 2"]
    beams: Complex[Tensor, "batch path tx"]
    traits: Float[Tensor, "batch path trait"]

    def __getitem__(self, rows: Any) -> "Found":
        return Found(*(getattr(self, each.name)[rows] for each in fields(self)))

    def to(self, device: torch.device) -> "Found":
        return Found(*(getattr(self, each.name).to(device) for each in fields(self)))


class Response(Protocol):
    """What the RF chains hear of a path at each of a band's nodes, as a function of its two `frequencies`.

    Attributes:
        frequencies: of each cell of a grid, which has `cells` of them to a unit along each axis.
        chances: that a path is in each cell.
        on_grid: ``[node·output, cell]``.
    """

    frequencies: Array
    cells: Array
    chances: Array
    on_grid: Array

    def at(self, frequencies: Float[Array, "batch 2"], slopes: bool) -> Complex[Array, "batch at_nodes column"]:
        """The response, and with `slopes` its two derivatives."""
        ...

    def beams(self, gains: Complex[Array, "batch cell"]) -> Complex[Array, "batch tx"]:
        """The wave at the ports, at the carrier."""
        ...


class GridResponse:
    """The `Response` of a grid of ports to plane waves, whose frequencies grow with that of the subcarrier."""

    def __init__(self, grid: PriorGrid, weights: Complex[Tensor, "output tx"], ratios: Float[Array, "node"]) -> None:
        self.frequencies, self.cells = grid.frequencies.numpy(), np.array(grid.aperture.cells, np.float32)
        self.chances = grid.chances.numpy()
        self.on_grid = np.concatenate([grid.responses(weights, float(each)).numpy(force=True) for each in ratios])
        self._weights = np.ascontiguousarray(weights.numpy(force=True).reshape(-1, grid.aperture.shape[1]).T)
        self._places = [1j * ratios.astype(np.float32)[:, None] * grid.aperture.places(axis).numpy() for axis in (0, 1)]
        self._slow, self._fast = grid.slow.numpy().T, grid.fast.numpy()

    def at(self, frequencies: Float[Array, "batch 2"], slopes: bool) -> Complex[Array, "batch at_nodes column"]:
        slow, fast = (
            np.exp(frequencies[:, axis, None, None] * each) / each.shape[1] ** 0.5
            for axis, each in enumerate(self._places)
        )
        if slopes:
            lines = np.stack([slow, slow * self._places[0]], -1)
            shapes = np.concatenate(
                [self._along(fast) @ lines, self._along(fast * self._places[1]) @ slow[..., None]], -1
            )
        else:
            shapes = self._along(fast) @ slow[..., None]
        return shapes.reshape(len(frequencies), -1, shapes.shape[-1])

    def beams(self, gains: Complex[Array, "batch cell"]) -> Complex[Array, "batch tx"]:
        return (self._slow @ (gains.reshape(len(gains), -1, len(self._fast)) @ self._fast)).reshape(len(gains), -1)

    def _along(self, fast: Array) -> Array:
        """``[batch, node, output, slow]``."""
        return (fast.reshape(-1, fast.shape[2]) @ self._weights).reshape(*fast.shape[:2], -1, len(self._slow))


class PathSearch:
    """Bayesian matching pursuit (Schniter, Potter and Ziniel, 2008), with Newton's steps off the grid for each path.

    Each path is chosen once, and then again with all the others in place. On a band, a path also has a delay.
    """

    def __init__(self, response: Response, band: Band, shares: Sequence[float] = PATH_SHARES) -> None:
        self.response, self.band, self.shares = response, band, shares
        self._responses = np.ascontiguousarray(response.on_grid.conj())
        at_nodes = _power(self._responses).reshape(len(band.nodes), -1, len(response.chances)).sum(1)
        self._energies = band.interpolation.sum(0) @ at_nodes
        self._log_prior = np.log(response.chances / band.size)
        self._usual_energy = float(self._energies @ response.chances)
        self._cells = np.append(response.cells, np.float32(len(band.delays)))[: 2 + (band.size > 1)]

    def __call__(self, white: Complex[Tensor, "batch output"]) -> Found:
        size = IN_CACHE if self.band.size == 1 else IN_CACHE // DELAYS_TRIED
        parts = [self._search(part.numpy(force=True)) for part in white.to(torch.complex64).split(size)]
        return Found(*(torch.from_numpy(np.concatenate(each)) for each in zip(*parts, strict=True)))

    def evidence(self, white: Complex[Tensor, "batch output"]) -> Float[Tensor, "batch"]:
        """The log odds of one path against noise alone, at whatever level the pilots are."""
        unit = (
            (torch.nn.functional.normalize(white, dim=1) * white.shape[1] ** 0.5).to(torch.complex64).numpy(force=True)
        )
        power = np.full((len(unit), 1), FAINT_SNR / self._usual_energy, np.float32)
        return torch.from_numpy(
            self._evidence(_Fit(unit, self._responses, self._energies, self.band), power)[0]
        ).logsumexp(1)

    def pilots_of(self, found: Found) -> Complex[Tensor, "batch output"]:
        """The whitened pilots that the paths found on a band would give, without noise."""
        traits = found.traits.flatten(0, 1).numpy()
        shapes = self.band.spread(self.response.at(found.frequencies.flatten(0, 1).numpy(), False), traits[:, TRAITS])
        gains = torch.view_as_complex(found.traits[..., -2:].contiguous())
        return (torch.from_numpy(shapes).reshape(*gains.shape, -1) * gains[..., None]).sum(1)

    def _search(self, white: Array) -> list[Array]:
        loudness, cases = _power(white).mean(1, keepdims=True), np.arange(len(white))[:, None]
        scale = np.sqrt(1 + MISMATCH * loudness)
        white = white / scale
        signal = np.maximum(_power(white).mean(1, keepdims=True) - 1, 0.2 / self.band.size**0.5)
        total = signal * (white.shape[1] / self._usual_energy)
        fit, paths, found = _Fit(white, self._responses, self._energies, self.band), [], []
        for share in self.shares:
            paths.append(self._placed(fit, self._evidence(fit, share * total)[0].argmax(1), share * total)[1])
            fit.change(paths[-1], 1)
        for path, share in zip(paths, self.shares, strict=True):
            fit.change(path, -1)
            evidence, gains = self._evidence(fit, share * total)
            cell = evidence.argmax(1, keepdims=True)
            best = evidence[cases, cell]
            chances = np.exp(np.maximum(evidence - best, -30))
            spread, power = chances.sum(1, keepdims=True), _power(gains[cases, cell]) + 1e-12
            beam = self.response.beams((gains * (chances / spread)).reshape(len(white), -1, len(self._energies)).sum(1))
            place, path, doubling, gain = self._placed(fit, cell[:, 0], share * total)
            traits = [np.log(power / total), np.arcsinh(best + np.log(spread)), -np.log(spread)]
            traits += [np.sqrt(_power(beam).sum(1, keepdims=True) / power), doubling[:, :2], np.log(loudness + 1e-3)]
            traits += [place[:, 2:], gain.real * scale, gain.imag * scale] if self.band.size > 1 else []
            found.append((place[:, :2], beam / np.sqrt(total), np.hstack(traits)))
            fit.change(path, 1)
        stacked = [np.stack(each, 1) for each in zip(*found, strict=True)]
        order = np.argsort(-_power(stacked[1]).sum(-1), 1)
        return [each[cases, order] for each in stacked]

    def _evidence(self, fit: "_Fit", power: Array) -> tuple[Array, Array]:
        """For each delay and cell, the log odds of one more path there, and the mean that its gain would have."""
        variance = (1 / (np.maximum(fit.energies, 0) + 1 / power))[:, None]
        matches = fit.matched()
        evidence = _power(matches) * variance + (np.log(variance / power[:, None]) + self._log_prior)
        return evidence.reshape(len(power), -1), (matches * variance).reshape(len(power), -1)

    def _placed(self, fit: "_Fit", cell: Array, power: Array) -> tuple[Array, Array, Array, Array]:
        """The best place near a cell, that path's pilots at its prior power, the rest of the step, and its gain."""
        band, cells = self.band, self._cells
        delay, direction = np.divmod(cell, len(self._energies))
        place = np.c_[self.response.frequencies[direction], fit.delays[np.arange(len(cell)), delay]]
        for _ in range(1 if band.size == 1 else BAND_STEPS):
            shapes = band.spread(self.response.at(place[:, :2], True), place[:, 2])
            if band.size > 1:
                shapes = np.concatenate(
                    [shapes, shapes[..., :1] * band.places.repeat(shapes.shape[1] // band.size)[:, None]], 2
                )
            weighed = fit.weigh(shapes)
            gram, matches = shapes.conj().mT @ weighed, (fit.white[:, None] @ weighed.conj())[:, 0]
            heard = gram[:, :1, 0].real + 1 / power
            gain = matches[:, :1] / heard
            # The gain is fitted again at the new place, and the cell's width is the step's prior.
            curvature = gram.diagonal(0, 1, 2)[:, 1:].real - _power(gram[:, 1:, 0]) / heard
            step = gain.conj() * (matches[:, 1:] - gram[:, 1:, 0] * gain) / (_power(gain) * curvature + cells**2)
            place[:, : len(cells)] += step.real.clip(-1 / cells, 1 / cells)
        path = band.spread(self.response.at(place[:, :2], False), place[:, 2])[..., 0]
        return place, path * np.sqrt(power), (step.imag * cells).clip(-3, 3), gain


class Pursuit(PathSearch):
    """The search behind `probes`, with the prior of a `grid`."""

    def __init__(self, grid: PriorGrid, probes: Probes) -> None:
        self.grid, self.probes, system = grid, probes, grid.aperture.system
        ratios, places = np.ones(1), np.zeros(1, int)
        if probes.subcarriers:
            ratios = np.array(system.frequencies_ghz)[list(probes.subcarriers)] / system.carrier_ghz
            places = np.array(system.live_subcarriers)[list(probes.subcarriers)]
        band = Band(ratios, places, np.pi * system.spacing * np.hypot(*grid.aperture.shape))
        super().__init__(GridResponse(grid, probes.measurement.white.weights, band.nodes), band)


class _Fit:
    """With C the covariance of noise and the paths so far: C⁻¹ = I − Σ sign·uuᴴ, and each cell's rᴴC⁻¹y and rᴴC⁻¹r.

    On a band, paths with other delays hardly change a cell's energy, and the matches are made anew for likely `delays`.
    """

    def __init__(self, white: Array, conjugate_responses: Array, energies: Array, band: Band) -> None:
        self.white, self.responses, self.band = white, conjugate_responses, band
        self.matches = white @ conjugate_responses if band.size == 1 else np.empty(0)
        self.energies = np.tile(energies, (len(white), 1))
        self.delays = np.zeros((len(white), 1), np.float32)
        self.paths = np.zeros((*white.shape, 0), np.complex128)
        self.signed_rows = self.paths.mT

    def matched(self) -> Array:
        """``[batch, delay, cell]``."""
        if self.band.size == 1:
            return self.matches[:, None]
        self.delays, gathered = self.band.loudest(self.weigh(self.white[..., None])[..., 0], DELAYS_TRIED)
        return (gathered.reshape(-1, len(self.responses)) @ self.responses).reshape(*self.delays.shape, -1)

    def weigh(self, vectors: Array, dtype: type = np.complex64) -> Array:
        """C⁻¹ times them."""
        return (vectors - self.paths @ (self.signed_rows @ vectors)).astype(dtype)

    def change(self, path: Array, sign: int) -> None:
        """Add a path to C, or take it out, which a band's many pilots leave no room for in single precision."""
        weighed = self.weigh(path[..., None], np.complex64 if self.band.size == 1 else np.complex128)[..., 0]
        change = weighed / np.sqrt(np.maximum(1 + sign * (path.conj() * weighed).sum(1, keepdims=True).real, 1e-6))
        if self.band.size == 1:
            along = change @ self.responses
            self.matches -= along * (sign * (change.conj() * self.white).sum(1, keepdims=True))
            self.energies -= sign * _power(along)
        self.paths = np.concatenate([self.paths, change[..., None]], 2)
        self.signed_rows = np.concatenate([self.signed_rows, sign * change.conj()[:, None]], 1)


def _power(values: Array) -> Array:
    return np.square(values.real) + np.square(values.imag)
