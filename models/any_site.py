"""DeepBF for any site: a pursuit finds paths, and a small transformer decides how to hedge around them."""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from thzjrc.effort import FULL
from thzjrc.estimation.hedging import Hedge, Lesson
from thzjrc.estimation.prior import Aperture, PriorGrid, prior_probes
from thzjrc.estimation.pursuit import PATH_SHARES, Found, Pursuit
from thzjrc.models.from_pilots import PilotNetwork
from thzjrc.models.network import BeamBatch, check_positive
from thzjrc.physics import Paths, Probes, Sounding, System
from thzjrc.physics.wiring import shifter_phases

OCTAVES = (1, 2, 4, 8, 16)  # of the sines that tell a path's place
HEADS = 4


class DeepBFAnySite(PilotNetwork):
    """It is trained on the rate of its beams, on random sites alone. A design job scales pilots to unit noise."""

    title = "DeepBF for any site"
    probes_kind = "prior"
    prior: Tensor
    phases: Tensor

    def __init__(self, system: System, slots: int = 4, snr_db: float = 0.0, width: int = 96, layers: int = 3) -> None:
        super().__init__(system, Sounding(slots, snr_db))
        check_positive(width=width // HEADS, layers=layers)
        with torch.device("cpu"):  # also while the parameters are only being counted
            self.aperture = Aperture(system)
            self.hedge = Hedge(self.aperture)
        self.register_buffer("prior", torch.full(self.aperture.cells, 1 / math.prod(self.aperture.cells)))
        self.register_buffer("phases", 2 * torch.pi * torch.rand(slots, system.rf_chains, system.chain_span))
        width = width // HEADS * HEADS
        self.stem = nn.Sequential(nn.Linear(7 + 4 * (1 + 2 * len(OCTAVES)), width), nn.GELU(), nn.Linear(width, width))
        self.rank = nn.Parameter(0.2 * torch.randn(len(PATH_SHARES), width))
        self.layers = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(width, HEADS, 2 * width, 0.0, "gelu", batch_first=True, norm_first=True)
                for _ in range(layers)
            )
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, self.hedge.mix[0].numel(), bias=False))
        nn.init.normal_(self.head.get_parameter("1.weight"), std=0.006)  # it starts close to the plain pursuit
        self._pursuit: Pursuit | None = None

    def forward(self, found: Found) -> Tensor:
        """Beams ``[batch, tx, stream]``."""
        places = torch.cat([found.frequencies, found.frequencies - found.frequencies[:, :1]], -1)
        angles = (2 * math.pi * places[..., None] * places.new_tensor(OCTAVES)).flatten(2)
        tokens = self.stem(torch.cat([found.traits / 2, 6 * places, angles.sin(), angles.cos()], -1)) + self.rank
        with sdpa_kernel(SDPBackend.MATH):  # on so few tokens, the fused kernel is the slower
            tokens = self.layers(tokens)
        return self.hedge(found, self.head(tokens).float().unflatten(-1, self.hedge.mix.shape[1:]))

    @property
    def pursuit(self) -> Pursuit:
        """It has no weights, and runs on the CPU."""
        if self._pursuit is None:
            probes = Probes.from_phases(self.system, self.phases.cpu(), self.sounding.snr_db)
            self._pursuit = Pursuit(PriorGrid(self.aperture, self.prior.cpu()), probes)
        return self._pursuit

    @property
    def probes(self) -> Probes:
        return self.pursuit.probes

    def listening(self) -> Probes:
        return Probes.from_phases(self.system, self.phases, self.sounding.snr_db)

    def beams(self, white: Tensor) -> Tensor:
        return self(self.pursuit(white.cpu()).to(white.device))

    def survey(self, paths: Paths, probe_steps: int = FULL.probe_steps) -> None:
        """Take the prior, and the probes that suit it, from a sample of sites."""
        self.prior.copy_(self.aperture.prior(paths))
        probes = prior_probes(PriorGrid(self.aperture, self.prior.cpu()), self.sounding.slots, steps=probe_steps)
        self.phases.copy_(shifter_phases(probes.w, self.system))
        self._pursuit = None

    def with_phase_bits(self, phase_bits: int | None) -> Self:
        """Its probes are rounded, and the pursuit knows that they are. No weight depends on them."""
        if phase_bits == self.system.phase_bits:
            return self
        network = copy.copy(self)
        network.system, network._pursuit = replace(self.system, phase_bits=phase_bits), None
        return network

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._pursuit = None

    def loss(self, batch: BeamBatch | Lesson) -> Tensor:
        if isinstance(batch, BeamBatch):
            return super().loss(batch)
        return -batch.rate(self.aperture, self(batch.found)).mean()

    def untrained(self) -> Self:
        """It keeps the prior and the probes, and so is the pursuit without a hedge."""
        network = super().untrained()
        network.prior, network.phases = self.prior, self.phases
        return network
