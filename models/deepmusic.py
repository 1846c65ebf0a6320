"""DeepMUSIC: one trunk and a heat map."""

import torch
from torch import Tensor, nn

from thzjrc.estimation import SearchGrid
from thzjrc.models.batches import EchoBatch
from thzjrc.models.losses import heat_map_loss
from thzjrc.models.network import check_positive
from thzjrc.models.spectrum import SpectrumNetwork
from thzjrc.physics import System
from thzjrc.physics.linalg import abs2, identity_like, inverse

SUBSPACES = 4  # MUSIC spectra for 1 to this many targets are among the inputs
HEAT_WIDTH_DEG = 0.5


class DeepMUSIC(SpectrumNetwork):
    """Convolutions over azimuth, which start from classical spectra and refine a power p for each direction.

    Each stage models the covariance as I + Σ p·bbᴴ and sees, for every direction, how much of the measured
    covariance that model leaves unexplained. Unlike a subspace, this does not need independent echoes.
    """

    outer_products: Tensor

    def __init__(
        self,
        system: System,
        azimuth: tuple[float, float] = (-50.0, 50.0),
        elevation: float = 90.0,
        step: float = 0.5,
        stages: int = 6,
        width: int = 16,
        combiner_seed: int = 0,
        combiner: str = "random",
    ) -> None:
        super().__init__(
            system, SearchGrid((azimuth[0], azimuth[1]), (elevation, elevation), step), combiner_seed, combiner
        )
        check_positive(stages=stages, width=width)
        self.stem = nn.Conv1d(SUBSPACES + 1, width, 5, padding=2)
        self.stages = nn.ModuleList(
            nn.Sequential(
                nn.Conv1d(width + 3, width, 7, padding=3), nn.GELU(), nn.Conv1d(width, width + 1, 3, padding=1)
            )
            for _ in range(stages)
        )
        self.head = nn.Conv1d(width, 1, 5, padding=2)

    def _set_combiner(self, combiner: Tensor) -> None:
        super()._set_combiner(combiner)
        self.register_buffer("outer_products", outer_products(torch.view_as_complex(self.response_parts)))

    def forward(self, covariance: Tensor) -> Tensor:
        """The logits of the heat map, ``[batch, azimuth]``."""
        responses = self.responses
        outer = self.outer_products if self.combiner_turn is None else outer_products(responses)
        powers, modes = torch.linalg.eigh(covariance.detach())
        # With few snapshots the weakest modes are empty, so the noise is the mean of as many as can be spared.
        quiet = max((powers.shape[-1] + 1) // 2, powers.shape[-1] - SUBSPACES)
        noise = powers[:, :quiet].mean(-1) + 3e-4 * powers[:, -1] + 1e-30
        covariance = covariance / noise[:, None, None]
        music = music_spectra(modes, responses, SUBSPACES)
        power = along_grid(covariance, outer).log()
        state = self.stem(torch.cat([music, power[:, None]], 1) / 3)

        power = power - 3
        for stage in self.stages:
            model = torch.view_as_complex((power.exp() @ outer).reshape(*covariance.shape, 2))
            precision = inverse(model + identity_like(model))
            expected = along_grid(precision, outer).log()
            measured = along_grid(precision @ covariance @ precision, outer).log()
            change = stage(torch.cat([state, torch.stack([measured - expected, expected / 3, power / 3], 1)], 1))
            state = state + change[:, 1:]
            power = (power + measured - expected + change[:, 0]).clamp(-10, 8)
        return self.head(state)[:, 0] - 3

    def loss(self, batch: EchoBatch) -> Tensor:
        azimuths = self.grid.directions[0, :, 0].to(batch.targets)
        heat = torch.exp(-0.5 * ((azimuths - batch.targets[..., :1]) / HEAT_WIDTH_DEG).square()).nan_to_num().amax(1)
        return heat_map_loss(self(self.hear(batch).covariance), heat) / heat.shape[1]


def outer_products(responses: Tensor) -> Tensor:
    """bbᴴ for each response b, as one row of real numbers."""
    return torch.view_as_real(responses.mT[:, :, None] * responses.mH[:, None]).flatten(1)


def along_grid(matrix: Tensor, outer: Tensor) -> Tensor:
    """bᴴMb for every response b, as one real matrix product with their `outer_products`."""
    return (torch.view_as_real(matrix).flatten(1) @ outer.mT).clamp_min(1e-7)


def music_spectra(modes: Tensor, responses: Tensor, count: int) -> Tensor:
    """The logarithms of MUSIC's spectra for 1 to `count` targets, from eigenvectors by rising power."""
    in_modes = abs2(modes.flip(-1)[..., :count].mH @ responses)
    running_sum = in_modes.new_ones(count, in_modes.shape[1]).tril()  # as `cumsum` is not deterministic on CUDA
    return -(1.001 - running_sum @ in_modes).log()
