"""Radar echoes behind the analog combiner: y = W(Σ a(Φ_k)·r_k + n)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Shaped
from torch import Tensor

from thzjrc.physics.arrays import phasor, steering
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.physics.measurement import Measurement
from thzjrc.physics.system import System
from thzjrc.physics.wiring import rounded_phases


@dataclass(frozen=True)
class RadarReceiver:
    """The transmit array, listening through the unit-modulus combiner W."""

    system: System
    combiner: Complex[Tensor, "rf tx"]

    @staticmethod
    def seeded(system: System, seed: int = 0) -> "RadarReceiver":
        angles = np.random.default_rng(seed).uniform(0, 2 * np.pi, (system.rf_chains, system.tx_ports))
        return RadarReceiver(system, phasor(rounded_phases(torch.from_numpy(angles).float(), system)))

    @staticmethod
    def digital(system: System) -> "RadarReceiver":
        """A receiver behind every port."""
        return RadarReceiver(system, torch.eye(system.tx_ports, dtype=torch.complex64))

    @staticmethod
    def matched(system: System, sector: Float[Tensor, "direction 2"]) -> "RadarReceiver":
        """The phases of the leading eigenvectors of the mean of a aᴴ over the `sector`'s directions.

        Random phases throw the array's gain away; these keep as much of it as the sector's width allows.
        """
        modes = torch.linalg.svd(steering(system, sector), full_matrices=len(sector) < system.rf_chains).U
        return RadarReceiver(system, phasor(rounded_phases(modes[:, : system.rf_chains].mH.angle(), system)))

    @cached_property
    def measurement(self) -> Measurement:
        return Measurement(self.combiner)

    @property
    def colouring(self) -> Complex[Tensor, "rf rf"]:
        """L with LLᴴ = WWᴴ: how the combiner shapes white noise."""
        return self.measurement.colouring

    def whiten(self, signals: Complex[Tensor, "*batch rf column"]) -> Complex[Tensor, "*batch rf column"]:
        return self.measurement.whiten(signals)

    def response(self, directions: Float[Tensor, "*batch direction 2"]) -> Complex[Tensor, "*batch rf direction"]:
        """The whitened echo of a target with unit power at each port."""
        return self.measurement.white(steering(self.system, directions)) * math.sqrt(self.system.tx_ports)

    def listen(
        self,
        targets: Float[Tensor, "batch target 2"],
        snr_db: float | Shaped[Tensor, "..."],
        snapshots: int,
        coherent: bool | Bool[Tensor, "..."],
        rng: np.random.Generator,
    ) -> Complex[Tensor, "batch rf snapshot"]:
        """Echoes y of targets in degrees.

        Args:
            snr_db: each echo's power over the noise at one port; broadcasts to ``[batch, target]``.
            coherent: all targets return one waveform, each with a phase of its own; broadcasts to ``[batch]``.
        """
        batch, count = targets.shape[:2]
        returned = waveforms(rng, batch, count, snapshots, coherent)
        amplitude = 10 ** (torch.as_tensor(snr_db, dtype=torch.float32) / 20)
        signals = self.colouring @ self.response(targets) @ (amplitude[..., None] * returned)
        return signals + self.measurement.noise(rng, batch, snapshots)

    def covariance(self, echoes: Complex[Tensor, "*batch rf snapshot"]) -> Complex[Tensor, "*batch rf rf"]:
        """The whitened sample covariance."""
        white = self.whiten(echoes)
        return white @ white.mH / echoes.shape[-1]


def waveforms(
    rng: np.random.Generator, batch: int, count: int, snapshots: int, coherent: bool | Bool[Tensor, "..."]
) -> Complex[Tensor, "{batch} {count} {snapshots}"]:
    """What each target returns, at unit power."""
    own = complex_gaussian(rng, batch, count, snapshots)
    shared = own[:, :1] * complex_gaussian(rng, batch, count, 1).sgn()
    return torch.where(torch.as_tensor(coherent).reshape(-1, 1, 1), shared, own)
