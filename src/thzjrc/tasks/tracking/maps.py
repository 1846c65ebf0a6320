"""The loop as a plain module or an agent meets it: coarse maps of what was heard, and of where to send and listen."""

import math
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from thzjrc.errors import require
from thzjrc.estimation.listening import Listening
from thzjrc.estimation.prior import Aperture
from thzjrc.physics.linalg import abs2, complex_gaussian, orthonormal_rows

HIGHEST_FREQUENCY = 0.05  # along the fast axis: a little above the horizon
ROWS_SHARE = 3 / 8  # of that axis, down to 40° below the horizon
SHARPNESS = 4.0  # a cell's power is the exponential of so many times its number in a map


class Maps:
    """Cells are one beam wide. A map's first axis runs over azimuth, and its second up to the horizon."""

    def __init__(self, aperture: Aperture) -> None:
        slow, fast = aperture.shape
        self.aperture = aperture
        self.shape = (slow, math.ceil(ROWS_SHARE * fast))
        self.slow = aperture.line((torch.arange(slow) + 0.5) / slow - 0.5, 0)
        self.fast = aperture.line(HIGHEST_FREQUENCY - torch.arange(self.shape[1]).flip(0) / fast, 1)

    def heard(self, listening: Listening, pilots: Complex[Tensor, "user rf"]) -> Float[Tensor, "user 2 slow fast"]:
        """The log of the power that each cell seems to send over the noise, and how well the probes heard that cell."""
        white = listening.whiten(torch.where(pilots.isfinite().all(1, keepdim=True), pilots, 0))
        cells = self.slow.to(white) @ listening.white_weights.unflatten(2, self.aperture.shape) @ self.fast.T.to(white)
        energy = abs2(cells).sum(1)
        match = abs2((cells.conj() * white[..., None, None]).sum(1)) / (energy + 1e-6)
        return torch.stack([match.log1p(), (30 * energy).log1p()], 1)

    def beams(self, send: Float[Tensor, "user slow fast"]) -> Complex[Tensor, "user tx stream"]:
        """Orthonormal mixtures of the cells. Where four cells stand out, the beams span just those."""
        beams = self._mixtures(send, self.aperture.system.streams, seed=0)
        return orthonormal_rows(beams, 1e-6).mT

    def listening(self, listen: Float[Tensor, "user slow fast"], frame: int) -> Listening:
        """Each chain takes the phases of its own mixture of the cells."""
        system = self.aperture.system
        return Listening.towards(system, self._mixtures(listen, system.rf_chains, seed=1 + frame))

    def _mixtures(self, numbers: Tensor, count: int, seed: int) -> Complex[Tensor, "user count tx"]:
        amplitudes = ((SHARPNESS * numbers).flatten(1).log_softmax(1) / 2).exp().unflatten(1, self.shape)
        turns = complex_gaussian(np.random.default_rng(seed), count, *self.shape).sgn().to(numbers.device)
        gains = amplitudes[:, None] * turns
        return (self.slow.T.to(gains) @ gains @ self.fast.to(gains)).flatten(2)


class ModuleFollowing:
    """A plain module on its way through some users' frames. With a second map, it chooses where to listen."""

    def __init__(self, module: nn.Module, maps: Maps, usual: Float[Tensor, "slow fast"], users: int) -> None:
        self.module = module
        self.maps = maps
        self.usual = usual.expand(users, -1, -1)
        self.frame = 0
        self.slots = [maps.listening(self.usual, 0)]
        self.state: Any = None

    def step(self, pilots: list[Tensor]) -> Tensor:
        answer = self.module(self.maps.heard(self.slots[0], pilots[0]).detach(), self.state)
        require(
            isinstance(answer, tuple) and len(answer) == 2,
            "On this task a module is called as module(inputs, state), and must return (outputs, state).",
        )
        outputs, self.state = answer
        self.frame += 1
        listen = self.usual + outputs[:, 1].detach() if outputs.shape[1] > 1 else self.usual
        self.slots = [self.maps.listening(listen, self.frame)]
        return self.maps.beams(outputs[:, 0])


class SmallRecurrent(nn.Module):
    """The plain module on the board: a gated memory of each cell, which sees its neighbours."""

    def __init__(self, input_shape: list[int], output_shape: list[int], width: int = 16) -> None:
        super().__init__()
        self.width = width
        self.cell = nn.Conv2d(input_shape[0] + width, 2 * width, 3, padding=1)
        self.head = nn.Conv2d(width, output_shape[0], 3, padding=1)

    def forward(self, inputs: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
        if state is None:
            state = inputs.new_zeros(len(inputs), self.width, *inputs.shape[2:])
        gate, news = self.cell(torch.cat([inputs, state], 1)).chunk(2, 1)
        state = torch.lerp(state, news.tanh(), (gate - 1).sigmoid())
        return self.head(state), state
