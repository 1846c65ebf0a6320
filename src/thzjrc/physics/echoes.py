"""Radar echoes behind the analog combiner: y = W(Σ a(Φ_k)·r_k + n)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from thzjrc.physics.arrays import phasor, steering
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.physics.system import System


@dataclass(frozen=True)
class RadarReceiver:
    """The transmit array, listening through the unit-modulus combiner W, ``[rf, tx]``."""

    system: System
    combiner: Tensor

    @staticmethod
    def seeded(system: System, seed: int = 0) -> "RadarReceiver":
        angles = np.random.default_rng(seed).uniform(0, 2 * np.pi, (system.rf_chains, system.tx_ports))
        return RadarReceiver(system, phasor(torch.from_numpy(angles).float()))

    @cached_property
    def colouring(self) -> Tensor:
        """L with LLᴴ = WWᴴ: how the combiner shapes white noise."""
        return torch.linalg.cholesky(self.combiner @ self.combiner.mH)

    def whiten(self, signals: Tensor) -> Tensor:
        return torch.linalg.inv(self.colouring).to(signals) @ signals

    def response(self, directions: Tensor) -> Tensor:
        """The whitened echo of a target with unit power at each port, ``[..., rf, direction]``."""
        vectors = steering(self.system, directions)
        return self.whiten(self.combiner.to(vectors) @ vectors) * math.sqrt(self.system.tx_ports)

    def listen(
        self, targets: Tensor, snr_db: float | Tensor, snapshots: int, coherent: bool | Tensor, rng: np.random.Generator
    ) -> Tensor:
        """Echoes y, ``[batch, rf, snapshot]``, of targets ``[batch, target, 2]``.

        Args:
            snr_db: each echo's power over the noise at one port; broadcasts to ``[batch, target]``.
            coherent: all targets return one waveform, each with a phase of its own; broadcasts to ``[batch]``.
        """
        batch, count = targets.shape[:2]
        waveforms = complex_gaussian(rng, batch, count, snapshots)
        shared = waveforms[:, :1] * complex_gaussian(rng, batch, count, 1).sgn()
        waveforms = torch.where(torch.as_tensor(coherent).reshape(-1, 1, 1), shared, waveforms)
        amplitude = 10 ** (torch.as_tensor(snr_db, dtype=torch.float32) / 20)
        # W·n has the law of L·(white noise on the RF chains), which is N_T/N_RF times cheaper to draw.
        noise = complex_gaussian(rng, batch, self.system.rf_chains, snapshots)
        return self.colouring @ (self.response(targets) @ (amplitude[..., None] * waveforms) + noise)

    def covariance(self, echoes: Tensor) -> Tensor:
        """The whitened sample covariance, ``[..., rf, rf]``."""
        white = self.whiten(echoes)
        return white @ white.mH / echoes.shape[-1]
