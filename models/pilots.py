"""DeepBF from pilots: the probes and the beams, learned together for one site, with no labels."""

import torch
from torch import Tensor, nn

from thzjrc.estimation import Site, matched_probes
from thzjrc.models.from_pilots import SiteNetwork, mode_scale
from thzjrc.models.network import check_positive
from thzjrc.physics import Sounding, System
from thzjrc.physics.linalg import abs2
from thzjrc.physics.wiring import shifter_phases


class DeepBFPilots(SiteNetwork):
    """Learned matched filters on the pilots, a few residual blocks, and one beam for each stream in the site's basis.

    It is trained on the rate of those beams. The direct solver then puts them on the hardware and lights the targets,
    so any targets and any `min_gain_db` work without training again. It knows one site, and fails on another.
    """

    probes_kind = "learned"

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
        modes = min(modes or 256, system.tx_ports)
        outputs = slots * system.rf_chains
        check_positive(modes=modes, filters=filters, width=width, blocks=blocks)
        super().__init__(system, Sounding(slots, snr_db), modes, learns_probes=True)
        self.filters = nn.Parameter(torch.randn(outputs, filters, 2) / 8)
        self.stem = nn.Linear(filters + 1, width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.GELU(), nn.Linear(width, width))
            for _ in range(blocks)
        )
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 2 * system.streams * modes))

    def forward(self, white: Tensor) -> Tensor:
        """Whitened pilots ``[batch, slot·rf]`` to beams ``[batch, mode, stream]`` in the site's basis."""
        power = abs2(white).sum(-1, keepdim=True) + 1e-6
        # The phase that all pilots share says nothing of where the receiver is, and a squared magnitude drops it.
        matches = abs2(white @ torch.view_as_complex(self.filters)) * (32 / power)
        state = self.stem(torch.cat([matches - 1, (power / white.shape[1]).log()], -1))
        for block in self.blocks:
            state = state + block(state)
        beams = torch.view_as_complex(self.head(state).unflatten(-1, (self.system.streams, -1, 2)))
        return self.weighed(beams.mT)

    def adopt(self, site: Site, is_new: bool) -> Site:
        self.settle(site, None if is_new else self.basis.clone())
        return site

    @torch.no_grad()
    def settle(self, site: Site, old_basis: Tensor | None = None) -> None:
        """Take a site's basis. A new network starts from matched probes; one with an `old_basis` keeps its beams."""
        if old_basis is None:
            self.first_phases.copy_(shifter_phases(matched_probes(site, self.sounding).w, self.system))
        else:
            old_scale = mode_scale(self.usage)
            scale = mode_scale(site.usage)
            change = site.basis.mH @ (old_basis * old_scale) / scale[:, None]
            for parameter in self.head[1].parameters():
                parts = parameter.reshape(self.system.streams, len(change), 2, -1)
                moved = change @ torch.complex(parts[:, :, 0], parts[:, :, 1])
                parameter.copy_(torch.stack([moved.real, moved.imag], 2).reshape(parameter.shape))
        self.basis_parts.copy_(torch.view_as_real(site.basis))
        self.usage.copy_(site.usage)
