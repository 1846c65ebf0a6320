"""A box-shaped room with blockers, traced by image sources (Allen and Berkley, 1979)."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, ClassVar

import numpy as np
from jaxtyping import Float
from pydantic import Field

from thzjrc.errors import require
from thzjrc.schema import Bounded

Position = tuple[float, float, float]
Box = tuple[Position, Position]


@dataclass(frozen=True)
class Room(Bounded):
    """Lengths are in metres from one corner, and a box is its two opposite corners. See ``conf/propagation/room.yaml``.

    Attributes:
        reflection_loss_db: of the walls at x = 0, x = size, y = 0, y = size, the floor and the ceiling.
        receivers: the box that they are drawn from.
        order: most reflections on a path.
        paths: how many of the strongest are kept.
    """

    _group = "propagation.room"
    __pydantic_config__: ClassVar = {"extra": "forbid"}

    size: Position
    transmitter: Position
    receivers: Box
    reflection_loss_db: tuple[float, float, float, float, float, float]
    blockers: tuple[Box, ...] = ()
    order: Annotated[int, Field(ge=0, le=4)] = 2
    paths: Annotated[int, Field(ge=1, le=256)] = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        size = np.array(self.size)
        require(np.isfinite(size).all() and (size > 0).all(), "propagation.room.size needs three positive lengths.")
        for name in ("transmitter", "receivers"):
            points = np.array(getattr(self, name))
            require(((points > 0) & (points < size)).all(), f"propagation.room.{name} must lie inside the room.")
        require(
            all(np.less_equal(*box).all() for box in (self.receivers, *self.blockers)),
            "Each box of propagation.room must be given as its lowest corner, then its highest.",
        )
        require(
            all(0 <= loss <= 300 for loss in self.reflection_loss_db),
            "propagation.room.reflection_loss_db must lie between 0 and 300.",
        )

    @cached_property
    def _cells(self) -> np.ndarray:
        """Mirrored copies of the room, by how many walls away they lie along each axis."""
        cells = np.array(list(itertools.product(range(-self.order, self.order + 1), repeat=3)))
        return cells[np.abs(cells).sum(1) <= self.order]

    def trace(
        self, receiver: Float[np.ndarray, "3"]
    ) -> tuple[Float[np.ndarray, "path 3"], Float[np.ndarray, "path 3"], Float[np.ndarray, "path"]]:
        """Each open path: the unfolded line from the transmitter, that from the receiver, and the walls' factor.

        Both lines have the path's length. Each reflection changes the factor's sign.
        """
        cells, size = self._cells, np.array(self.size)
        mirrored = cells % 2 == 1
        leaving = cells * size + np.where(mirrored, size - receiver, receiver) - self.transmitter
        near_hits, far_hits = np.abs(cells // 2), np.abs((cells + 1) // 2)
        losses = np.reshape(self.reflection_loss_db, (3, 2))
        factor = (-1.0) ** cells.sum(1) * 10 ** (-(near_hits @ losses[:, 0] + far_hits @ losses[:, 1]) / 20)
        is_open = ~self._blocked(leaving)
        return leaving[is_open], np.where(mirrored, leaving, -leaving)[is_open], factor[is_open]

    @cached_property
    def _mirrored_blockers(self) -> np.ndarray:
        """Every blocker in every copy of the room, as seen from the transmitter: ``[corner, blocker, 3]``."""
        boxes, size, cells = np.reshape(self.blockers, (-1, 2, 3)), np.array(self.size), self._cells[:, None, None]
        boxes = boxes.clip(0, size)
        corners = cells * size + np.where(cells % 2 == 1, size - boxes, boxes) - self.transmitter
        return corners.reshape(-1, 2, 3).transpose(1, 0, 2)

    def _blocked(self, lines: np.ndarray) -> np.ndarray:
        """A line meets a box if it is inside the box's three slabs at once."""
        first, second = self._mirrored_blockers[:, None] / np.where(lines == 0, 1e-12, lines)[:, None]
        enters = np.minimum(first, second).max(-1, initial=0)
        leaves = np.maximum(first, second).min(-1, initial=1)
        return (enters < leaves).any(-1)


def line_directions(lines: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 2"]:
    """Azimuth and elevation in degrees."""
    x, y, z = np.moveaxis(lines, -1, 0)
    return np.stack([np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)], -1) * (180 / math.pi)
