"""SOMP and our pursuit in the setting of Gao, Chen and Li (arXiv 2308.13381): python benchmarks/near_field.py

A line of 256 elements at 100 GHz hears spherical waves on 32 subcarriers over 10 GHz, through random combiners.
"""

import numpy as np
import torch

from thzjrc.estimation.band import Band
from thzjrc.estimation.pilots import somp
from thzjrc.estimation.pursuit import TRAITS, PathSearch
from thzjrc.physics.linalg import complex_gaussian

CHANNELS = 20
RAYS = 30
WAVELENGTH_M = 0.003
TONES = np.arange(32)
RATIOS = 1 + 0.1 * (TONES - TONES.mean()) / len(TONES)
PLACES = np.arange(256) - 127.5  # in half wavelengths
PUBLISHED_SOMP_DB = {(32, 10): -2.3, (48, 10): -2.8, (64, 10): -3.0, (48, 0): None}
MOST_CURVATURE = WAVELENGTH_M / 8 / 3  # in turns for each squared place, at 3 m
CURVATURE_STEP = 0.35 / 128**2
SOMP_PATHS = (3, 6, 12, 20)


def channel(rng):
    """``[subcarrier, element]``, at unit mean power."""

    def rays(centres, deviation):
        return (
            centres[:, None] + rng.laplace(0, deviation / 2**0.5, (3, 10)).clip(-2 * deviation, 2 * deviation)
        ).ravel()

    sines, distances = np.sin(np.radians(rays(rng.uniform(0, 360, 3), 4))), rays(rng.uniform(5, 30, 3), 1)
    along = PLACES[:, None] * WAVELENGTH_M / 2
    lengths = np.sqrt(distances**2 + along**2 - 2 * distances * along * sines)
    return np.exp(-2j * np.pi * RATIOS[:, None, None] * lengths / WAVELENGTH_M) @ (
        rng.normal(size=(30, 2)) @ [1, 1j] / 60**0.5
    )


class Spherical:
    """A `Response`. A path's two frequencies are its turns for each place, and for each squared place."""

    grid_waves = None

    def __init__(self, weights):
        self.weights = weights.astype(np.complex64)
        self.shapes = 2j * np.pi * RATIOS[:, None, None] * np.c_[PLACES, -(PLACES**2) + np.mean(PLACES**2)]
        self.cells = np.array([512, 1 / CURVATURE_STEP], np.float32)
        axes = np.arange(-256, 256) / 512, np.arange(0, MOST_CURVATURE, CURVATURE_STEP)
        self.frequencies = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2).astype(np.float32)
        self.chances = np.full(len(self.frequencies), 1 / len(self.frequencies), np.float32)
        if Spherical.grid_waves is None:
            Spherical.grid_waves = self.waves(self.frequencies)
        self.on_grid = (self.weights @ Spherical.grid_waves).reshape(-1, len(self.chances))

    def waves(self, frequencies):
        """``[subcarrier, element, path]``."""
        return np.exp(self.shapes @ frequencies.T).astype(np.complex64) / 16

    def at(self, frequencies, slopes):
        waves = self.waves(frequencies).transpose(2, 0, 1)[..., None]
        columns = np.concatenate([waves, waves * self.shapes], -1) if slopes else waves
        return (self.weights @ columns.astype(np.complex64)).reshape(len(frequencies), -1, columns.shape[-1])

    def beams(self, gains):
        return gains  # only their sizes are used, to order the paths


def errors(combiners, snr_db, rng):
    """Each method's squared error over the channel's power, for one channel."""
    truth, weights = channel(rng), rng.choice([-1, 1], (combiners, 256)) / 16
    noise = 10 ** (-snr_db / 20)
    heard = torch.from_numpy(truth @ weights.T / noise).to(torch.complex64) + complex_gaussian(rng, 32, combiners)
    response, estimates = Spherical(weights), {}
    for count in SOMP_PATHS:
        atoms, gains = somp(heard, torch.from_numpy(response.on_grid).unflatten(0, (32, -1)), count)
        estimates[f"SOMP, {count} paths"] = (response.waves(response.frequencies[atoms]) @ gains.numpy()[..., None])[
            ..., 0
        ]
    band = Band(RATIOS, TONES, np.inf)
    found = PathSearch(response, band, [1 / RAYS] * RAYS)(heard.reshape(1, -1))
    turns = np.exp(found.traits[0, :, TRAITS].numpy() * band.places[:, None])
    waves = response.waves(found.frequencies[0].numpy()) * turns[:, None]
    atoms = (weights @ waves).reshape(-1, RAYS)  # the gains are fitted together, each with its prior power
    gains = np.linalg.solve(
        atoms.conj().T @ atoms + RAYS / 256 * noise**2 * np.eye(RAYS), atoms.conj().T @ heard.numpy().ravel()
    )
    estimates["our pursuit"] = waves @ gains
    return {name: np.sum(abs(noise * each - truth) ** 2) / np.sum(abs(truth) ** 2) for name, each in estimates.items()}


if __name__ == "__main__":
    for (combiners, snr_db), published in PUBLISHED_SOMP_DB.items():
        rng = np.random.default_rng(0)
        trials = [errors(combiners, snr_db, rng) for _ in range(CHANNELS)]
        nmse = ", ".join(f"{name} {10 * np.log10(np.mean([each[name] for each in trials])):.1f}" for name in trials[0])
        print(f"{combiners} combiners, {snr_db} dB. NMSE in dB: {nmse}; their SOMP {published}", flush=True)
