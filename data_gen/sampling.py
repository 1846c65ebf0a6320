"""Random cases. Each draw depends on the seed, its purpose and its own index, and on nothing else."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from thzjrc.errors import require
from thzjrc.physics import (
    Paths,
    Propagation,
    Scene,
    System,
    compact_channel,
    covariance_factor,
    dense_channel,
    sample_paths,
    sample_targets,
)
from thzjrc.physics.channel import with_estimation_error
from thzjrc.physics.rays import Rays, sample_rays
from thzjrc.physics.system import MAX_CHANNEL_ENTRIES, Angles, check_eta, check_snr
from thzjrc.schema import Bounded, Seed, added
from thzjrc.solvers import Problem
from thzjrc.solvers.problem import check_target_count


class Purpose(IntEnum):
    """Separate random streams: under any seeds, an evaluation never draws a channel that training drew."""

    DATASET = 0
    TRAINING = 1
    VALIDATION = 2
    TEST = 3
    EVALUATION = 4


class Draw(IntEnum):
    CHANNEL = 0
    TARGETS = 1
    NOISE = 2
    ORDER = 3
    ARRAY = 4


def generator(seed: int, purpose: Purpose, draw: Draw, *index: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, draw, *index)))


@dataclass(frozen=True)
class Scenario(Bounded):
    """Everything that decides which cases are drawn. `user_power` says how several users' traced paths are scaled."""

    system: System = System()
    propagation: Propagation = Propagation()
    scene: Scene = Scene()
    eta: float = 0.5
    snr_db: float = 10.0
    seed: Seed = 0
    user_power: Literal["equal", "relative"] = added("equal", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.system.users:
            object.__setattr__(self, "user_power", "equal")
        check_eta(self.eta)
        check_snr(self.snr_db)
        check_target_count(self.scene.count, self.eta, self.system)

    def mounted(self, orientation: Angles) -> "Scenario":
        """The same draws, for an array that stands so."""
        return replace(self, system=replace(self.system, orientation=orientation))

    def paths(self, purpose: Purpose, channels: Iterable[int]) -> Paths:
        """With several users, their axis follows the channel's."""
        link = self.system.one_link
        if self.propagation.traced:
            return self.rays(purpose, channels).on(link)
        drawn = [sample_paths(link, self.propagation, rng) for rng in self._receivers(purpose, channels)]
        return Paths(*map(self._by_user, vars(Paths.stack(drawn)).values()))

    def rays(self, purpose: Purpose, channels: Iterable[int]) -> Rays:
        """Receivers in the room or on random sites, at unit mean power."""
        rays = sample_rays(self.propagation, self.system.carrier_ghz, self._receivers(purpose, channels))
        return Rays(*map(self._by_user, vars(rays).values())).at_unit_power(self.system, self.user_power)

    def _receivers(self, purpose: Purpose, channels: Iterable[int]) -> Iterator[np.random.Generator]:
        users = [(user,) for user in range(self.system.users)] if self.system.users else [()]
        return (generator(self.seed, purpose, Draw.CHANNEL, channel, *user) for channel in channels for user in users)

    def _by_user(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (-1, self.system.users)) if self.system.users else values

    def targets(self, purpose: Purpose, cases: Iterable[tuple[int, int]]) -> Tensor:
        """For each (channel, scene), ``[case, target, 2]``."""
        rngs = (generator(self.seed, purpose, Draw.TARGETS, *case) for case in cases)
        return torch.from_numpy(np.stack([sample_targets(self.scene, rng) for rng in rngs]))

    def problem(self, purpose: Purpose, cases: Sequence[int], dense: bool = False) -> Problem:
        """A new channel and a new scene for each case."""
        paths, targets = self.paths(purpose, cases), self.targets(purpose, ((case, 0) for case in cases))
        covariance = None if self.system.users else covariance_factor(self.system, paths)
        return Problem(self.system, self.channel(paths, dense), targets, self.eta, self.snr_db, covariance)

    def channel(self, paths: Paths, dense: bool) -> Tensor:
        require(
            not dense or self.dense_entries <= MAX_CHANNEL_ENTRIES,
            f"This needs the dense channel, which has {self.dense_entries:,} entries; the limit is "
            f"{MAX_CHANNEL_ENTRIES:,}. Lower system.subcarriers.",
        )
        return (dense_channel if dense else compact_channel)(self.system, paths)

    @property
    def dense_entries(self) -> int:
        return self.system.subcarriers * self.system.rx_ports * self.system.tx_ports


def misjudged(
    truth: Problem,
    channel_error_db: float | Tensor | None,
    direction_error_deg: float | Tensor,
    rng: np.random.Generator,
) -> Problem:
    """What a transmitter believes: white noise on the dense channel, and Gaussian errors on the azimuths."""
    targets = truth.targets.clone()
    errors = torch.from_numpy(rng.standard_normal(targets.shape[:2], dtype=np.float32))
    targets[..., 0] += torch.as_tensor(direction_error_deg).reshape(-1, 1) * errors
    channel = truth.channel if channel_error_db is None else with_estimation_error(truth.channel, channel_error_db, rng)
    return Problem(truth.system, channel, targets, truth.eta, truth.snr_db, truth.covariance)
