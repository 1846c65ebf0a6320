"""The base classes of networks that hear a channel only through pilots."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from thzjrc.errors import require
from thzjrc.estimation import Site
from thzjrc.estimation.pilot_fit import OFFSETS, Receiver, likeliest_offsets
from thzjrc.estimation.pilots import Fingerprints, beams_as_channel
from thzjrc.models.batches import BeamBatch
from thzjrc.models.losses import rate_loss
from thzjrc.models.network import Beamformer, array_keys
from thzjrc.physics import Probes, Sounding, System, spectral_efficiency
from thzjrc.physics.as_built import ArrayErrors, through_ports
from thzjrc.physics.linalg import abs2, complex_gaussian
from thzjrc.physics.precoders import full_power
from thzjrc.solvers import Design, Direct, FromPilots, Problem
from thzjrc.solvers.from_pilots import heard_pilots
from thzjrc.solvers.real_array import RealArray

TURN_SCALE = 10.0  # phases need longer steps than weights do
LANDMARKS = 2048  # positions that the checkpoint remembers, to tell whether pilots come from its site
LANDMARK_PATHS = 4
LANDMARK_MISMATCH = 0.1
FALSE_ALARMS = 0.01
NOISE_DRAWS = 64
BAND_KEYS = ("subcarriers", "null_subcarriers", "carrier_ghz", "bandwidth_ghz")
LEVEL_STEP = 0.25  # nepers: pilots this close in level are held against the same noise


@dataclass
class PilotBatch:
    """Channels ``[batch, row, mode]`` in the site's basis, whose first row sends the pilots, and whitened noise."""

    channel: Tensor
    noise: Tensor
    snr_db: float
    errors: ArrayErrors | None = None
    level: Tensor | float = 1.0  # of each sample's pilots, against the network's `sounding`
    band: Tensor | None = None  # h at the ports, ``[batch, subcarrier, tx]``, for a network that hears them all

    def __len__(self) -> int:
        return len(self.channel)


class PilotNetwork(Beamformer):
    """Implement `listening` and `beams`. The direct solver puts the beams on the hardware and lights the targets."""

    task_name = "pilots"
    title = "DeepBF from pilots"
    needs_labels = False
    needs_dense_channel = True
    learns_site: ClassVar[bool] = False
    probes_kind = "its own"  # what a board says of its probes
    subcarriers: tuple[int, ...] = ()  # that it hears, as in `Probes`

    def __init__(self, system: System, sounding: Sounding) -> None:
        super().__init__(system)
        require(not system.users, "Designs from pilots are for one receiver. Leave out system.users and the user axis.")
        self.sounding = sounding

    def listening(self) -> Probes:
        """`probes` on the network's device, with gradients if they are learned."""
        raise NotImplementedError

    def beams(self, white: Tensor) -> Tensor:
        """Whitened pilots ``[batch, slot·rf]`` to ``[batch, tx, stream]``, at full power."""
        raise NotImplementedError

    @property
    def probes(self) -> Probes:
        """How to set the phase shifters while the pilots arrive."""
        return Probes(self.listening().w.detach().cpu(), self.sounding.snr_db, self.subcarriers)

    @torch.no_grad()
    def estimate(self, pilots: Tensor) -> Tensor:
        """Pilots ``[batch, slot, rf]`` to rows ``[batch, stream, tx]`` that a solver can take for the channel."""
        return beams_as_channel(self.beams(self.whitened(pilots)), self.system).cpu()

    def method(self, solver: Direct = Direct(), seed: int = 0, snr_db: float | None = None) -> FromPilots:
        """The network followed by `solver`, as a method. `snr_db` sounds at another SNR than it was trained for."""
        probes = self.probes if snr_db is None else replace(self.probes, snr_db=snr_db)
        return FromPilots(_Estimator(self, probes), solver, seed)

    def design(self, problem: Problem) -> Design:
        """Sound the problem's channel, and design from the pilots alone."""
        return self.method()(problem)

    def precoder(self, problem: Problem) -> Tensor:
        """The beams alone, before the hardware and the targets."""
        beams = self.beams(self.whitened(self.method().sound(problem)))
        return beams[:, None].expand(-1, problem.system.subcarriers, -1, -1)

    def loss(self, batch: BeamBatch) -> Tensor:
        """Minus the rate of the beams."""
        beams = self.beams(self.whitened(self.pilots_of(batch)))[:, None].expand(
            -1, batch.truth.system.subcarriers, -1, -1
        )
        return rate_loss(batch.truth.rate(through_ports(beams, batch.errors)))

    def pilots_of(self, batch: BeamBatch) -> Tensor:
        if not batch.errors:
            return self.method().sound(batch.known)
        return heard_pilots(replace(self.probes, w=batch.errors.realised(self.probes.w)), batch.truth, 0)

    def unlike_site(self, pilots: Tensor) -> Tensor:
        """Never, for a network that knows no site."""
        return torch.zeros(len(pilots), dtype=torch.bool)

    def hardware_files(self) -> dict[str, dict[str, Tensor]]:
        return {"probe.npz": {"w": self.probes.w, "setting": self.probes.w}}

    def hardware_files_on(self, array: RealArray) -> dict[str, dict[str, Tensor]]:
        w = array.probes(self.method().estimator).w
        return {"probe.npz": {"w": w, "setting": w}}

    def response_on(self, errors: ArrayErrors | None, vectors: Tensor) -> Tensor:
        """Like that of `listening`, through an array with errors whose pilots are whitened as if it had none."""
        probes = self.listening()
        if errors is None:
            return probes.response(vectors)
        return (
            probes.measurement.whiten(Probes(errors.realised(probes.w)).measurement(vectors)) * self.sounding.amplitude
        )

    def fixed_keys(self) -> tuple[str, ...]:
        band = BAND_KEYS if self.subcarriers else ()
        return (*array_keys(self.system), *band, "rf_chains", "streams", "structure", "span", "phase_bits", "users")

    def whitened(self, pilots: Tensor) -> Tensor:
        """Pilots ``[batch, slot, (subcarrier,) rf]`` as one row each with white noise, on the network's device."""
        wanted = {"slot(s)": len(self.probes.w), "subcarriers": len(self.subcarriers), "rf": self.system.rf_chains}
        wanted = {axis: length for axis, length in wanted.items() if length}
        require(
            pilots.shape[1:] == tuple(wanted.values()),
            f"The pilots are {list(pilots.shape)}; this network needs "
            f"[sample, {', '.join(f'{length} {axis}' for axis, length in wanted.items())}].",
        )
        return self.probes.whiten(pilots.cpu().to(torch.complex64)).to(self.weights_device)


class SiteNetwork(PilotNetwork):
    """Its beams are mixtures of the `modes` directions that one site uses. Implement `mixtures` and `adopt`."""

    learns_site = True
    basis_parts: Tensor
    usage: Tensor
    first_phases: Tensor
    landmark_parts: Tensor
    least_familiarity: Tensor

    def __init__(self, system: System, sounding: Sounding, modes: int, learns_probes: bool) -> None:
        super().__init__(system, sounding)
        ports = system.tx_ports
        shifters = (sounding.slots, system.rf_chains, system.chain_span)
        landmarks = torch.zeros(LANDMARKS, sounding.slots * system.rf_chains, LANDMARK_PATHS, 2)
        self.register_buffer("basis_parts", torch.stack([torch.eye(ports, modes), torch.zeros(ports, modes)], -1))
        self.register_buffer("usage", torch.ones(modes))
        self.register_buffer("first_phases", 2 * torch.pi * torch.rand(shifters))
        self.register_buffer("landmark_parts", landmarks)
        self.register_buffer("least_familiarity", torch.tensor(-torch.inf))
        self.probe_turn = nn.Parameter(torch.zeros(shifters)) if learns_probes else None

    def mixtures(self, white: Tensor) -> Tensor:
        """Whitened pilots ``[batch, slot·rf]`` to beams ``[batch, mode, stream]`` in the site's basis."""
        return self(white)

    def adopt(self, site: Site, is_new: bool) -> Site:
        """Get ready to train on a site. Returns it in this network's basis, which a trained one keeps."""
        if is_new:
            self.basis_parts.copy_(torch.view_as_real(site.basis))
            self.usage.copy_(site.usage)
            return site
        return replace(site, basis=self.basis, usage=self.usage, transmit=site.transmit @ (site.basis.mH @ self.basis))

    @property
    def basis(self) -> Tensor:
        return torch.view_as_complex(self.basis_parts.float())

    def listening(self) -> Probes:
        phases = self.first_phases if self.probe_turn is None else self.first_phases + TURN_SCALE * self.probe_turn
        return Probes.from_phases(self.system, phases, self.sounding.snr_db)

    def beams(self, white: Tensor) -> Tensor:
        return self.basis @ self.mixtures(white)

    def weighed(self, mixtures: Tensor) -> Tensor:
        """At full power, with each mode scaled by how much the site uses it, so that all weights are of one size."""
        return full_power(mixtures * mode_scale(self.usage)[:, None])

    def heard(self, batch: PilotBatch) -> Tensor:
        """The batch's whitened pilots, through the probes as they are now."""
        if batch.band is not None:
            return self.response_on(batch.errors, batch.band.mT).mT.flatten(1) * batch.level + batch.noise
        return batch.channel[:, 0].conj() @ self.response_on(batch.errors, self.basis).mT * batch.level + batch.noise

    def channel_with_errors(self, batch: PilotBatch) -> Tensor:
        """The batch's channels as the beams meet them, behind the ports' errors."""
        if batch.errors is None:
            return batch.channel
        return batch.channel @ (self.basis.mH * batch.errors.port_gain.to(self.basis) @ self.basis)

    def loss(self, batch: BeamBatch | PilotBatch) -> Tensor:
        """Minus the rate of the beams."""
        if isinstance(batch, BeamBatch):
            return super().loss(batch)
        return rate_loss(
            spectral_efficiency(self.channel_with_errors(batch), self.mixtures(self.heard(batch)), batch.snr_db)
        )

    @torch.no_grad()
    def remember(self, site: Site) -> None:
        """Keep the pilots of some positions, and find how familiar those of the others look."""
        if self.subcarriers:  # a site's positions are known on one subcarrier alone
            return
        rng = np.random.default_rng(0)
        response = self.probes.response(site.basis)
        order = rng.permutation(len(site))
        landmarks = np.resize(order[: min(LANDMARKS, max(1, 3 * len(site) // 4))], LANDMARKS)
        others = np.resize(order[min(LANDMARKS, 3 * len(site) // 4) :], 2 * LANDMARKS)
        modes, values, _ = torch.linalg.svd(response @ site.pilot_paths(landmarks), full_matrices=False)
        strongest = torch.view_as_real((modes * values[:, None])[..., :LANDMARK_PATHS])
        self.landmark_parts.zero_()[:, :, : strongest.shape[2]] = strongest
        white = site.draw(others, rng)[:, 0].conj() @ response.mT + complex_gaussian(rng, len(others), len(response))
        self.least_familiarity.copy_(self._familiarity(white).quantile(FALSE_ALARMS))

    @torch.no_grad()
    def unlike_site(self, pilots: Tensor) -> Tensor:
        """True where pilots fit the site worse than 99% of its own do, ``[batch]``."""
        if self.subcarriers:
            return super().unlike_site(pilots)
        familiarity = self._familiarity(self.whitened(pilots).cpu())
        return familiarity.isnan() | (familiarity < self.least_familiarity.cpu())  # NaN where their power overflows

    @property
    def remembers_site(self) -> bool:
        return bool(self.least_familiarity.isfinite())

    @torch.no_grad()
    def chance_of_noise(self, pilots: Tensor) -> Tensor:
        """The share of draws of noise, as loud as the pilots, that fit the site as well as they do, ``[batch]``."""
        white = self.whitened(pilots).cpu()
        draws = nn.functional.normalize(complex_gaussian(np.random.default_rng(0), NOISE_DRAWS, white.shape[1]), dim=1)
        levels, which = (white.norm(dim=1).clamp(1e-3, 1e9).log() / LEVEL_STEP).round().unique(return_inverse=True)
        of_noise = torch.stack([self._familiarity(draws * (LEVEL_STEP * each).exp()) for each in levels])
        at_level = nn.functional.normalize(white, dim=1) * (LEVEL_STEP * levels[which, None]).exp()
        return 1 - (self._familiarity(at_level)[:, None] > of_noise[which]).float().mean(1)

    @torch.no_grad()
    def receiver(self, pilots: Tensor) -> Receiver:
        """The least correction that makes a log look like the site: none, one gain, or each user's offset too."""

        def unlike(receiver: Receiver) -> Tensor:
            return self.unlike_site(pilots * receiver.correction(self.sounding.slots))

        perfect = Receiver(torch.ones(len(pilots), dtype=torch.float64), torch.zeros(len(pilots)))
        if not more_than_chance(unlike(perfect)):
            return perfect
        levelled = replace(perfect, gain=perfect.gain * self._level(pilots))
        if self.sounding.slots > 1 and more_than_chance(unlike(levelled)):
            offset_rad = self._offsets(pilots / levelled.gain[:, None, None])
            for each in (replace(perfect, offset_rad=offset_rad), replace(levelled, offset_rad=offset_rad)):
                if not more_than_chance(unlike(each)):
                    return each
        return levelled if unlike(levelled).sum() <= unlike(perfect).sum() else perfect

    def untrained(self) -> Self:
        """It keeps the site's basis and the probes that this one started from."""
        network = super().untrained()
        for name in ("basis_parts", "usage", "first_phases"):
            setattr(network, name, getattr(self, name))
        return network

    def _level(self, pilots: Tensor) -> float:
        """The amplitude of the log's median user over that of the site's."""
        peak = pilots.abs().amax((1, 2)).double()
        heard = peak > 0
        if not heard.any():
            return 1.0
        white = self.whitened(pilots[heard] / peak[heard, None, None]).cpu()
        amplitude = peak[heard] * white.norm(dim=1)
        usual_power = self.landmark_parts.float().square().sum((1, 2, 3)).median().item() + white.shape[1]
        return amplitude.median().item() / usual_power**0.5

    def _offsets(self, pilots: Tensor) -> Tensor:
        turns = Receiver(torch.ones(len(OFFSETS)), OFFSETS).correction(self.sounding.slots)
        white = self.whitened((pilots[:, None] * turns).flatten(0, 1)).cpu()
        return likeliest_offsets(self._familiarity(white).unflatten(0, (len(pilots), -1)))

    def _familiarity(self, white: Tensor) -> Tensor:
        """The log-likelihood of the pilots under the site, over that of white noise as loud as they are."""
        landmarks = Fingerprints(torch.view_as_complex(self.landmark_parts.float().cpu()))
        parts = white.split(64)  # which stay in the cache
        scores = torch.cat([landmarks.log_likelihood(part, LANDMARK_MISMATCH).logsumexp(1) for part in parts])
        return scores + white.shape[1] * abs2(white).mean(1).clamp_min(1e-6).log()


def more_than_chance(unlike: Tensor) -> bool:
    """Whether too many pilots are unlike a site for them all to come from it. Its own are flagged now and then."""
    expected = FALSE_ALARMS * len(unlike)
    return bool(unlike.sum() > 2 * expected + 3 * expected**0.5)


def mode_scale(usage: Tensor) -> Tensor:
    return (usage / usage[0] + 1e-4) ** 0.25


@dataclass(frozen=True)
class _Estimator:
    network: PilotNetwork
    probes: Probes

    @property
    def knows_site(self) -> bool:
        return self.network.learns_site

    def __call__(self, pilots: Tensor) -> Tensor:
        return self.network.estimate(pilots)
