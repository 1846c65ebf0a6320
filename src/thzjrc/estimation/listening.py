"""Probes that differ from user to user, as they do when each follows what it has heard."""

from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.estimation.prior import Aperture
from thzjrc.physics import System
from thzjrc.physics.linalg import identity_like, inverse
from thzjrc.physics.wiring import analog_precoder, chain_ports, rounded_phases

RIDGE = 1e-5  # of a chain's noise; keeps the whitening finite where two chains listen alike


class Listening:
    """One slot of probes for each user: y = Wᴴ(h + n), with unit noise on each port."""

    def __init__(self, system: System, phases: Float[Tensor, "user rf span"]) -> None:
        self.phases = phases + (rounded_phases(phases, system) - phases).detach()
        self.w = analog_precoder(self.phases, system)

    @staticmethod
    def towards(system: System, beams: Complex[Tensor, "user rf tx"]) -> "Listening":
        """Each chain takes the phases of its beam, on the ports that it feeds."""
        ports = chain_ports(system, beams.device).expand(len(beams), -1, -1)
        return Listening(system, beams.gather(2, ports).angle())

    def hear(
        self, channel: Complex[Tensor, "user tx"], noise: Complex[Tensor, "user rf"]
    ) -> Complex[Tensor, "user rf"]:
        """`noise` is white, and gets the colour that the shifters give it."""
        return (self.w.mH @ channel[..., None] + self._colouring @ noise[..., None])[..., 0]

    def whiten(self, pilots: Complex[Tensor, "user rf"]) -> Complex[Tensor, "user rf"]:
        return (self._whitener @ pilots[..., None])[..., 0]

    @cached_property
    def white_weights(self) -> Complex[Tensor, "user rf tx"]:
        return self._whitener @ self.w.mH

    @cached_property
    def _colouring(self) -> Tensor:
        gram = (self.w.mH @ self.w).to(torch.complex128)
        return torch.linalg.cholesky_ex(gram + RIDGE * gram[:, :1, :1].real * identity_like(gram)).L.to(self.w)

    @cached_property
    def _whitener(self) -> Tensor:
        return inverse(self._colouring)


def mixed_beams(
    aperture: Aperture, frequencies: Float[Tensor, "*#batch path 2"], gains: Complex[Tensor, "*#batch path"]
) -> Complex[Tensor, "*batch tx"]:
    """The sum of the paths' steering vectors."""
    slow, fast = (aperture.line(frequencies[..., axis], axis) for axis in (0, 1))
    return ((slow * gains[..., None]).mT @ fast).flatten(-2)
