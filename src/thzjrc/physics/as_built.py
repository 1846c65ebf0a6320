"""The array as it is built: a setting S comes out as diag(g)·S·diag(c), on an array that is mounted a little off."""

import math
from dataclasses import dataclass, fields, replace
from typing import Annotated

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from pydantic import Field
from torch import Tensor

from thzjrc.physics.arrays import directions_of, phasor, port_positions, rotation, steering
from thzjrc.physics.linalg import abs2, identity_like, unit_modulus
from thzjrc.physics.precoders import full_power
from thzjrc.physics.system import Angles, System
from thzjrc.physics.wiring import rounded_phases
from thzjrc.schema import Bounded, Count, Seed

REMOUNTING_RIDGE = 0.01


@dataclass(frozen=True)
class ArrayErrors:
    """The gain g of each port, with unit mean power, the gain c of each RF chain, and how the array really stands.

    A calibration is an estimate of them.

    Attributes:
        directions: a sample of those that the site's paths leave in, if it is known.
    """

    port_gain: Complex[Tensor, "tx"]
    chain_gain: Complex[Tensor, "rf"]
    orientation: Angles
    directions: Float[Tensor, "path 2"] | None = None

    @staticmethod
    def none(system: System) -> "ArrayErrors":
        ones = torch.ones(system.tx_ports, dtype=torch.complex64)
        return ArrayErrors(ones, ones[: system.rf_chains], system.orientation)

    def to(self, device: object) -> "ArrayErrors":
        """The gains follow whatever they are applied to."""
        return self

    def left_by(self, calibration: "ArrayErrors", system: System) -> "ArrayErrors":
        """What remains when a calibration is applied."""
        yaw, pitch, roll = (np.subtract(self.orientation, calibration.orientation) + system.orientation).tolist()
        port_gain = self.port_gain * calibration.port_gain.sgn().conj()
        return ArrayErrors(
            port_gain, at_unit_power(calibration.corrected(self.chain_gain.conj()).conj()), (yaw, pitch, roll)
        )

    @property
    def is_whole(self) -> bool:
        """No port and no chain is dead."""
        return bool(self.port_gain.all() and self.chain_gain.all())

    def mounted(self, system: System) -> System:
        return replace(system, orientation=self.orientation)

    def realised(self, setting: Complex[Tensor, "*batch tx rf"]) -> Complex[Tensor, "*batch tx rf"]:
        """What the array makes of a setting: an F_RF, a probe, or a combiner's Wᴴ.

        Examples:
            >>> ArrayErrors(torch.tensor([1, 1j]), torch.tensor([2 + 0j]), (0, 0, 0)).realised(torch.ones(2, 1) + 0j).T
            tensor([[2.+0.j, 0.+2.j]])
        """
        return self.port_gain.to(setting)[:, None] * setting * self.chain_gain.to(setting)

    def command(self, setting: Complex[Tensor, "*batch tx rf"], system: System) -> Complex[Tensor, "*batch tx rf"]:
        """The setting whose phases undo those of the ports, as nearly as the shifters can."""
        return setting.abs() * phasor(rounded_phases(setting.angle() - self.port_gain.angle()[:, None], system))

    def corrected(self, outputs: Complex[Tensor, "*batch rf"]) -> Complex[Tensor, "*batch rf"]:
        """Pilots or echoes without the chains' gains. A dead chain gives zero."""
        gain = self.chain_gain.to(outputs).conj()
        return torch.where(gain != 0, outputs / gain, 0)

    def as_slope(self, system: System) -> "ArrayErrors":
        """With the mounting folded into the ports' phases, which is exact at broadside and close around it."""
        meant, true = (rotation(torch.tensor(each.orientation, dtype=torch.float32)) for each in (system, self))
        slope = port_positions(system).flatten(0, 1).float() @ (meant @ _normal(system) @ true)
        return ArrayErrors(self.port_gain * phasor(2 * math.pi * slope), self.chain_gain, system.orientation)


@dataclass(frozen=True)
class ErrorModel(Bounded):
    """The keys of ``conf/errors``. All are standard deviations, but for the mounting's angles, which are exact."""

    _group = "errors"
    port_phase_deg: Annotated[float, Field(ge=0, le=360)] = 0.0
    port_gain_db: Annotated[float, Field(ge=0, le=20)] = 0.0
    tile_phase_deg: Annotated[float, Field(ge=0, le=360)] = 0.0
    tile: Count = 4
    chain_phase_deg: Annotated[float, Field(ge=0, le=360)] = 0.0
    chain_gain_db: Annotated[float, Field(ge=0, le=20)] = 0.0
    yaw_deg: Annotated[float, Field(ge=-90, le=90)] = 0.0
    pitch_deg: Annotated[float, Field(ge=-90, le=90)] = 0.0
    roll_deg: Annotated[float, Field(ge=-90, le=90)] = 0.0
    seed: Seed = 0

    @property
    def mounting(self) -> Angles:
        return self.yaw_deg, self.pitch_deg, self.roll_deg

    @property
    def is_ideal(self) -> bool:
        return not any(getattr(self, each.name) for each in fields(self) if each.name not in ("tile", "seed"))

    def draw(self, system: System, rng: np.random.Generator | None = None) -> ArrayErrors:
        """The array of `seed`; or one from `rng`, whose mounting is then drawn too, with the angles as its spread."""
        mounting = np.array(self.mounting) * (1 if rng is None else rng.standard_normal(3))
        rng, tiles = rng or np.random.default_rng(self.seed), tile_of_each_port(system, self.tile).numpy()

        def gains(count: int, phase_deg: float, gain_db: float) -> np.ndarray:
            phase, level = rng.standard_normal((2, count))
            return 10 ** (gain_db * level / 20) * np.exp(1j * np.radians(phase_deg * phase))

        ports = gains(system.tx_ports, self.port_phase_deg, self.port_gain_db)
        ports *= gains(tiles.max() + 1, self.tile_phase_deg, 0)[tiles]
        chains = gains(system.rf_chains, self.chain_phase_deg, self.chain_gain_db)
        yaw, pitch, roll = (mounting + system.orientation).tolist()
        port_gain, chain_gain = (at_unit_power(torch.from_numpy(each).to(torch.complex64)) for each in (ports, chains))
        return ArrayErrors(port_gain, chain_gain, (yaw, pitch, roll))


@dataclass(frozen=True)
class DrawnErrors:
    """The arrays that training meets: a new one for each batch, or always the same."""

    system: System
    source: ErrorModel | ArrayErrors

    def __call__(self, rng: np.random.Generator) -> ArrayErrors:
        return self.source if isinstance(self.source, ArrayErrors) else self.source.draw(self.system, rng)

    def of_its_seed(self) -> ArrayErrors:
        """The one array that a test set is scored on."""
        return self.source if isinstance(self.source, ArrayErrors) else self.source.draw(self.system)


def through_ports(
    precoder: Complex[Tensor, "*batch tx stream"], errors: ArrayErrors | None
) -> Complex[Tensor, "*batch tx stream"]:
    """What the array makes of beams that pass no RF chain of a hybrid design, at full power."""
    return full_power(errors.port_gain.to(precoder)[:, None] * precoder) if errors else precoder


def front_directions(system: System, count: int = 4096) -> Float[Tensor, "{count} 2"]:
    """Spread over the half space that the array faces."""
    units = torch.from_numpy(np.random.default_rng(0).standard_normal((count, 3))).float()
    units = torch.nn.functional.normalize(units * (units @ _normal(system)).sign()[:, None], dim=1)
    return directions_of(units @ rotation(torch.tensor(system.orientation, dtype=torch.float32)).T)


def _normal(system: System) -> Tensor:
    return torch.tensor([float(axis not in system.plane) for axis in "xyz"])


def tile_of_each_port(system: System, side: int) -> Int[Tensor, "tx"]:
    """Tiles are `side` × `side` subarrays."""
    slow, fast = port_positions(system).shape[:2]
    across = torch.arange(fast) // (side * system.ports_per_subarray)
    return (torch.arange(slow)[:, None] // side * (across[-1] + 1) + across).flatten()


def at_unit_power(gains: Complex[Tensor, "count"]) -> Complex[Tensor, "count"]:
    return gains * abs2(gains).mean().rsqrt()


def remounting(system: System, orientation: Angles, directions: Float[Tensor, "path 2"]) -> Complex[Tensor, "tx tx"]:
    """T, which takes a beam of the array as `system` has it to the same beam of the array at `orientation`.

    It is fitted by least squares over `directions`. Away from them it is a phase slope.
    """
    before, after = steering(system, directions), steering(replace(system, orientation=orientation), directions)
    slope = unit_modulus((after * before.conj()).sum(1))
    gram = (before @ before.mH).to(torch.complex128)
    gram += REMOUNTING_RIDGE * gram.diagonal().real.mean() * identity_like(gram)
    left_over = ((after - slope[:, None] * before) @ before.mH).to(gram)
    return torch.diag(slope) + torch.linalg.solve(gram, left_over, left=False).to(slope)
