"""The medium: path statistics, spreading loss and molecular absorption."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Literal

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from pydantic import Field

from thzjrc.errors import import_extra, require
from thzjrc.physics.room import Room
from thzjrc.physics.sites import RandomSites
from thzjrc.schema import Bounded, NonNegative, Positive, added

LIGHT_M_PER_NS = 0.299792458
THERMAL_NOISE_DBM_PER_HZ = -174.0
MAX_PATHS = 1_000


@dataclass(frozen=True)
class Propagation(Bounded):
    """A line-of-sight path and `clusters` × `rays` scattered ones, each `nlos_db` below it.

    Cluster centres are uniform in the angle ranges; rays are Laplacian about them with standard deviation
    `ray_spread_deg`. Delays are exponential, with the given means. With a `room` or `sites`, paths are traced, and
    only the path loss and the absorption apply.
    """

    _group = "propagation"
    los: bool = True
    clusters: int = 4
    rays: int = 1
    nlos_db: Annotated[float, Field(ge=-200, le=200)] = -10.0
    fading: Literal["none", "rayleigh"] = "none"
    azimuth: tuple[float, float] = (-150.0, 150.0)
    elevation: tuple[float, float] = (70.0, 90.0)
    ray_spread_deg: NonNegative = 0.0
    cluster_delay_ns: NonNegative = 3.12
    ray_delay_ns: NonNegative = 0.91
    distance_m: Positive = 10.0
    path_loss_exponent: NonNegative = 2.0
    absorption_db_per_km: NonNegative | Literal["itu"] = 5.25
    room: Room | None = added(None)
    sites: RandomSites | None = added(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.clusters >= 0 and self.rays >= 1 and 1 <= self.paths <= MAX_PATHS,
            f"propagation.clusters={self.clusters} and propagation.rays={self.rays} must give 1 to {MAX_PATHS} paths.",
        )
        require(not (self.room and self.sites), "Give propagation.room or propagation.sites, not both.")
        check_angle_ranges("propagation", self.azimuth, self.elevation)
        if self.absorption_db_per_km == "itu":
            import_extra("itur", "itur")

    @property
    def paths(self) -> int:
        return self.traced.paths if self.traced else self.los + self.clusters * self.rays

    @property
    def traced(self) -> Room | RandomSites | None:
        return self.room or self.sites


def check_angle_ranges(group: str, azimuth: tuple[float, float], elevation: tuple[float, float]) -> None:
    for name, (low, high), least, most in (("azimuth", azimuth, -180, 360), ("elevation", elevation, 0, 180)):
        require(
            least <= low <= high <= most,
            f"{group}.{name}=[{low:g},{high:g}] must be a range from low to high, within [{least},{most}] degrees.",
        )


def absorption_db_per_km(propagation: Propagation, frequency_ghz: ArrayLike) -> Float[np.ndarray, "..."]:
    """A constant, or ITU-R P.676 at 1013.25 hPa, 15 °C and 7.5 g/m³ of water vapour."""
    frequency = np.asarray(frequency_ghz, dtype=float)
    if propagation.absorption_db_per_km != "itu":
        return np.full_like(frequency, propagation.absorption_db_per_km)
    require(frequency.max() <= 1000, "propagation.absorption_db_per_km=itu holds up to 1000 GHz. Give a number.")
    return np.vectorize(_itu_absorption)(frequency)


@cache
def _itu_absorption(frequency_ghz: float) -> float:
    return float(import_extra("itur.models.itu676", "itur").gamma_exact(frequency_ghz, 1013.25, 7.5, 288.15).value)


def path_loss_db(
    propagation: Propagation, frequency_ghz: ArrayLike, delay_ns: ArrayLike = 0.0
) -> Float[np.ndarray, "..."]:
    """10γ·log10(4πfd/c) + κ(f)·d, for a path that arrives `delay_ns` after the direct one."""
    metres = propagation.distance_m + LIGHT_M_PER_NS * np.asarray(delay_ns)
    wavelengths = metres * np.asarray(frequency_ghz) / LIGHT_M_PER_NS
    spreading = 10 * propagation.path_loss_exponent * np.log10(4 * np.pi * wavelengths)
    return np.asarray(spreading + absorption_db_per_km(propagation, frequency_ghz) * metres / 1000)


def received_snr_db(
    propagation: Propagation, carrier_ghz: float, bandwidth_ghz: float, tx_power_dbm: float, noise_figure_db: float
) -> float:
    """The link budget between two isotropic elements; the arrays' gain is part of H."""
    return tx_power_dbm - float(path_loss_db(propagation, carrier_ghz)) - noise_dbm(bandwidth_ghz, noise_figure_db)


def noise_dbm(bandwidth_ghz: float, noise_figure_db: float) -> float:
    """Thermal noise at the receiver.

    Examples:
        >>> noise_dbm(1, 10)
        -74.0
    """
    require(bandwidth_ghz > 0, "A link budget needs a positive system.bandwidth_ghz.")
    return THERMAL_NOISE_DBM_PER_HZ + 10 * math.log10(bandwidth_ghz * 1e9) + noise_figure_db
