"""Uplink pilots: y_t[m] = W_tᴴ(√ρ·h[m] + n_t[m]), where h = Hᴴe₁ is the channel of the receiver's first port."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
import torch
from jaxtyping import Complex, Float
from pydantic import Field
from torch import Tensor

from thzjrc.physics.linalg import abs2
from thzjrc.physics.measurement import Measurement
from thzjrc.physics.system import System
from thzjrc.physics.wiring import analog_precoder, rounded_phases
from thzjrc.schema import Bounded

MAX_SLOTS = 64


@dataclass(frozen=True)
class Sounding(Bounded):
    """How many pilot slots there are, and ρ, the pilot's SNR on one port."""

    _group = "sounding"
    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] = 1
    snr_db: Annotated[float, Field(ge=-60, le=60)] = 0.0

    @property
    def amplitude(self) -> float:
        return 10 ** (self.snr_db / 20)


@dataclass(frozen=True)
class Probes:
    """The phase shifters' setting W_t for each pilot slot, with the mask and the modulus of F_RF.

    One setting serves all the `subcarriers` that are heard. Without them, pilots are on the middle one alone, and
    have no axis for it.
    """

    w: Complex[Tensor, "slot tx rf"]
    snr_db: float = 0.0
    subcarriers: tuple[int, ...] = ()

    @staticmethod
    def from_phases(system: System, phases: Float[Tensor, "slot rf span"], snr_db: float) -> "Probes":
        """Phases are rounded to `system.phase_bits`; gradients pass as if they were not."""
        return Probes(analog_precoder(phases + (rounded_phases(phases, system) - phases).detach(), system), snr_db)

    @staticmethod
    def random(system: System, sounding: Sounding, seed: int = 0) -> "Probes":
        shape = (sounding.slots, system.rf_chains, system.chain_span)
        phases = torch.from_numpy(np.random.default_rng(seed).uniform(-math.pi, math.pi, shape)).float()
        return Probes.from_phases(system, phases, sounding.snr_db)

    @property
    def sounding(self) -> Sounding:
        return Sounding(len(self.w), self.snr_db)

    @cached_property
    def measurement(self) -> Measurement:
        return Measurement(self.w.mH.flatten(0, 1), len(self.w))

    def sound(
        self, channel: Complex[Tensor, "batch subcarrier rx tx"], rng: np.random.Generator
    ) -> Complex[Tensor, "batch slot *heard rf"]:
        """The pilots of a dense H, taken at unit mean power."""
        level = abs2(channel).mean((-3, -2, -1)).sqrt().clamp_min(1e-30)
        heard = list(self.subcarriers) or [channel.shape[1] // 2]
        first_port = channel[:, heard, 0].mH * (self.sounding.amplitude / level)[:, None, None]
        pilots = self.measurement(first_port) + self.measurement.noise(rng, len(channel), len(heard))
        pilots = pilots.unflatten(1, (len(self.w), -1)).mT
        return pilots if self.subcarriers else pilots[:, :, 0]

    def whiten(self, pilots: Complex[Tensor, "batch slot *heard rf"]) -> Complex[Tensor, "batch output"]:
        """One subcarrier's outputs after the other's."""
        columns = pilots.reshape(len(pilots), len(self.w), -1, pilots.shape[-1]).mT.flatten(1, 2)
        return self.measurement.whiten(columns.permute(1, 0, 2).flatten(1)).T.reshape(len(pilots), -1)

    def response(self, vectors: Complex[Tensor, "*batch tx column"]) -> Complex[Tensor, "*batch output column"]:
        """The whitened pilots, without noise, if h were each column."""
        return self.measurement.white(vectors) * self.sounding.amplitude
