"""A plain module on the `pilots` task."""

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from thzjrc.estimation import Site, matched_probes, scattered_probes
from thzjrc.models.batches import BeamBatch
from thzjrc.models.from_pilots import PilotBatch, SiteNetwork, mode_scale
from thzjrc.models.losses import rate_loss
from thzjrc.models.plain import PlainNetwork, Truth, as_complex, as_real
from thzjrc.physics import Sounding, System, spectral_efficiency
from thzjrc.physics.linalg import abs2, unit_modulus
from thzjrc.physics.precoders import full_power
from thzjrc.physics.wiring import shifter_phases


@dataclass(frozen=True)
class PilotsTruth(Truth):
    """The true channels ``[batch, subcarrier, row, mode]`` in the site's basis."""

    channel: Tensor
    usage: Tensor
    snr_db: float

    def __len__(self) -> int:
        return len(self.channel)

    def rate(self, outputs: Tensor) -> Tensor:
        """Of each sample's beams, before the hardware and the targets."""
        beams = full_power(as_complex(self.shaped(outputs)) * mode_scale(self.usage)[:, None])
        return spectral_efficiency(
            self.channel, beams[:, None].expand(-1, self.channel.shape[1], -1, -1), self.snr_db
        ).float()

    def loss(self, outputs: Tensor) -> Tensor:
        return rate_loss(self.rate(outputs))


class PilotsModule(PlainNetwork, SiteNetwork):
    """The module gets the whitened pilots, and gives each stream's beam as a mixture of the site's modes."""

    def __init__(
        self,
        system: System,
        slots: int,
        snr_db: float,
        modes: int,
        probes: Literal["scattered", "matched", "learned", "prior"] = "scattered",
        wideband: bool = False,
    ) -> None:
        super().__init__(system, Sounding(slots, snr_db), modes, learns_probes=probes == "learned")
        self.probes_kind = probes
        self.choose_probes = matched_probes if probes == "matched" else scattered_probes
        self.subcarriers = tuple(range(system.subcarriers)) if wideband else ()
        band = (system.subcarriers,) if wideband else ()
        self.input_shape = (slots, *band, system.rf_chains, 2)
        self.output_shape = (modes, system.streams, 2)

    def adopt(self, site: Site, is_new: bool) -> Site:
        if is_new and self.probes_kind != "prior":  # which the task sets
            self.first_phases.copy_(shifter_phases(self.choose_probes(site, self.sounding).w, self.system))
        return super().adopt(site, is_new)

    def inputs(self, white: Tensor) -> Tensor:
        """The loudest pilot is turned real, as their common phase says nothing. Their level becomes its logarithm."""
        loudest = white.gather(1, abs2(white).argmax(1, keepdim=True))
        power = abs2(white).mean(1, keepdim=True) + 1e-6
        scaled = white * unit_modulus(loudest.detach()).conj() * (power.log1p() / power).sqrt()
        by_slot = scaled.unflatten(1, (-1, self.sounding.slots, self.system.rf_chains)).transpose(1, 2)
        return as_real(by_slot).reshape(-1, *self.input_shape)

    def mixtures(self, white: Tensor) -> Tensor:
        return self.weighed(as_complex(self(self.inputs(white))))

    def pair(self, batch: BeamBatch | PilotBatch) -> tuple[Tensor, PilotsTruth]:
        if isinstance(batch, PilotBatch):
            white = self.heard(batch)
            channel = self.channel_with_errors(batch)[:, None]
            snr_db = batch.snr_db
        else:
            white = self.whitened(self.pilots_of(batch))
            basis = batch.errors.port_gain.to(self.basis)[:, None] * self.basis if batch.errors else self.basis
            channel = batch.truth.channel @ basis
            snr_db = batch.truth.snr_db
        return self.inputs(white), PilotsTruth(self.output_shape, channel, self.usage, snr_db)
