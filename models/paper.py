"""The CNNs of the paper, and of the DeepMUSIC paper that it cites."""

import torch
from torch import Tensor, nn

from thzjrc.errors import require
from thzjrc.estimation import SearchGrid
from thzjrc.estimation.directions import noise_share
from thzjrc.models.batches import BeamBatch, EchoBatch
from thzjrc.models.losses import spectrum_loss
from thzjrc.models.network import Beamformer, check_positive, default_loss
from thzjrc.models.spectrum import SpectrumNetwork
from thzjrc.physics import System
from thzjrc.solvers import Problem


class PaperDeepBF(Beamformer):
    """Three 3×3 convolutions, two poolings, two dense layers with dropout, and a regression layer.

    The input is [Hᵀ, F_R], with F_R squeezed to one column on `partial`; the output is [vec Re F, vec Im F].
    """

    needs_dense_channel = True

    def __init__(self, system: System, width: int = 256, hidden: int = 1024, dropout: float = 0.5, targets: int = 3):
        super().__init__(system)
        check_positive(width=width, hidden=hidden)
        require(system.subcarriers == 1, "deepbf_paper is narrowband. Use system.subcarriers=1, or model=deepbf.")
        require(0 <= dropout < 1, f"model.dropout={dropout} must lie in [0, 1).")
        self._width = width
        self.squeezed = system.structure == "partial"
        self.image = (system.tx_ports, system.rx_ports + (1 if self.squeezed else targets))
        require(min(self.image) >= 4, f"deepbf_paper pools twice, so its {self.image} input needs sides of 4 or more.")
        self.layers = nn.Sequential(
            nn.Conv2d(2, width, 3, padding=1), nn.ReLU(inplace=True), nn.MaxPool2d(2),
            nn.Conv2d(width, width, 3, padding=1), nn.ReLU(inplace=True), nn.MaxPool2d(2),
            nn.Conv2d(width, width, 3, padding=1), nn.ReLU(inplace=True), nn.Flatten(),
            nn.Linear(width * (self.image[0] // 4) * (self.image[1] // 4), hidden), nn.ReLU(), nn.Dropout(dropout),
            nn.Linear(hidden, hidden), nn.ReLU(), nn.Dropout(dropout),
            nn.Linear(hidden, 2 * system.tx_ports * system.streams),
        )  # fmt: skip

    def forward(self, image: Tensor) -> Tensor:
        return self.layers(image)

    def precoder(self, problem: Problem) -> Tensor:
        radar = problem.radar.sum(-1, keepdim=True) if self.squeezed else problem.radar
        image = torch.cat([problem.channel[:, 0].mT, radar], -1)
        require(
            image.shape[1:] == self.image,
            f"This deepbf_paper takes the dense channel of {self.system.rx_ports} receive ports and "
            f"{self.image[1] - self.system.rx_ports} targets. Use those sizes, or train again.",
        )
        output = self(torch.stack([image.real, image.imag], 1)).float()
        real, imag = output.unflatten(-1, (2, -1, self.image[0])).unbind(1)
        return torch.complex(real, imag).mT[:, None]

    @default_loss
    def loss(self, batch: BeamBatch) -> Tensor:
        """The mean over the outputs. On their sum, the paper's learning rate diverges at full size."""
        return super().loss(batch) / (self.system.tx_ports * self.system.streams)

    def activation_floats(self) -> int:
        return 4 * self._width * self.image[0] * self.image[1]


class PaperDeepMUSIC(SpectrumNetwork):
    """One CNN for each angular subregion, each trained on its part of the MUSIC spectrum."""

    def __init__(
        self,
        system: System,
        azimuth: tuple[float, float] = (-50.0, 50.0),
        elevation: float = 90.0,
        step: float = 1.0,
        regions: int = 8,
        width: int = 256,
        hidden: int = 1024,
        dropout: float = 0.5,
        combiner_seed: int = 0,
        combiner: str = "random",
    ) -> None:
        super().__init__(
            system, SearchGrid((azimuth[0], azimuth[1]), (elevation, elevation), step), combiner_seed, combiner
        )
        check_positive(regions=regions, width=width, hidden=hidden)
        self._width = width
        points = self.grid.directions.shape[1]
        require(
            regions <= points // 2, f"model.regions={regions} is too many for a grid of {points} azimuths. Lower it."
        )
        self.sizes = [len(range(region, points, regions)) for region in range(regions)]
        padded = system.rf_chains <= 12  # four unpadded convolutions would leave nothing
        side = system.rf_chains if padded else system.rf_chains - 12

        def branch(size: int) -> nn.Module:
            layers: list[nn.Module] = []
            for inputs, kernel in zip((3, width, width, width), (5, 5, 3, 3), strict=True):
                convolution = nn.Conv2d(inputs, width, kernel, padding=kernel // 2 * padded)
                layers += [convolution, nn.BatchNorm2d(width), nn.ReLU()]
            dense = [nn.Linear(width * side**2, hidden), nn.ReLU(), nn.Dropout(dropout), nn.Linear(hidden, size)]
            return nn.Sequential(*layers, nn.Flatten(), *dense, nn.LogSoftmax(-1))

        self.branches = nn.ModuleList(map(branch, self.sizes))

    def forward(self, covariance: Tensor) -> Tensor:
        """The logarithm of each subregion's softmax, side by side, ``[batch, azimuth]``."""
        covariance = covariance / covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1)[:, None, None]
        image = torch.stack([covariance.real, covariance.imag, covariance.angle() / torch.pi], 1)
        return torch.cat([branch(image) for branch in self.branches], -1)

    def loss(self, batch: EchoBatch) -> Tensor:
        batch = self.hear(batch)
        spectrum = 1 / noise_share(batch.covariance, self.responses, batch.targets.shape[1]).detach().clamp_min(1e-6)
        return spectrum_loss(self(batch.covariance), spectrum, self.sizes)

    def activation_floats(self) -> int:
        return 8 * len(self.sizes) * self._width * self.system.rf_chains**2
