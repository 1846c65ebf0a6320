"""DeepBF for any site: a pursuit finds paths, and a small transformer decides how to hedge around them."""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from thzjrc.effort import FULL
from thzjrc.estimation.hedging import PathBatch
from thzjrc.estimation.prior import Aperture, PriorGrid, prior_probes
from thzjrc.estimation.pursuit import Pursuit
from thzjrc.models.batches import BeamBatch
from thzjrc.models.from_pilots import PilotNetwork
from thzjrc.models.learned_hedge import LearnedHedge
from thzjrc.models.losses import rate_loss
from thzjrc.physics import Paths, Probes, Sounding, System
from thzjrc.physics.wiring import shifter_phases

TRAITS = 7  # of each path that the pursuit finds


class PursuitNetwork(PilotNetwork):
    """Implement `forward`, from the paths that its `pursuit` finds to beams ``[batch, tx, stream]``."""

    probes_kind = "prior"
    prior: Tensor
    phases: Tensor

    def __init__(self, system: System, slots: int = 4, snr_db: float = 0.0) -> None:
        super().__init__(system, Sounding(slots, snr_db))
        with torch.device("cpu"):  # also while the parameters are only being counted
            self.aperture = Aperture(system)
        self.register_buffer("prior", torch.full(self.aperture.cells, 1 / math.prod(self.aperture.cells)))
        self.register_buffer("phases", 2 * torch.pi * torch.rand(slots, system.rf_chains, system.chain_span))
        self._pursuit: Pursuit | None = None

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
        network.system = replace(self.system, phase_bits=phase_bits)
        network._pursuit = None
        return network

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._pursuit = None

    def loss(self, batch: BeamBatch | PathBatch) -> Tensor:
        if isinstance(batch, BeamBatch):
            return super().loss(batch)
        return rate_loss(batch.rate(self.aperture, self(batch.found)))

    def untrained(self) -> Self:
        """It keeps the prior and the probes, and so is the pursuit without a hedge."""
        network = super().untrained()
        network.prior = self.prior
        network.phases = self.phases
        return network


class DeepBFAnySite(LearnedHedge, PursuitNetwork):
    """It is trained on the rate of its beams, on random sites alone. A design job scales pilots to unit noise."""

    title = "DeepBF for any site"

    def __init__(self, system: System, slots: int = 4, snr_db: float = 0.0, width: int = 96, layers: int = 3) -> None:
        super().__init__(system, slots, snr_db)
        self.add_layers(TRAITS, width, layers)
