"""The directions that a finder searches, and the peaks of its scores."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn import functional

from thzjrc.errors import require
from thzjrc.physics import RadarReceiver, Scene, System
from thzjrc.physics.propagation import check_angle_ranges

MARGIN_DEG = 2.0  # searched past each end of the azimuths, so that a target at the edge is still a peak
Range = tuple[float, float]
FRONT = {
    "yz": ((-90.0, 90.0), (30.0, 150.0)),
    "xz": ((0.0, 180.0), (30.0, 150.0)),
    "xy": ((-180.0, 180.0), (20.0, 90.0)),
}


@dataclass(frozen=True)
class SearchGrid:
    """Directions `step` degrees apart. Equal ends of `elevation` make it a search in azimuth alone."""

    azimuth: tuple[float, float] = (-50.0, 50.0)
    elevation: tuple[float, float] = (90.0, 90.0)
    step: float = 0.1
    elevation_step: float | None = None  # by default `step`

    def __post_init__(self) -> None:
        for step in self.steps:
            require(0.01 <= step <= 10, f"The search step of {step}° must lie between 0.01° and 10°.")

    @property
    def steps(self) -> tuple[float, float]:
        return self.step, self.elevation_step or self.step

    @property
    def angles(self) -> int:
        """How many angles are searched."""
        return 1 if self.elevation[0] == self.elevation[1] else 2

    @staticmethod
    def in_front_of(system: System, azimuth: Range | None = None, elevation: Range | None = None) -> "SearchGrid":
        """In an unturned array's frame. By default what the array can tell apart: one angle, if it is a line."""
        is_line, along = min(system.tx) == 1, system.plane[system.tx.index(max(system.tx))]
        require(
            not is_line or along != "z" or elevation,
            "A line of ports along z cannot tell azimuths apart. Give search.elevation as the range to search.",
        )
        usual = (FRONT["yz" if along == "y" else "xz"][0], (90.0, 90.0)) if is_line else FRONT[system.plane]
        azimuth, elevation = azimuth or (usual[0][0] + MARGIN_DEG, usual[0][1] - MARGIN_DEG), elevation or usual[1]
        check_angle_ranges("search", azimuth, elevation)
        beamwidth = math.degrees(1 / (max(system.tx) * system.spacing))
        if elevation[0] == elevation[1]:
            return SearchGrid(azimuth, elevation, min(0.25, max(0.01, beamwidth / 8)))
        return SearchGrid(azimuth, elevation, min(2.0, max(0.5, beamwidth / 3)))

    def covers(self, scene: Scene) -> bool:
        ranges = (self.azimuth, scene.azimuth), (self.elevation, scene.elevation)
        return all(outer[0] <= inner[0] and inner[1] <= outer[1] for outer, inner in ranges)

    @cached_property
    def directions(self) -> Float[Tensor, "elevation azimuth 2"]:
        azimuths = torch.arange(self.azimuth[0] - MARGIN_DEG, self.azimuth[1] + MARGIN_DEG + self.step / 2, self.step)
        elevations = torch.arange(self.elevation[0], self.elevation[1] + self.steps[1] / 2, self.steps[1])
        return torch.stack(torch.meshgrid(azimuths, elevations, indexing="xy"), -1)

    def responses(self, receiver: RadarReceiver) -> Complex[Tensor, "rf direction"]:
        """Whitened and of unit norm."""
        blocks = self.directions.flatten(0, 1).to(receiver.combiner.device).split(2048)
        responses = torch.cat([receiver.response(block) for block in blocks], -1)
        return responses / torch.linalg.vector_norm(responses, dim=0)

    def peaks(self, spectrum: Float[Tensor, "batch direction"], count: int) -> Float[Tensor, "batch {count} 2"]:
        """The highest local maxima, each refined in azimuth by a parabola, by rising azimuth."""
        return by_azimuth(self.ranked_peaks(spectrum, count)[0])

    def ranked_peaks(
        self, spectrum: Float[Tensor, "batch direction"], count: int
    ) -> tuple[Float[Tensor, "batch {count} 2"], Float[Tensor, "batch {count}"]]:
        """The same from the highest down, with their heights."""
        rows, columns = self.directions.shape[:2]
        image = spectrum.unflatten(-1, (rows, columns))
        reach = (min(rows - 1, math.ceil(3 / self.steps[1])), math.ceil(0.75 / self.step))
        highest = functional.max_pool2d(image, (1, 2 * reach[1] + 1), 1, (0, reach[1]))
        highest = functional.max_pool2d(highest, (2 * reach[0] + 1, 1), 1, (reach[0], 0))
        heights, cells = torch.where(image == highest, image, -math.inf).flatten(1).topk(count)

        column = cells % columns
        inside = (column > 0) & (column < columns - 1)
        left, top, right = (spectrum.gather(-1, cells + shift * inside) for shift in (-1, 0, 1))
        shift = (0.5 * (right - left) / (2 * top - left - right).clamp_min(1e-20)).clamp(-0.5, 0.5)
        azimuth, elevation = self.directions.to(spectrum).flatten(0, 1)[cells].unbind(-1)
        return torch.stack([azimuth + self.step * shift, elevation], -1), heights


def by_azimuth(directions: Float[Tensor, "*batch target 2"]) -> Float[Tensor, "*batch target 2"]:
    """Sorted by azimuth, with NaN last."""
    return directions.take_along_dim(directions[..., :1].argsort(-2), -2)
