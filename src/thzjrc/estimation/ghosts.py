"""Parts of real echoes that a finder would take for targets: a DC offset, an I/Q image, and targets elsewhere.

Each is measured against the targets that were `found` so far, which are padded with NaN.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor
from torch.nn.functional import normalize

from thzjrc.estimation.grid import MARGIN_DEG, SearchGrid
from thzjrc.estimation.likelihood import Likelihood
from thzjrc.physics import RadarReceiver, steering
from thzjrc.physics.linalg import abs2, energy

Echoes = Complex[Tensor, "batch rf snapshot"]
Directions = Float[Tensor, "batch target 2"]

FALSE_ALARMS = 1e-6  # the share of clean scenes in which noise may pass for an offset or an image
STRONGEST_IMAGE = 10**-1.5  # of the echo's power
MOST_OUTSIDE = 3


def constant_part(
    receiver: RadarReceiver, echoes: Echoes, found: Directions, offset: Complex[Tensor, "rf 1"]
) -> Complex[Tensor, "batch rf 1"]:
    """What stays the same over the snapshots and is no target's, where it looks like `offset`; elsewhere zero."""
    white, snapshots = receiver.whiten(echoes).to(torch.complex128), echoes.shape[-1]
    offset = normalize(receiver.whiten(offset), dim=0).to(white)
    responses = _responses(receiver, found)
    responses = responses * (abs2(offset.mH @ responses) < 0.9)
    both = torch.cat([responses, offset.expand(len(white), -1, -1)], -1)
    waveforms = torch.linalg.pinv(both, rtol=1e-6) @ white
    level, mean = waveforms[:, -1].mean(-1), white.mean(-1, keepdim=True)

    # It must stand out from its own changes in time, and from what else is constant.
    changes = abs2(waveforms[:, -1] - level[:, None]).sum(-1) / (snapshots * max(1, snapshots - 1))
    freedom = (white.shape[1] - both.any(1).sum(1)).clamp_min(1)
    rest = energy(_outside(both, mean)) + 1e-10 * energy(white) / snapshots
    is_there = (abs2(level) > 16 * changes) & (
        abs2(level) * energy(_outside(responses, offset)) > _beyond(rest, freedom)
    )
    of_targets = responses @ waveforms[:, :-1].mean(-1, keepdim=True)
    return receiver.colouring @ ((mean - of_targets) * is_there[:, None, None]).to(echoes)


def without_image(receiver: RadarReceiver, echoes: Echoes, found: Directions, conjugates: Echoes) -> Echoes:
    """A receiver whose I and Q differ adds ε times the `conjugates`. ε is fitted outside the strong targets."""
    white, mirrored = (receiver.whiten(each).to(torch.complex128) for each in (echoes, conjugates))
    responses = _responses(receiver, found)
    powers = abs2(torch.linalg.pinv(responses, rtol=1e-6) @ white).sum(-1)
    strong = responses * (powers > STRONGEST_IMAGE * powers.amax(1, keepdim=True))[:, None]
    left, image = _outside(strong, white), _outside(strong, mirrored)
    share = (image.conj() * left).sum((1, 2)) / energy(image).clamp_min(1e-300)
    explained = abs2(share) * energy(image)
    freedom = ((white.shape[1] - strong.any(1).sum(1)) * white.shape[2] - 1).clamp_min(1)
    is_there = (explained > _beyond(energy(left) - explained, freedom)) & (abs2(share) < STRONGEST_IMAGE)
    return echoes - (share * is_there).to(echoes)[:, None, None] * conjugates


@dataclass(frozen=True)
class OutsideSector:
    """A target outside a finder's `sector` leaks into it, so it is sought in all that is in front of the array."""

    receiver: RadarReceiver
    sector: SearchGrid

    def taken_out(self, echoes: Echoes, found: Directions) -> Echoes:
        if not len(self._elsewhere):
            return echoes
        white, covariance = self.receiver.whiten(echoes).to(torch.complex128), self.receiver.covariance(echoes)
        outside = torch.zeros(len(found), 0, dtype=torch.bool)
        for _ in range(MOST_OUTSIDE):
            candidates = torch.cat([found, self._likeliest(white, found)], 1)
            before = outside.sum(1)
            found = self._likelihood.confirmed(covariance, echoes.shape[-1], candidates)
            outside = found[..., 0].isfinite() & ~self._is_inside(found.nan_to_num())
            if (outside.sum(1) <= before).all():
                break
        responses = _responses(self.receiver, found)
        theirs = (responses * outside[:, None]) @ (torch.linalg.pinv(responses, rtol=1e-6) @ white)
        return echoes - self.receiver.colouring @ theirs.to(echoes)

    @cached_property
    def _likelihood(self) -> Likelihood:
        system, sector = self.receiver.system, self.sector
        is_line = min(system.tx) == 1
        front = SearchGrid.in_front_of(system, None, sector.elevation if is_line else None)
        azimuth = min(front.azimuth[0], sector.azimuth[0]), max(front.azimuth[1], sector.azimuth[1])
        elevation = min(front.elevation[0], sector.elevation[0]), max(front.elevation[1], sector.elevation[1])
        return Likelihood(self.receiver, SearchGrid(azimuth, elevation, front.step))

    @cached_property
    def _elsewhere(self) -> Float[Tensor, "direction 2"]:
        """The directions in front that are not the sector's."""
        directions = self._likelihood.grid.directions.flatten(0, 1)
        directions = directions[~self._in_ranges(directions).all(-1)]
        return directions[self._likeness(directions) < 0.9] if len(directions) else directions

    @cached_property
    def _elsewhere_responses(self) -> Complex[Tensor, "rf direction"]:
        return normalize(torch.cat([self.receiver.response(each) for each in self._elsewhere.split(2048)], -1), dim=0)

    @cached_property
    def _sector_vectors(self) -> Complex[Tensor, "tx direction"]:
        directions = self.sector.directions.flatten(0, 1)
        return steering(self.receiver.system, directions[:: 1 + len(directions) // 4096])

    def _likeliest(self, white: Echoes, found: Directions) -> Float[Tensor, "batch 1 2"]:
        """The direction elsewhere that explains most of what those that were found leave."""
        best, elsewhere = [], self._elsewhere_responses
        for scene, responses in zip(white, _responses(self.receiver, found), strict=True):
            basis = torch.linalg.qr(responses[:, responses.any(0)]).Q
            modes, sizes, _ = torch.linalg.svd(scene - basis @ (basis.mH @ scene), full_matrices=False)
            added = abs2((modes * sizes)[:, :MOST_OUTSIDE].mH.to(elsewhere) @ elsewhere).sum(0)
            best.append((added / (1 - abs2(basis.mH.to(elsewhere) @ elsewhere).sum(0)).clamp_min(1e-3)).argmax())
        return self._elsewhere[torch.stack(best), None]

    def _is_inside(self, found: Directions) -> Bool[Tensor, "batch target"]:
        """A sector of one elevation owns what is within a beam of that. A grating lobe of its own is inside too."""
        in_ranges, likeness = self._in_ranges(found), self._likeness(found.flatten(0, 1)).view(found.shape[:2])
        return in_ranges.all(-1) | (in_ranges[..., 0] & (likeness > 0.5)) | (likeness > 0.99)

    def _in_ranges(self, directions: Float[Tensor, "*batch 2"]) -> Bool[Tensor, "*batch 2"]:
        low, high = torch.tensor([self.sector.azimuth, self.sector.elevation]).T
        return (directions >= low - MARGIN_DEG - 1e-3) & (directions <= high + MARGIN_DEG + 1e-3)

    def _likeness(self, directions: Float[Tensor, "direction 2"]) -> Float[Tensor, "direction"]:
        """To the nearest of the sector's directions, as the ports hear them."""
        vectors = (steering(self.receiver.system, each) for each in directions.split(2048))
        return torch.cat([abs2(each.mH @ self._sector_vectors).amax(1) for each in vectors])


def _responses(receiver: RadarReceiver, found: Directions) -> Complex[Tensor, "batch rf target"]:
    """At unit norm, and zero for the padding."""
    responses = normalize(receiver.response(found.nan_to_num().float()), dim=1).to(torch.complex128)
    return responses * found[:, None, :, 0].isfinite()


def _outside(responses: Complex[Tensor, "batch rf target"], vectors: Tensor) -> Tensor:
    return vectors - responses @ (torch.linalg.pinv(responses, rtol=1e-6) @ vectors)


def _beyond(noise: Tensor, freedom: Tensor) -> Tensor:
    """The energy that one more dimension of this noise, which is spread over `freedom` of them, all but never has."""
    return noise * (FALSE_ALARMS ** (-1 / freedom.double()) - 1)
