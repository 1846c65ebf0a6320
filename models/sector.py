"""DeepMUSIC for a whole sector: any SNR, number of snapshots and number of targets, in one angle or both."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from thzjrc.estimation import SearchGrid
from thzjrc.models.batches import EchoBatch
from thzjrc.models.deepmusic import along_grid, music_spectra, outer_products
from thzjrc.models.losses import heat_map_loss
from thzjrc.models.network import check_positive
from thzjrc.models.recipes import own_random_state
from thzjrc.models.spectrum import SpectrumNetwork, heat_map
from thzjrc.physics import System, steering
from thzjrc.physics.linalg import abs2, identity_like, inverse

SUBSPACES = 5
LEAST_NOISE = 0.01  # of the mean power: a grid cannot model the echoes more finely than this


class SectorMUSIC(SpectrumNetwork):
    """Sparse Bayesian learning (Wipf and Rao, 2007), unrolled, with convolutions that correct each stage.

    It models the covariance as σ²I + Σ p·bbᴴ and gives a heat map. The map's peaks are then refined off the grid,
    and counted, by `Likelihood`.
    """

    refines = True
    grid_parts: Tensor

    def __init__(
        self,
        system: System,
        azimuth: Sequence[float] = (-50.0, 50.0),
        elevation: Sequence[float] = (90.0, 90.0),
        step: float = 0.5,
        elevation_step: float = 2.5,
        stages: int = 8,
        width: int = 16,
        combiner: str = "matched",
        combiner_seed: int = 0,
    ) -> None:
        grid = SearchGrid((azimuth[0], azimuth[1]), (elevation[0], elevation[1]), step, elevation_step)
        super().__init__(system, grid, combiner_seed, combiner)
        check_positive(stages=stages, width=width)
        with torch.device("cpu"):
            vectors = steering(system, grid.directions.flatten(0, 1))
        self.register_buffer("grid_parts", torch.view_as_real(vectors.contiguous()), persistent=False)

        def convolution(inputs: int, outputs: int, size: int) -> nn.Conv2d:
            kernel = (1, 2 * size - 1) if grid.angles == 1 else (min(size, 3), size)
            return nn.Conv2d(inputs, outputs, kernel, padding=(kernel[0] // 2, kernel[1] // 2))

        self.stem = convolution(SUBSPACES + 5, width, 3)
        self.stages = nn.ModuleList(
            nn.Sequential(convolution(width + 4, width, 3), nn.GELU(), convolution(width, width + 1, 1))
            for _ in range(stages)
        )
        self.head = convolution(width, 1, 3)
        last_layers: list[nn.Conv2d] = [self.head, *(stage[-1] for stage in self.stages)]  # type: ignore[index]
        for layer in last_layers:  # so that untrained it is plain sparse Bayesian learning
            for parameter in layer.parameters():
                nn.init.zeros_(parameter)

    def forward(self, covariance: Tensor, snapshots: Tensor) -> Tensor:
        """The logits of the heat map, ``[batch, direction]``."""
        responses = self.listening().measurement.white(torch.view_as_complex(self.grid_parts.float()))
        gain = abs2(responses).sum(0) + 1e-12
        responses = responses * gain.rsqrt()
        chains = covariance.shape[-1]
        looks = snapshots[:, None].float()
        outer = outer_products(responses)
        identity = identity_like(covariance)
        covariance = covariance * (chains / (_trace(covariance) + 1e-30))[..., None]
        powers, modes = torch.linalg.eigh(covariance.detach())
        noise = powers[:, : max(1, chains - SUBSPACES)].mean(-1, keepdim=True).clamp_min(0.1)

        loudness = along_grid(covariance, outer)
        context = [loudness.log(), torch.asinh((loudness - 1) * looks.sqrt()) / 2, (gain / gain.mean()).log()]
        context += [looks.log() / 3, noise.log()]
        features = torch.stack(torch.broadcast_tensors(*context), 1)
        state = self.stem(self._image(torch.cat([music_spectra(modes, responses, SUBSPACES) / 3, features], 1)))

        power = (loudness * (chains / 4 / len(gain))).log()
        for stage in self.stages:
            model = torch.view_as_complex((power.exp() @ outer).reshape(*covariance.shape, 2))
            precision = inverse(model + noise[..., None] * identity)
            whitened = precision @ covariance @ precision
            expected = along_grid(precision, outer)
            surprise = (along_grid(whitened, outer) / expected).log()
            share = power + expected.log()
            features = torch.stack([surprise, torch.asinh(2 * surprise * looks.sqrt()), share / 3, power / 3], 1)
            change = stage(torch.cat([state, self._image(features)], 1))
            state = state + change[:, 1:]
            power = (power + surprise + change[:, 0].flatten(1)).clamp(-14, 4)
            noise = (noise * _trace(whitened) / _trace(precision)).clamp_min(LEAST_NOISE)
        return self.head(state).flatten(1) + power / 2

    def spectrum(self, covariance: Tensor, snapshots: Tensor | None) -> Tensor:
        assert snapshots is not None
        return self(covariance, snapshots)

    def loss(self, batch: EchoBatch) -> Tensor:
        return heat_map_loss(self(self.hear(batch).covariance, batch.snapshots), heat_map(self.grid, batch.targets))

    def activation_floats(self) -> int:
        return 6 * len(self.stages) * self.stem.out_channels * self.grid_parts.shape[1]

    def _image(self, features: Tensor) -> Tensor:
        image = features.unflatten(-1, self.grid.directions.shape[:2])
        return image.contiguous(memory_format=torch.channels_last)


def sparse_bayesian_learning(beside: SpectrumNetwork) -> SectorMUSIC:
    """The classical method, which is the network with no weight set, over the sector and combiner of `beside`."""
    with own_random_state():
        return SectorMUSIC(beside.system, beside.grid.azimuth, beside.grid.elevation, combiner=beside.combiner_kind)


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
