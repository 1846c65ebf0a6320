"""A plain module on the `directions` task."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from thzjrc.estimation import SearchGrid
from thzjrc.models.batches import EchoBatch
from thzjrc.models.losses import heat_map_loss
from thzjrc.models.plain import PlainNetwork, Truth, as_real
from thzjrc.models.spectrum import SpectrumNetwork, heat_map
from thzjrc.physics import System


@dataclass(frozen=True)
class DirectionsTruth(Truth):
    """The `targets` in degrees, padded with NaN, and as `label` a heat map in the form of the outputs."""

    targets: Tensor
    label: Tensor

    def __len__(self) -> int:
        return len(self.targets)

    def loss(self, outputs: Tensor) -> Tensor:
        return heat_map_loss(self.shaped(outputs), self.label)


class DirectionsModule(PlainNetwork, SpectrumNetwork):
    """The module gets the whitened covariance at unit mean power, and gives the logits of a heat map on the grid."""

    refines = True

    def __init__(
        self,
        system: System,
        azimuth: Sequence[float],
        elevation: Sequence[float],
        step: float,
        elevation_step: float,
        combiner: str,
    ) -> None:
        grid = SearchGrid((azimuth[0], azimuth[1]), (elevation[0], elevation[1]), step, elevation_step)
        super().__init__(system, grid, 0, combiner)
        self.input_shape = (system.rf_chains, system.rf_chains, 2)
        self.output_shape = tuple(grid.directions.shape[2 - grid.angles : 2])

    def inputs(self, covariance: Tensor) -> Tensor:
        power = covariance.diagonal(dim1=-2, dim2=-1).real.mean(-1) + 1e-30
        return as_real(covariance / power[:, None, None])

    def spectrum(self, covariance: Tensor, snapshots: Tensor | None) -> Tensor:
        return self(self.inputs(covariance)).flatten(1)

    def pair(self, batch: EchoBatch) -> tuple[Tensor, DirectionsTruth]:
        heat = heat_map(self.grid, batch.targets).reshape(-1, *self.output_shape)
        return self.inputs(self.hear(batch).covariance), DirectionsTruth(self.output_shape, batch.targets, heat)
