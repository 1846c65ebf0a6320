"""From rough candidates to targets: off the grid by maximum likelihood, and as many as the echoes bear out."""

import math
from dataclasses import dataclass
from functools import cached_property

import scipy
import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import normalize

from thzjrc.estimation.grid import MARGIN_DEG, SearchGrid, by_azimuth
from thzjrc.physics import RadarReceiver
from thzjrc.physics.linalg import abs2, identity_like, inner

MOST_TARGETS = 6  # that a finder reports when it decides the count itself
FALSE_ALARMS = 0.002  # the share of scenes in which noise may pass for a target
LOOKS_PER_BEAM = 8  # a search off the grid gives noise about this many chances in each beamwidth
LONGEST_STEP_DEG = (1.0, 3.0)
SETTLED_DEG = 1e-4
STEPS = 12
SAME_BEAM = 0.25  # the squared overlap of two responses
MOST_ALIASES = 9
LEAST_MISFIT = 1e-4  # of the echoes' power
MOST_MISFIT = 0.2
NOISE_DOUBT = 2.0  # standard errors of the estimated noise
LEAST_NOISE = 1e-6  # of the echoes' power: single precision leaves this much unexplained


def responses_and_slopes(
    receiver: RadarReceiver, directions: Float[Tensor, "batch target 2"], angles: int
) -> tuple[Complex[Tensor, "batch rf target"], Complex[Tensor, "batch rf {angles}*target"]]:
    """The whitened responses, and their derivatives per degree: all in azimuth, then all in elevation."""
    step = 1e-4 if directions.dtype == torch.float64 else 2**-6
    nudges = step * torch.eye(2, dtype=directions.dtype)[:angles]
    moved = torch.cat([directions, *(directions + sign * nudge for sign in (1, -1) for nudge in nudges)], 1)
    count = directions.shape[1]
    here, ahead, behind = receiver.response(moved).to(torch.complex128).split([count, *[angles * count] * 2], -1)
    return here, (ahead - behind) / (2 * step)


@dataclass(frozen=True)
class Likelihood:
    """The power that K directions leave unexplained. It assumes nothing of the echoes, which may be coherent."""

    receiver: RadarReceiver
    grid: SearchGrid

    @property
    def most_targets(self) -> int:
        return max(1, min(MOST_TARGETS, len(self.receiver.combiner) // 2))

    def select(
        self,
        covariance: Complex[Tensor, "batch rf rf"],
        snapshots: int,
        candidates: Float[Tensor, "batch candidate 2"],
        count: int | None,
        log_odds: Float[Tensor, "batch candidate"] | None = None,
    ) -> Float[Tensor, "batch target 2"]:
        """Refine the candidates and drop the least needed, again and again.

        It ends when `count` are left or, without one, when each passes a likelihood-ratio test against noise and
        against the ports' errors. Rows are then padded with NaN to `most_targets`. `log_odds` is what a network
        believes of each candidate.
        """
        covariance, directions = covariance.to(torch.complex128), candidates.float()
        covariance = covariance / covariance.diagonal(dim1=1, dim2=2).real.sum(1).clamp_min(1e-300)[:, None, None]
        found = directions.new_full((len(directions), count or self.most_targets, 2), math.nan)
        scenes, beliefs = (
            torch.arange(len(directions)),
            torch.zeros(directions.shape[:2]) if log_odds is None else log_odds,
        )
        while len(scenes) and (left := directions.shape[1]):
            directions = self.refine(covariance[scenes], directions)
            unexplained, needed = self._fit(covariance[scenes], self.receiver.response(directions))[:2]
            if count is None and left > 1:
                needed = self._with_pairs_merged(covariance[scenes], directions, unexplained, needed)
            ratio = (needed / unexplained[:, None]).log1p()
            if count is None and left <= self.most_targets:
                misfit = self._misfit(covariance[scenes], unexplained, left, snapshots)
                from_noise = unexplained * math.expm1(self._threshold(left, snapshots))
                from_misfit = misfit * math.expm1(self._threshold(left, snapshots=1))
                done = needed.amin(1) > from_noise + from_misfit
            else:
                done = torch.full((len(scenes),), left == count)
            found[scenes[done], :left] = directions[done][:, : found.shape[1]]
            evidence = ratio * snapshots * (covariance.shape[-1] - left) + beliefs
            kept = evidence.argsort(1, descending=True)[~done, :-1]
            scenes, beliefs = scenes[~done], beliefs[~done].gather(1, kept)
            directions = directions[~done].take_along_dim(kept[..., None], 1)
        return by_azimuth(found)

    def confirmed(
        self, covariance: Complex[Tensor, "batch rf rf"], snapshots: int, candidates: Float[Tensor, "batch candidate 2"]
    ) -> Float[Tensor, "batch target 2"]:
        """`select`, for candidates that are padded with NaN."""
        found = candidates.new_full((len(candidates), self.most_targets, 2), math.nan)
        counts = candidates[..., 0].isfinite().sum(1)
        for count in counts[counts > 0].unique().tolist():
            own = counts == count
            found[own] = self.select(covariance[own], snapshots, by_azimuth(candidates[own])[:, :count], None)
        return found

    def refine(
        self, covariance: Complex[Tensor, "batch rf rf"], directions: Float[Tensor, "batch target 2"]
    ) -> Float[Tensor, "batch target 2"]:
        """The Gauss–Newton steps of Viberg, Ottersten and Kailath (1991), halved wherever one does not help."""
        grid, angles, count = self.grid, self.grid.angles, directions.shape[1]
        low = torch.tensor([grid.azimuth[0] - MARGIN_DEG, grid.elevation[0]])
        high = torch.tensor([grid.azimuth[1] + MARGIN_DEG, grid.elevation[1]])
        covariance, best = covariance.to(torch.complex128), directions.clone()
        least, move = torch.full((len(best),), math.inf, dtype=torch.float64), torch.zeros_like(best)
        moving = torch.arange(len(best))
        for _ in range(STEPS):
            tried = (best[moving] + move[moving]).clamp(low, high)
            responses, slopes = responses_and_slopes(self.receiver, tried, angles)
            unexplained, _, inverse, powers = self._fit(covariance[moving], responses)
            outside = slopes - responses @ (inverse @ slopes)
            gradient = ((inverse @ covariance[moving]).tile(angles, 1) * outside.mT).sum(-1).real
            curvature = ((outside.mH @ outside) * powers.mT.tile(angles, angles)).real
            damping = 1e-4 * curvature.diagonal(dim1=1, dim2=2) + 1e-20
            newton = torch.linalg.solve_ex(curvature + damping.diag_embed(), gradient).result.nan_to_num(0, 0, 0)
            newton = torch.nn.functional.pad(newton.float().unflatten(1, (angles, count)).mT, (0, 2 - angles))
            longest = torch.tensor(LONGEST_STEP_DEG)

            better = unexplained < least[moving]
            best[moving[better]], least[moving[better]] = tried[better], unexplained[better]
            move[moving] = torch.where(better[:, None, None], newton.clamp(-longest, longest), move[moving] / 2)
            moving = moving[move[moving].abs().amax((1, 2)) > SETTLED_DEG]
            if not len(moving):
                break
        return best

    def aliases(self, direction: Float[Tensor, "2"]) -> Float[Tensor, "alias 2"]:
        """The other directions of the search that give the same echo: grating lobes."""
        echo = normalize(self.receiver.response(direction[None]), dim=0)
        peaks, heights = self.grid.ranked_peaks(abs2(echo.mH @ self._grid_responses), MOST_ALIASES)
        peaks = peaks[(heights > 0.5) & (torch.linalg.vector_norm(peaks - direction, dim=-1) > 2 * MARGIN_DEG)]
        if not len(peaks):
            return peaks
        peaks = self.refine((echo @ echo.mH).expand(len(peaks), -1, -1), peaks[:, None])[:, 0]
        is_same = abs2(echo.mH @ normalize(self.receiver.response(peaks), dim=0))[0] > 0.99
        return peaks[is_same & (torch.linalg.vector_norm(peaks - direction, dim=-1) > 2 * MARGIN_DEG)]

    @cached_property
    def _grid_responses(self) -> Tensor:
        return self.grid.responses(self.receiver)

    @staticmethod
    def _fit(covariance: Tensor, responses: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The unexplained power, what leaving out each response would add to it, B†, and the echoes' covariance."""
        responses = responses.to(covariance)
        gram = responses.mH @ responses
        precision = torch.linalg.inv(gram + 1e-9 * abs2(responses).sum((1, 2), keepdim=True) * identity_like(gram))
        inverse = precision @ responses.mH
        powers, total = inverse @ covariance @ inverse.mH, covariance.diagonal(dim1=1, dim2=2).real.sum(1)
        unexplained = (total - inner(gram, powers)).clamp_min(0) + LEAST_NOISE * total + 1e-300
        needed = powers.diagonal(dim1=1, dim2=2).real / precision.diagonal(dim1=1, dim2=2).real
        return unexplained, needed, inverse, powers

    def _with_pairs_merged(self, covariance: Tensor, directions: Tensor, unexplained: Tensor, needed: Tensor) -> Tensor:
        """Two candidates on either side of one target both seem needed, until one of them may move to the middle."""
        responses, count = normalize(self.receiver.response(directions), dim=1), directions.shape[1]
        likeness, pair = abs2(responses.mH @ responses).triu(1).flatten(1).max(1)
        scenes = torch.nonzero(likeness > SAME_BEAM)[:, 0]
        if not len(scenes):
            return needed
        rows, first, second = torch.arange(len(scenes)), pair[scenes] // count, pair[scenes] % count
        merged = directions[scenes]
        merged[rows, first] = (merged[rows, first] + merged[rows, second]) / 2
        merged = merged[torch.arange(count) != second[:, None]].unflatten(0, (len(scenes), count - 1))
        merged = self.refine(covariance[scenes], merged)
        lost = self._fit(covariance[scenes], self.receiver.response(merged))[0] - unexplained[scenes]
        weaker = torch.where(needed[scenes, first] < needed[scenes, second], first, second)
        return needed.index_put((scenes, weaker), needed[scenes, weaker].minimum(lost.clamp_min(0)))

    @staticmethod
    def _misfit(covariance: Tensor, unexplained: Tensor, count: int, snapshots: int) -> Tensor:
        """The unexplained power that is not noise, but the echoes themselves on ports that are a little off.

        It is the same in every snapshot, so more snapshots do not average it out, and it counts as one.
        """
        outputs, echoes = covariance.shape[-1], min(count, snapshots - 1)
        noise_powers = torch.linalg.eigvalsh(covariance)[:, : outputs - echoes].clamp_min(0)
        noise = noise_powers.mean(1) * snapshots / (snapshots - echoes)
        noise = noise * (1 + NOISE_DOUBT / math.sqrt((snapshots - echoes) * (outputs - echoes)))
        signal = (1 - outputs * noise).clamp_min(0)
        return (unexplained - (outputs - count) * noise).clamp(LEAST_MISFIT * signal, MOST_MISFIT * signal)

    def _threshold(self, count: int, snapshots: int) -> float:
        """With one direction too many, the share of the power that it leaves follows a beta law."""
        system, grid = self.receiver.system, self.grid
        beams_per_degree = math.radians(max(system.tx) * system.spacing)
        spans = (high - low for low, high in (grid.azimuth, grid.elevation))
        looks = math.prod(1 + LOOKS_PER_BEAM * beams_per_degree * span for span in spans)
        freedom = max(0.5, snapshots * (len(self.receiver.combiner) - count) - count * grid.angles / 2)
        return -math.log(scipy.special.betaincinv(freedom, snapshots, FALSE_ALARMS / looks))
