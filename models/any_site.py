"""DeepBF for any site: a pursuit finds paths, and a small transformer decides how to hedge around them."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from thzjrc.effort import FULL
from thzjrc.errors import require
from thzjrc.estimation.hedging import PathBatch, across_band
from thzjrc.estimation.pilots import beams_as_channel
from thzjrc.estimation.prior import Aperture, PriorGrid, prior_probes
from thzjrc.estimation.pursuit import TRAITS, Pursuit
from thzjrc.models.batches import BeamBatch
from thzjrc.models.from_pilots import PilotNetwork
from thzjrc.models.learned_hedge import LearnedHedge
from thzjrc.models.losses import rate_loss
from thzjrc.physics import Paths, Probes, Sounding, System
from thzjrc.physics.wiring import shifter_phases
from thzjrc.schema import from_plain, to_plain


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
            probes = replace(probes, subcarriers=self.subcarriers)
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
        probes = prior_probes(
            PriorGrid(self.aperture, self.prior.cpu()),
            self.sounding.slots,
            steps=probe_steps,
            wideband=bool(self.subcarriers),
        )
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

    def hearing(self, subcarriers: Sequence[int], repeats: int = 1) -> Self:
        """The same weights, for pilots on these subcarriers, with the slots so many times over."""
        network = copy.copy(self)
        network.subcarriers = tuple(subcarriers)
        probes = Probes(self.probes.w.repeat(repeats, 1, 1), self.sounding.snr_db, network.subcarriers)
        network._pursuit = Pursuit(self.pursuit.grid, probes)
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


class DeepBFOFDM(DeepBFAnySite):
    """It hears every subcarrier through one setting, finds each path's delay too, and its beams follow the squint."""

    title = "DeepBF from OFDM pilots"

    def __init__(self, system: System, slots: int = 1, snr_db: float = 0.0, width: int = 80, layers: int = 3) -> None:
        require(
            system.subcarriers > 1, "This network hears a band. Give system.subcarriers, or use model=deepbf_any_site."
        )
        super().__init__(system, slots, snr_db, width, layers)
        self.subcarriers = tuple(range(system.subcarriers))

    @torch.no_grad()
    def estimate(self, pilots: Tensor) -> Tensor:
        """Pilots ``[batch, slot, subcarrier, rf]`` to rows ``[batch, subcarrier, stream, tx]``, for the whole band."""
        found = self.pursuit(self.whitened(pilots).cpu()).to(self.weights_device)
        change = self.change_for(found)
        beams = across_band(
            self.aperture, found, lambda each, count: self.hedge(each, change.repeat_interleave(count, 0))
        )
        return beams_as_channel(beams, self.system).cpu()

    def with_band(self, band: Mapping[str, Any]) -> Self:
        """No weight depends on it."""
        network = copy.copy(self)
        network.system = from_plain(System, to_plain(self.system) | dict(band), "system")
        count = network.system.subcarriers
        require(count > 1, "This network hears a band. For one subcarrier, use checkpoint=any_site.")
        network.aperture, network.subcarriers = Aperture(network.system), tuple(range(count))
        network._pursuit = None
        return network
