"""Where the radar targets are."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from jaxtyping import Float
from pydantic import Field

from thzjrc.errors import require
from thzjrc.physics.propagation import check_angle_ranges
from thzjrc.physics.system import MAX_TARGETS
from thzjrc.schema import Bounded


@dataclass(frozen=True)
class Scene(Bounded):
    """`count` targets, uniform in the ranges and `separation` degrees or more apart in azimuth.

    Azimuths lie on a grid of `resolution` degrees; 0 takes them off the grid.
    """

    _group = "scene"
    count: Annotated[int, Field(ge=0, le=MAX_TARGETS)] = 3
    azimuth: tuple[float, float] = (-50.0, 50.0)
    elevation: tuple[float, float] = (90.0, 90.0)
    resolution: Annotated[float, Field(ge=0, le=360)] = 1.0
    separation: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_angle_ranges("scene", self.azimuth, self.elevation)
        require(
            0 <= self.separation <= 360 and self.slack >= 0,
            f"scene.count={self.count} targets do not fit in scene.azimuth with scene.separation={self.separation}. "
            "Lower the count or the separation.",
        )

    @property
    def gap(self) -> float:
        if not self.resolution:
            return self.separation
        return self.resolution * max(1, int(np.ceil(self.separation / self.resolution)))

    @property
    def slack(self) -> float:
        return self.azimuth[1] - self.azimuth[0] - (self.count - 1) * self.gap


def sample_targets(scene: Scene, rng: np.random.Generator) -> Float[np.ndarray, "target 2"]:
    """In degrees, by rising azimuth."""
    order = np.arange(scene.count)
    if scene.resolution:
        cells = rng.choice(int(scene.slack / scene.resolution) + scene.count, scene.count, replace=False)
        offsets = (np.sort(cells) - order) * scene.resolution
    else:
        offsets = np.sort(rng.uniform(0, scene.slack, scene.count))
    azimuth = scene.azimuth[0] + offsets + order * scene.gap
    return np.array([azimuth, rng.uniform(*scene.elevation, scene.count)], np.float32).T
