"""DeepBF from pilots: the probes and the beams, learned together for one site, with no labels."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from thzjrc.errors import require
from thzjrc.estimation import Site, matched_probes
from thzjrc.estimation.pilots import Fingerprints, beams_as_channel
from thzjrc.models.network import BeamBatch, Beamformer, array_keys, check_positive
from thzjrc.physics import Probes, Sounding, System, spectral_efficiency
from thzjrc.physics.linalg import abs2, complex_gaussian
from thzjrc.physics.precoders import full_power
from thzjrc.physics.wiring import shifter_phases
from thzjrc.solvers import Design, Direct, FromPilots, Problem

TURN_SCALE = 10.0  # phases need longer steps than weights do
LANDMARKS = 2048  # positions that the checkpoint remembers, to tell whether pilots come from its site
LANDMARK_PATHS = 4
LANDMARK_MISMATCH = 0.1
FALSE_ALARMS = 0.01


@dataclass
class PilotBatch:
    """Channels ``[batch, row, mode]`` in the site's basis, whose first row sends the pilots, and whitened noise."""

    channel: Tensor
    noise: Tensor
    snr_db: float

    def __len__(self) -> int:
        return len(self.channel)


class DeepBFPilots(Beamformer):
    """Learned matched filters on the pilots, a few residual blocks, and one beam for each stream in the site's basis.

    It is trained on the rate of those beams. The direct solver then puts them on the hardware and lights the targets,
    so any targets and any `min_gain_db` work without training again. It knows one site, and fails on another.
    """

    needs_labels = False
    needs_dense_channel = True
    basis_parts: Tensor
    usage: Tensor
    first_phases: Tensor
    landmark_parts: Tensor
    least_familiarity: Tensor

    def __init__(
        self,
        system: System,
        slots: int = 1,
        snr_db: float = 0.0,
        modes: int | None = None,
        filters: int = 512,
        width: int = 512,
        blocks: int = 2,
    ) -> None:
        super().__init__(system)
        modes = min(modes or 256, system.tx_ports)
        check_positive(modes=modes, filters=filters, width=width, blocks=blocks)
        require(not system.users, "deepbf_pilots serves one receiver. Leave out system.users and the user axis.")
        self.sounding, outputs = Sounding(slots, snr_db), slots * system.rf_chains
        self.register_buffer(
            "basis_parts", torch.stack([torch.eye(system.tx_ports, modes), torch.zeros(system.tx_ports, modes)], -1)
        )
        self.register_buffer("usage", torch.ones(modes))
        self.register_buffer("first_phases", 2 * torch.pi * torch.rand(slots, system.rf_chains, system.chain_span))
        self.register_buffer("landmark_parts", torch.zeros(LANDMARKS, outputs, LANDMARK_PATHS, 2))
        self.register_buffer("least_familiarity", torch.tensor(-torch.inf))
        self.probe_turn = nn.Parameter(torch.zeros_like(self.first_phases))
        self.filters = nn.Parameter(torch.randn(outputs, filters, 2) / 8)
        self.stem = nn.Linear(filters + 1, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.GELU(), nn.Linear(width, width))
            for _ in range(blocks)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * system.streams * modes))

    @property
    def basis(self) -> Tensor:
        return torch.view_as_complex(self.basis_parts.float())

    @property
    def probes(self) -> Probes:
        """How to set the phase shifters while the pilots arrive."""
        return Probes(self._probes().w.detach().cpu(), self.sounding.snr_db)

    def forward(self, white: Tensor) -> Tensor:
        """Whitened pilots ``[batch, slot·rf]`` to beams ``[batch, mode, stream]`` in the site's basis."""
        power = abs2(white).sum(-1, keepdim=True) + 1e-6
        # The phase that all pilots share says nothing of where the receiver is, and a squared magnitude drops it.
        matches = abs2(white @ torch.view_as_complex(self.filters)) * (32 / power)
        state = self.stem(torch.cat([matches - 1, (power / white.shape[1]).log()], -1))
        for block in self.blocks:
            state = state + block(state)
        beams = torch.view_as_complex(self.head(state).unflatten(-1, (self.system.streams, -1, 2)))
        return full_power((beams * (self.usage / self.usage[0] + 1e-4) ** 0.25).mT)

    @torch.no_grad()
    def estimate(self, pilots: Tensor) -> Tensor:
        """Pilots ``[batch, slot, rf]`` to rows ``[batch, stream, tx]`` that a solver can take for the channel."""
        return beams_as_channel(self.basis @ self(self._whiten(pilots).to(self.basis.device)), self.system).cpu()

    def method(self, solver: Direct = Direct(), seed: int = 0, snr_db: float | None = None) -> FromPilots:
        """The network followed by `solver`, as a method. `snr_db` sounds at another SNR than it was trained for."""
        probes = self.probes if snr_db is None else Probes(self.probes.w, snr_db)
        return FromPilots(_Estimator(self, probes), solver, seed)

    def design(self, problem: Problem) -> Design:
        """Sound the problem's channel, and design from the pilots alone."""
        design, device = self.method()(problem), problem.channel.device
        return Design(design.f_rf.to(device), design.f_bb.to(device), design.progress)

    def precoder(self, problem: Problem) -> Tensor:
        """The beams alone, before the hardware and the targets."""
        beams = self.basis @ self(self._whiten(self.method().sound(problem)).to(self.basis.device))
        return beams[:, None].expand(-1, problem.system.subcarriers, -1, -1)

    def loss(self, batch: BeamBatch | PilotBatch) -> Tensor:
        """Minus the rate of the beams."""
        if isinstance(batch, BeamBatch):
            return -batch.truth.rate(self.precoder(batch.known)).mean().float()
        white = batch.channel[:, 0].conj() @ self._probes().response(self.basis).mT + batch.noise
        return -spectral_efficiency(batch.channel, self(white), batch.snr_db).float()

    @torch.no_grad()
    def settle(self, site: Site, old_basis: Tensor | None = None) -> None:
        """Take a site's basis. A new network starts from matched probes; one with an `old_basis` keeps its beams."""
        if old_basis is None:
            self.first_phases.copy_(shifter_phases(matched_probes(site, self.sounding).w, self.system))
        else:
            old_scale, scale = ((usage / usage[0] + 1e-4) ** 0.25 for usage in (self.usage, site.usage))
            change = site.basis.mH @ (old_basis * old_scale) / scale[:, None]
            for parameter in self.head[1].parameters():
                parts = parameter.reshape(self.system.streams, len(change), 2, -1)
                moved = change @ torch.complex(parts[:, :, 0], parts[:, :, 1])
                parameter.copy_(torch.stack([moved.real, moved.imag], 2).reshape(parameter.shape))
        self.basis_parts.copy_(torch.view_as_real(site.basis))
        self.usage.copy_(site.usage)

    @torch.no_grad()
    def remember(self, site: Site) -> None:
        """Keep the pilots of some positions, and find how familiar those of the others look."""
        rng, response = np.random.default_rng(0), self.probes.response(site.basis)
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
        return self._familiarity(self._whiten(pilots)) < self.least_familiarity.cpu()

    def untrained(self) -> Self:
        """It keeps the site's basis and starts from the matched probes, as this one did."""
        network = super().untrained()
        for name in ("basis_parts", "usage", "first_phases"):
            setattr(network, name, getattr(self, name))
        return network

    def companions(self) -> dict[str, dict[str, Tensor]]:
        return {"probe.npz": {"w": self.probes.w}}

    def fixed_keys(self) -> tuple[str, ...]:
        return (*array_keys(self.system), "rf_chains", "streams", "structure", "span", "phase_bits", "users")

    def _probes(self) -> Probes:
        return Probes.from_phases(self.system, self.first_phases + TURN_SCALE * self.probe_turn, self.sounding.snr_db)

    def _whiten(self, pilots: Tensor) -> Tensor:
        pilots, wanted = torch.as_tensor(pilots), (self.sounding.slots, self.system.rf_chains)
        require(
            pilots.ndim == 3 and pilots.shape[1:] == wanted,
            f"The pilots are {list(pilots.shape)}; this network needs [sample, {wanted[0]} slot(s), {wanted[1]} rf].",
        )
        return self.probes.whiten(pilots.cpu().to(torch.complex64))

    def _familiarity(self, white: Tensor) -> Tensor:
        """The log-likelihood of the pilots under the site, over that of white noise as loud as they are."""
        landmarks = Fingerprints(torch.view_as_complex(self.landmark_parts.float().cpu()))
        scores = torch.cat(
            [landmarks.log_likelihood(part, LANDMARK_MISMATCH).logsumexp(1) for part in white.split(256)]
        )
        return scores + white.shape[1] * abs2(white).mean(1).clamp_min(1e-6).log()


@dataclass(frozen=True)
class _Estimator:
    network: DeepBFPilots
    probes: Probes

    def __call__(self, pilots: Tensor) -> Tensor:
        return self.network.estimate(pilots)
