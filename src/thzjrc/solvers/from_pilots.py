"""A design from pilots alone: some estimator's channel, handed to the direct solver."""

import zlib
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, Protocol

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor

from thzjrc.errors import require
from thzjrc.physics import Probes
from thzjrc.solvers.direct import Direct
from thzjrc.solvers.floor import UnderFloor
from thzjrc.solvers.problem import Design, Method, Problem


class Estimator(Protocol):
    @property
    def probes(self) -> Probes: ...

    def __call__(self, pilots: Complex[Tensor, "batch slot *heard rf"]) -> Complex[Tensor, "batch *band row tx"]:
        """Rows whose HᴴH stands in for the channel's."""
        ...


@dataclass(frozen=True)
class FromPilots:
    """As a method it sounds the problem's channel with the estimator's probes, and then sees only the pilots."""

    estimator: Estimator
    solver: Method = Direct()
    seed: int = 0
    noise_follows: Literal["channel", "targets"] = "channel"
    needs_dense_channel: ClassVar[bool] = True

    def __call__(self, problem: Problem) -> Design:
        return self.design(problem, self.sound(problem))

    def sound(self, problem: Problem) -> Complex[Tensor, "batch slot *heard rf"]:
        return heard_pilots(self.estimator.probes, problem, self.seed, self.noise_follows)

    def design(self, problem: Problem, pilots: Complex[Tensor, "batch slot *heard rf"]) -> Design:
        """`problem` gives the system and the targets. Its channel is not looked at."""
        return self.solver(self.with_estimate(problem, self.estimator(pilots))).to(problem.channel.device)

    @staticmethod
    def with_estimate(problem: Problem, rows: Complex[Tensor, "batch *band row tx"]) -> Problem:
        estimate = rows if rows.ndim == 4 else rows[:, None].expand(-1, problem.system.subcarriers, -1, -1)
        return Problem(problem.system, estimate, problem.targets.cpu(), problem.eta, problem.snr_db)


def heard_pilots(
    probes: Probes, problem: Problem, seed: int, follows: str = "channel"
) -> Complex[Tensor, "batch slot *heard rf"]:
    """A channel's noise depends on the seed and on that channel or its targets alone, so all estimators meet it."""
    require(
        problem.channel.shape[2] == problem.system.rx_ports and not problem.system.users,
        f"Pilots need the dense channel of one receiver with {problem.system.rx_ports} ports. "
        "Set system.rx to the channel's size.",
    )
    pilots = []
    for channel, targets in zip(problem.channel.cpu().resolve_conj().split(1), problem.targets.cpu(), strict=True):
        key = channel[0, 0, 0] if follows == "channel" else targets
        rng = np.random.default_rng([seed, zlib.crc32(key.numpy().tobytes())])
        pilots.append(probes.sound(channel, rng))
    return torch.cat(pilots)


def coming_closest(method: Method) -> Method:
    """The method, made to approach a floor that it cannot reach instead of refusing it."""
    if isinstance(method, FromPilots):
        return replace(method, solver=coming_closest(method.solver))
    return method.search if isinstance(method, UnderFloor) else method
