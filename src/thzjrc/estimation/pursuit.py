"""Paths from pilots, knowing no site. It works in NumPy, whose small operations cost a fifth of torch's."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.estimation.prior import PriorGrid
from thzjrc.physics import Probes

PATH_SHARES = (0.5, 0.15, 0.06, 0.03, 0.02, 0.015)  # of the power, expected on each path in turn
MISMATCH = 0.004  # the share of the pilots that counts as noise at any SNR
IN_CACHE = 32  # cases at a time

Array = np.ndarray


@dataclass(frozen=True)
class Found:
    """Paths, that with the strongest posterior mean first.

    Attributes:
        beams: each path's posterior mean, which is wide and weak where the path is in doubt.
        traits: log power, log odds against no path, log chance of its cell, the norm of that mean over the path's
            amplitude, the sign of a second path inside its beam along each axis, and the pilots' log power.
    """

    frequencies: Float[Tensor, "batch path 2"]
    beams: Complex[Tensor, "batch path tx"]
    traits: Float[Tensor, "batch path trait"]

    def __getitem__(self, rows: Any) -> "Found":
        return Found(*(getattr(self, each.name)[rows] for each in fields(self)))

    def to(self, device: torch.device) -> "Found":
        return Found(*(getattr(self, each.name).to(device) for each in fields(self)))


class Pursuit:
    """Bayesian matching pursuit (Schniter, Potter and Ziniel, 2008), with a Newton step off the grid for each path.

    Each path is chosen once, and then again with all the others in place.
    """

    def __init__(self, grid: PriorGrid, probes: Probes) -> None:
        self.grid, self.probes, weights = grid, probes, probes.measurement.white.weights
        self._responses = np.ascontiguousarray(grid.responses(weights).numpy(force=True).conj())
        self._weights = np.ascontiguousarray(weights.numpy(force=True).reshape(-1, grid.aperture.shape[1]).T)
        self._energies, self._log_prior = _power(self._responses).sum(0), grid.chances.log().numpy()
        self._usual_energy = float(self._energies @ grid.chances.numpy())
        self._frequencies, self._cells = grid.frequencies.numpy(), np.array(grid.aperture.cells, np.float32)
        self._places = [1j * grid.aperture.places(axis).numpy() for axis in (0, 1)]
        self._slow, self._fast = grid.slow.numpy().T, grid.fast.numpy()

    def __call__(self, white: Complex[Tensor, "batch output"]) -> Found:
        parts = [self._search(part.numpy(force=True)) for part in white.to(torch.complex64).split(IN_CACHE)]
        return Found(*(torch.from_numpy(np.concatenate(each)) for each in zip(*parts, strict=True)))

    def _search(self, white: Array) -> list[Array]:
        loudness, cases = _power(white).mean(1, keepdims=True), np.arange(len(white))[:, None]
        white = white / np.sqrt(1 + MISMATCH * loudness)
        total = np.maximum(_power(white).mean(1, keepdims=True) - 1, 0.2) * (white.shape[1] / self._usual_energy)
        fit, paths, found = _Fit(white, self._responses, self._energies), [], []
        for share in PATH_SHARES:
            paths.append(self._placed(fit, self._evidence(fit, share * total)[0].argmax(1), share * total)[1])
            fit.change(paths[-1], 1)
        for path, share in zip(paths, PATH_SHARES, strict=True):
            fit.change(path, -1)
            evidence, variance = self._evidence(fit, share * total)
            cell = evidence.argmax(1, keepdims=True)
            best, gains = evidence[cases, cell], fit.matches * variance
            chances = np.exp(np.maximum(evidence - best, -30))
            spread, power = chances.sum(1, keepdims=True), _power(gains[cases, cell]) + 1e-12
            mean = (gains * (chances / spread)).reshape(len(white), -1, len(self._fast))
            beam = (self._slow @ (mean @ self._fast)).reshape(len(white), -1)
            frequencies, path, doubling = self._placed(fit, cell[:, 0], share * total)
            traits = [np.log(power / total), np.arcsinh(best + np.log(spread)), -np.log(spread)]
            traits += [np.sqrt(_power(beam).sum(1, keepdims=True) / power), doubling, np.log(loudness + 1e-3)]
            found.append((frequencies, beam / np.sqrt(total), np.hstack(traits)))
            fit.change(path, 1)
        stacked = [np.stack(each, 1) for each in zip(*found, strict=True)]
        order = np.argsort(-_power(stacked[1]).sum(-1), 1)
        return [each[cases, order] for each in stacked]

    def _evidence(self, fit: "_Fit", power: Array) -> tuple[Array, Array]:
        """The log odds of one more path in each cell, and the variance that its gain would have."""
        variance = 1 / (np.maximum(fit.energies, 0) + 1 / power)
        return _power(fit.matches) * variance + np.log(variance / power) + self._log_prior, variance

    def _placed(self, fit: "_Fit", cell: Array, power: Array) -> tuple[Array, Array, Array]:
        """The best frequencies near a cell, that path's pilots at its prior power, and the rest of the step."""
        frequencies, cells = self._frequencies[cell], self._cells
        slow, fast = self._lines(frequencies)
        rows, lines = self._along_fast(fast), np.stack([slow, slow * self._places[0]], 2)
        shapes = np.concatenate([rows @ lines, self._along_fast(fast * self._places[1]) @ slow[..., None]], 2)
        weighed = fit.weigh(shapes)
        gram, matches = shapes.conj().mT @ weighed, (fit.white[:, None] @ weighed.conj())[:, 0]
        heard = gram[:, :1, 0].real + 1 / power
        gain = matches[:, :1] / heard
        # The gain is fitted again at the new place, and the cell's width is the step's prior.
        curvature = gram.diagonal(0, 1, 2)[:, 1:].real - _power(gram[:, 1:, 0]) / heard
        step = gain.conj() * (matches[:, 1:] - gram[:, 1:, 0] * gain) / (_power(gain) * curvature + cells**2)
        frequencies = frequencies + step.real.clip(-1 / cells, 1 / cells)
        slow, fast = self._lines(frequencies)
        path = (self._along_fast(fast) @ slow[..., None])[..., 0]
        return frequencies, path * np.sqrt(power), (step.imag * cells).clip(-3, 3)

    def _lines(self, frequencies: Array) -> list[Array]:
        """`Aperture.line` along both axes."""
        return [np.exp(frequencies[:, [axis]] * each) / len(each) ** 0.5 for axis, each in enumerate(self._places)]

    def _along_fast(self, lines: Array) -> Array:
        """``[batch, output, slow]``."""
        return (lines @ self._weights).reshape(len(lines), len(self._responses), -1)


class _Fit:
    """With C the covariance of noise and the paths so far: C⁻¹ = I − Σ sign·uuᴴ, and each cell's rᴴC⁻¹y and rᴴC⁻¹r."""

    def __init__(self, white: Array, conjugate_responses: Array, energies: Array) -> None:
        self.white, self.responses = white, conjugate_responses
        self.matches, self.energies = white @ conjugate_responses, np.tile(energies, (len(white), 1))
        self.paths = np.zeros((*white.shape, 0), np.complex128)
        self.signed_rows = self.paths.mT

    def weigh(self, vectors: Array) -> Array:
        """C⁻¹ times them."""
        return (vectors - self.paths @ (self.signed_rows @ vectors)).astype(np.complex64)

    def change(self, path: Array, sign: int) -> None:
        """Add a path to C, or take it out."""
        weighed = self.weigh(path[..., None])[..., 0]
        change = weighed / np.sqrt(np.maximum(1 + sign * (path.conj() * weighed).sum(1, keepdims=True).real, 1e-6))
        along = change @ self.responses
        self.matches -= along * (sign * (change.conj() * self.white).sum(1, keepdims=True))
        self.energies -= sign * _power(along)
        self.paths = np.concatenate([self.paths, change[..., None]], 2)
        self.signed_rows = np.concatenate([self.signed_rows, sign * change.conj()[:, None]], 1)


def _power(values: Array) -> Array:
    return np.square(values.real) + np.square(values.imag)
