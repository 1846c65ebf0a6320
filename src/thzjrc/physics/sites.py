"""Random streets, squares and halls, each with one array and one receiver."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from pydantic import Field

from thzjrc.errors import require
from thzjrc.physics.walls import Walls
from thzjrc.schema import Bounded, Fraction

# Concrete, brick, marble, glass, plasterboard, wood and metal, after ITU-R P.2040.
PERMITTIVITIES = np.array(
    [5.24 - 0.24j, 3.91 - 0.004j, 7.07 - 0.07j, 6.31 - 0.45j, 2.73 - 0.11j, 1.99 - 0.13j, 1 - 6e5j]
)
MATERIAL_SHARES = np.array([0.3, 0.2, 0.15, 0.12, 0.08, 0.05, 0.1])
KIND_SHARES = {"street": 0.42, "square": 0.42, "hall": 0.16}
WALLS, OBSTACLES = 6, 2
NUMBERS = 256  # drawn for each site
WIDEST_DEG = 80  # from the array's broadside to its receiver

# Each path's lines from both ends and its factor, then the receiver's place.
TracedSites = tuple[
    Float[np.ndarray, "site path 3"],
    Float[np.ndarray, "site path 3"],
    Complex[np.ndarray, "site path"],
    Float[np.ndarray, "site 3"],
]


@dataclass(frozen=True)
class RandomSites(Bounded):
    """See ``conf/propagation/sites.yaml``."""

    _group = "propagation.sites"
    __pydantic_config__: ClassVar = {"extra": "forbid"}

    kinds: tuple[Literal["street", "square", "hall"], ...] = ("street", "square", "hall")
    mast_m: tuple[float, float] = (2.0, 40.0)
    tilt_deg: tuple[float, float] = (-3.0, 12.0)
    blocked_share: Fraction = 0.12
    paths: Annotated[int, Field(ge=1, le=64)] = 8

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.kinds, "propagation.sites.kinds must name street, square or hall.")
        require(
            0 < self.mast_m[0] <= self.mast_m[1] <= 500,
            "propagation.sites.mast_m must be [lowest,highest], above 0 and up to 500 metres.",
        )
        require(
            -90 <= self.tilt_deg[0] <= self.tilt_deg[1] <= 90,
            "propagation.sites.tilt_deg must be [lowest,highest], within ±90 degrees.",
        )

    def trace(self, rngs: Iterable[np.random.Generator]) -> TracedSites:
        """As `Room.trace` for one site from each generator, and the receiver. All is seen from an array facing +x."""
        return self.trace_from(np.stack([rng.random(NUMBERS) for rng in rngs]))

    def trace_from(
        self,
        numbers: Float[np.ndarray, "site number"],
        walked: Complex[np.ndarray, "site 1"] | None = None,
        are_open: Callable[[int], np.ndarray] | None = None,
    ) -> TracedSites:
        """The sites that these uniform numbers give.

        Args:
            walked: how far each receiver has moved from its place, as x + jy in metres. The site stays as it is.
            are_open: for each site, which of so many ways over its walls are not blocked.
        """
        draw = _Draws(numbers)
        plan, mast = self._plan(draw), draw.log_uniform(*self.mast_m)
        mast = np.minimum(mast, np.maximum(plan.ceiling * draw.uniform(0.6, 0.95), 2))
        # Hardly anyone is served from right under a mast.
        mast = np.minimum(mast, np.maximum(abs(plan.receiver) * draw.uniform(0.4, 1.3), self.mast_m[0]))
        height = np.where(draw.chance(0.7), 1.5, draw.uniform(0.8, 2.0))
        transmitter = np.hstack([0 * mast, 0 * mast, mast])
        place = plan.receiver if walked is None else plan.receiver + walked
        receiver = np.hstack([place.real, place.imag, height])
        leaving, arriving, factor = _furnished(plan, draw).trace(transmitter, receiver)

        bearing, widest = np.angle(plan.receiver), math.radians(WIDEST_DEG)
        off = np.where(draw.chance(0.5), bearing - draw.uniform(-0.3, 0.3), draw.uniform(-1.2, 1.2))
        yaw = bearing - np.where(abs(off) < widest, off, draw.uniform(-widest, widest))
        tilt = np.radians(np.where(draw.chance(1 / 3), draw.uniform(*self.tilt_deg), 0))
        leaving = _turned(leaving.reshape(len(mast), -1, 3), yaw, tilt)
        arriving = _turned(arriving.reshape(leaving.shape), yaw + draw.uniform(-1, 1) * draw.chance(0.5), 0 * tilt)

        is_open = draw.uniform(0, 1, factor.shape[1]) >= self.blocked_share
        is_open = are_open(factor.shape[1]) if are_open else is_open
        factor = (factor * is_open[..., None]).reshape(len(mast), -1)
        factor[(leaving[..., 0] < 0) & draw.chance(0.75)] = 0  # most arrays have a back plane
        factor[~factor.any(1), 0] = 0.1  # with every path shut, something gets through along the direct one
        return leaving, arriving, factor, _turned(receiver[:, None], yaw, 0 * tilt)[:, 0]

    def _plan(self, draw: "_Draws") -> "_Plan":
        plans = {"street": _street(draw), "square": _square(draw), "hall": _hall(draw)}
        kinds = list(dict.fromkeys(self.kinds))
        kind = draw.choice(np.array([KIND_SHARES[each] for each in kinds]))
        return _Plan(*(np.choose(kind, parts) for parts in zip(*(plans[each] for each in kinds), strict=True)))


class _Plan(NamedTuple):
    """The array stands at the origin. Each field has a row for each site."""

    start: np.ndarray
    end: np.ndarray
    height: np.ndarray
    ceiling: np.ndarray
    receiver: np.ndarray


class _Draws:
    """Hands out each site's own random numbers in turn, as columns."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers = numbers

    def uniform(self, low: float | np.ndarray, high: float | np.ndarray, count: int = 1) -> np.ndarray:
        taken, self.numbers = self.numbers[:, :count], self.numbers[:, count:]
        return low + (high - low) * taken

    def log_uniform(self, low: float, high: float, count: int = 1) -> np.ndarray:
        return np.exp(self.uniform(math.log(low), math.log(high), count))

    def chance(self, share: float, count: int = 1) -> np.ndarray:
        return self.uniform(0, 1, count) < share

    def choice(self, shares: np.ndarray, count: int = 1) -> np.ndarray:
        return np.searchsorted(np.cumsum(shares)[:-1], self.uniform(0, shares.sum(), count))


def _street(draw: _Draws) -> _Plan:
    """Along x: two blocks on each side, with a gap between them, and perhaps a house across each end."""
    width, length = draw.log_uniform(8, 50), draw.log_uniform(40, 220)
    left, behind = width * draw.uniform(0.03, 0.97), -draw.log_uniform(1, 60)
    sides, breaks = np.hstack([left, left - width]), length * draw.uniform(0.1, 0.9, 2)
    gaps = draw.uniform(0, 20, 2) * draw.chance(0.6, 2)
    back = np.array([1, -1]) * draw.uniform(0, 3, 4).reshape(-1, 2, 2).swapaxes(0, 1) * draw.chance(0.4)
    start = np.hstack(
        [behind + 1j * sides, breaks + gaps + 1j * (sides + back[0]), length + 1j * left, behind + 1j * left]
    )
    across = np.hstack([length, behind]) + 1j * (left - width)
    end = np.hstack([breaks + 1j * sides, length + 21 + 1j * (sides + back[1]), across])
    height = draw.uniform(8, 50, WALLS) * np.hstack([draw.chance(0.95, 4), draw.chance(0.35, 2)])
    receiver = 5 + (length - 6) * draw.uniform(0, 1) + 1j * (left - width * draw.uniform(0.03, 0.97))
    return _Plan(start, end, height, np.full_like(width, np.inf), receiver)


def _square(draw: _Draws) -> _Plan:
    """House fronts around a centre, at right angles or at any. The array stands towards one side."""
    radius, around = draw.log_uniform(18, 130), 2 * np.pi * (np.arange(WALLS) + draw.uniform(0, 1, WALLS)) / WALLS
    grid = draw.uniform(0, np.pi / 2)
    squared = grid + np.round((around - grid) / (np.pi / 2)) * np.pi / 2 + draw.uniform(-0.05, 0.05, WALLS)
    facing = np.exp(1j * np.where(draw.chance(0.6), squared, around + draw.uniform(-0.5, 0.5, WALLS)))
    centre = radius * draw.uniform(0.2, 0.8)
    middle = centre + radius * draw.uniform(0.8, 1.2, WALLS) * np.exp(1j * around)
    half = 1j * facing * radius * draw.uniform(0.25, 0.8, WALLS)
    receiver = centre + 0.8 * radius * np.sqrt(draw.uniform(0, 1)) * np.exp(1j * draw.uniform(-np.pi, np.pi))
    receiver *= np.maximum(1, 4 / abs(receiver))
    return _Plan(middle - half, middle + half, draw.log_uniform(10, 60, WALLS), np.full_like(radius, np.inf), receiver)


def _hall(draw: _Draws) -> _Plan:
    """Four walls, and two pillars or partitions."""
    length, width, ceiling = draw.log_uniform(8, 70), draw.log_uniform(6, 40), draw.log_uniform(2.8, 12)
    corner = -draw.uniform(0.2, 1) - 1j * width * draw.uniform(0.05, 0.95)
    corners = corner + np.hstack([0 * length, length, length + 1j * width, 1j * width])
    inside = corner + length * draw.uniform(0.2, 0.97, 3) + 1j * width * draw.uniform(0.03, 0.97, 3)
    start = np.hstack([corners, inside[:, :2]])
    end = np.hstack([np.roll(corners, 1, 1), inside[:, :2] + draw.uniform(0.4, 3, 2) * 1j ** draw.chance(0.5, 2)])
    return _Plan(start, end, np.repeat(ceiling + 1, WALLS, 1), ceiling, inside[:, 2:])


def _furnished(plan: _Plan, draw: _Draws) -> Walls:
    """With materials, and with obstacles the size of a car or a kiosk near the receiver."""
    near = plan.receiver + draw.uniform(2, 15, OBSTACLES) * np.exp(1j * draw.uniform(-np.pi, np.pi, OBSTACLES))
    span = draw.uniform(2, 6, OBSTACLES) * np.exp(1j * draw.uniform(-np.pi, np.pi, OBSTACLES) * draw.chance(0.5))
    height = np.hstack([plan.height, draw.uniform(1.3, 3, OBSTACLES)])
    surfaces = WALLS + OBSTACLES + 2
    materials = draw.choice(MATERIAL_SHARES, surfaces)
    materials[:, -2:] %= len(PERMITTIVITIES) - 1  # floors and ceilings are not metal
    smoothness = 10 ** (-draw.uniform(0, 8, surfaces) * draw.chance(0.4) / 20)
    ends = np.hstack([plan.start, near]), np.hstack([plan.end, near + span])
    return Walls(*ends, height, PERMITTIVITIES[materials], smoothness, plan.ceiling[:, 0])


def _turned(lines: np.ndarray, yaw: np.ndarray, tilt: np.ndarray) -> np.ndarray:
    """As an array with that yaw and downward tilt sees them."""
    level = (lines[..., 0] + 1j * lines[..., 1]) * np.exp(-1j * yaw)
    upright = (level.real + 1j * lines[..., 2]) * np.exp(1j * tilt)
    return np.stack([upright.real, level.imag, upright.imag], -1)
