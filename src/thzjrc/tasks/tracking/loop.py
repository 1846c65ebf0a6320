"""The closed loop, and what comes of it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from thzjrc.errors import require
from thzjrc.estimation.listening import Listening
from thzjrc.physics.linalg import abs2
from thzjrc.tasks.tracking.link import RouteLink

SETTLED_FRAME = 15  # counted from 0
BLOCKAGE_OVERLAP = 0.1  # what is left of the channel's mean response to the last frame's strongest path
RECOVERED_BITS = 3.0


class Follower(Protocol):
    """What a method's `follow(users)` gives. `slots` are the probes for the coming frame."""

    slots: list[Listening]

    def step(self, pilots: list[Tensor]) -> Complex[Tensor, "user tx stream"]: ...


@dataclass(frozen=True)
class Outcome:
    """After the direct solver, on the true channel."""

    score: Float[Tensor, "route frame"]
    rate: Float[Tensor, "route frame"]
    gain_db: Float[Tensor, "route frame"]

    @staticmethod
    def of(frames: list[Float[Tensor, "route 3"]]) -> "Outcome":
        return Outcome(*torch.stack(frames, 1).unbind(2))


def frames_of(follower: Follower, link: RouteLink, slots_at_once: int = 1) -> Iterator[tuple[list[Listening], Tensor]]:
    """Each frame's probes and beams. The follower is handed its pilots, and nothing else."""
    spent = 0
    system = link.aperture.system
    for frame in range(link.frames):
        slots = list(follower.slots)
        spent += len(slots)
        require(
            spent <= frame + slots_at_once,
            "The method's probes take more than one slot, but this task allows one in each frame.",
        )
        # The hardware makes the probes from their phases, whatever else the method's own copy holds.
        beams = follower.step([link.hear(Listening(system, each.phases), frame, k) for k, each in enumerate(slots)])
        wanted = [len(link), system.tx_ports, system.streams]
        require(list(beams.shape) == wanted, f"The method's beams are {list(beams.shape)}, not {wanted}.")
        yield slots, beams


def blockages(link: RouteLink) -> Bool[Tensor, "route frame"]:
    """The frames in which the strongest path of the frame before is gone."""
    power = abs2(link.receive).sum(2)
    before = link.frequencies.take_along_dim(power.argmax(2)[..., None, None], 2)[:, :-1]
    is_same = ((link.frequencies[:, 1:] - before).abs() * torch.tensor(link.aperture.shape) < 0.5).all(-1)
    left = (power[:, 1:] * is_same).sum(2) / power[:, 1:].sum(2).clamp_min(1e-30)
    return torch.nn.functional.pad(left < BLOCKAGE_OVERLAP, (1, 0))


def frames_to_recover(loss: Float[Tensor, "route frame"], blocked: Bool[Tensor, "route frame"]) -> list[int | None]:
    """For each blockage, until the `loss` against a ceiling is near what it was; None if the route ends first."""
    waits: list[int | None] = []
    for route, frame in blocked.nonzero().tolist():
        recovered = (loss[route, frame:] <= loss[route, frame - 1] + RECOVERED_BITS).nonzero()
        waits.append(int(recovered[0]) if len(recovered) else None)
    return waits
