"""The likelihood of a log under an array's errors, and the searches that climb it."""

import copy
import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor, nn
from torch.nn.functional import normalize
from tqdm import tqdm

from thzjrc.estimation.gain_model import PARTS, GainModel
from thzjrc.estimation.site_likelihood import Listener, SitePaths, likeliest, log_likelihoods
from thzjrc.physics import System
from thzjrc.physics.linalg import abs2

CANDIDATES = 6  # positions that each pilot keeps for the gradient
SEARCH_EVERY = 3  # passes over the log
RATES = {
    "chain_phase": 0.08,
    "chain_level": 0.01,
    "mounting": 0.08,
    "tile_phase": 0.04,
    "port_phase": 0.03,
    "port_level": 0.01,
}
YAWS_DEG = range(-24, 25)
PITCHES_DEG = range(-12, 13)
CLEAR_NATS = 0.2  # a pilot, by which another mount must fit better
ROUGH_POSITIONS = 400
PORT_GROUPS = 16
DEAD_PORT_NATS = 6.0
DEAD_CHAIN_SHARE = 0.2  # of what the median chain's phase is worth


@dataclass(frozen=True)
class Batch:
    listener: Listener
    pilots: Tensor


class Fit(nn.Module):
    """The errors, with the noise and the share of the pilots that the site does not explain."""

    def __init__(self, system: System, site: SitePaths, chains: int) -> None:
        super().__init__()
        self.site, self.gains = site, GainModel(system, chains)
        self.log_noise, self.log_mismatch = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(()))

    def scores(
        self,
        batch: Batch,
        positions: Int[Tensor, "kept"] | slice = slice(None),
        port_gain: Complex[Tensor, "tx"] | None = None,
    ) -> Float[Tensor, "sample position"]:
        port_gain = self.gains.port_gain if port_gain is None else port_gain
        responses = batch.listener.responses(self.site[positions], port_gain, self.gains.orientation)
        white = batch.listener.whitened(batch.pilots, self.gains.chain_gain)
        # Undoing the chains' gains stretches the sphere that the pilots' directions lie on.
        stretch = abs2(white).sum(1) / abs2(batch.listener.measurement.whiten(batch.pilots.mT)).sum(0)
        scores = log_likelihoods(responses, white, self.log_noise.exp(), self.log_mismatch.exp())
        return scores - white.shape[1] * stretch.log()[:, None]

    def evidence(self, scores: Float[Tensor, "sample position"]) -> Float[Tensor, "sample"]:
        return scores.logsumexp(1) - math.log(len(self.site))

    @torch.no_grad()
    def evidence_of(self, batches: Sequence[Batch]) -> Float[Tensor, "sample"]:
        return torch.cat([self.evidence(self.scores(batch)) for batch in batches])


def climb(fit: Fit, batches: Sequence[Batch], parts: Collection[str], rng: np.random.Generator, steps: int) -> None:
    """At first all of a pilot counts as noise, which smooths the likelihood; the fit then lowers that share itself."""
    groups = [{"params": [fit.gains.values[name]], "lr": RATES[name]} for part in parts for name in PARTS[part]]
    optimizer = torch.optim.Adam(
        [*groups, {"params": [fit.log_noise, fit.log_mismatch], "lr": 0.03}], betas=(0.9, 0.99)
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(1.0, 0.02 + 1.6 * (1 - step / steps)))
    total, candidates = sum(len(batch.pilots) for batch in batches), dict[int, Tensor]()
    order = np.concatenate([rng.permutation(len(batches)) for _ in range(math.ceil(steps / len(batches)))])
    for step in tqdm(range(steps), "calibrating", unit="step", delay=1, leave=False):
        number = int(order[step])
        if step < steps // 4 or step // len(batches) % SEARCH_EVERY == 0 or number not in candidates:
            with torch.no_grad():
                candidates[number] = likeliest(fit.scores(batches[number]), CANDIDATES)
        evidence = fit.evidence(fit.scores(batches[number], candidates[number])).mean()
        optimizer.zero_grad()
        (-evidence - fit.gains.log_prior() / total).backward()
        optimizer.step()
        schedule.step()
        if "ports" in parts and step > steps // 2 and step % (steps // 16) == 0:
            fit.gains.learn_spreads(port_information(fit, batches))


def port_information(fit: Fit, batches: Sequence[Batch]) -> float:
    """The Fisher information on one port's phase. A pilot's paths use up as many of its numbers as there are paths."""
    system, site, first = fit.gains.system, fit.site, batches[0]
    with torch.no_grad():
        responses = first.listener.responses(site, fit.gains.port_gain, fit.gains.orientation)
        floor = fit.log_noise.exp() + fit.log_mismatch.exp() * abs2(responses).sum((1, 2)) / system.rf_chains
        spare = system.rf_chains - site.amplitudes.shape[1] - 1
        return (
            2
            * sum(len(batch.pilots) for batch in batches)
            * max(spare, 0.5)
            / system.tx_ports
            * float((1 / floor).mean())
        )


def rough_fit(fit: Fit, batches: Sequence[Batch], parts: Collection[str], rng: np.random.Generator, steps: int) -> Fit:
    """The chains and the mount, from the mount as it was meant and from a guess. The guess must clearly win."""
    coarse = [part for part in parts if part != "ports"] or parts
    fits = [fit]
    if "mounting" in parts:
        fits.append(copy.deepcopy(fit))
        _search_mounting_by_levels(fits[1], batches)
    for each in fits:
        climb(each, batches, coarse, rng, steps)
        if "mounting" in parts:
            search_mounting(each, batches)
    lead = fits[-1].evidence_of(batches[:4]).mean() - fit.evidence_of(batches[:4]).mean()
    return fits[-1] if lead > CLEAR_NATS else fit


@torch.no_grad()
def _search_mounting_by_levels(fit: Fit, batches: Sequence[Batch]) -> None:
    """A first guess from the pilots' magnitudes alone, which the chains' unknown phases do not touch."""
    site, gains = fit.site.thinned(ROUGH_POSITIONS), fit.gains

    def likeness(batch: Batch) -> Tensor:
        expected = abs2(batch.listener.responses(site, gains.port_gain, gains.orientation)).sum(2).sqrt()
        heard = batch.listener.whitened(batch.pilots, gains.chain_gain).abs()
        return (normalize(heard) @ normalize(expected).T).amax(1)

    def worth() -> float:
        return float(torch.cat([likeness(batch) for batch in batches[:4]]).mean())

    _line_search(gains.values["mounting"], 1, PITCHES_DEG[::2], worth)
    _line_search(gains.values["mounting"], 0, YAWS_DEG[::4], worth)


@torch.no_grad()
def search_mounting(fit: Fit, batches: Sequence[Batch]) -> bool:
    """A climb stays within a beam of its start. This tries the whole range, and says whether it moved."""

    def worth() -> float:
        return float(fit.evidence_of(batches[:2]).mean())

    mounting = fit.gains.values["mounting"]
    start, before = mounting.clone(), worth()
    _line_search(mounting, 1, PITCHES_DEG, worth)
    _line_search(mounting, 0, YAWS_DEG[::2], worth)
    if worth() > before + CLEAR_NATS:
        return True
    mounting.copy_(start)
    return False


def _line_search(mounting: Tensor, axis: int, angles: Iterable[float], worth: Callable[[], float]) -> None:
    def at(angle: float) -> float:
        mounting[axis] = angle
        return worth()

    mounting[axis] = max([float(mounting[axis]), *angles], key=at)


@torch.no_grad()
def deaf_chains(fit: Fit, batches: Sequence[Batch]) -> Bool[Tensor, "rf"]:
    """Those that give only noise: the log fits as well with their sign turned."""
    phases, losses = fit.gains.values["chain_phase"], []
    before = fit.evidence_of(batches[:4]).mean()
    for chain in range(len(phases)):
        phases[chain] += math.pi
        losses.append(before - fit.evidence_of(batches[:4]).mean())
        phases[chain] -= math.pi
    worth = torch.stack(losses)
    return (worth < DEAD_CHAIN_SHARE * worth.median()) & (worth.median() > 0.25)


def dead_ports(fit: Fit, batches: Sequence[Batch]) -> Bool[Tensor, "tx"]:
    """Those that fit far better with no gain than with the usual one. The likelihood is nearly a parabola in a gain."""
    gains = fit.gains.port_gain.detach()
    with torch.no_grad():
        candidates = [likeliest(fit.scores(batch), 2) for batch in batches]

    def slope_at(tried: Tensor) -> Tensor:
        tried = tried.clone().requires_grad_()
        for batch, positions in zip(batches, candidates, strict=True):
            fit.evidence(fit.scores(batch, positions, tried)).sum().backward(inputs=[tried])
        assert tried.grad is not None
        return tried.grad

    groups = torch.from_numpy(np.random.default_rng(0).permutation(len(gains))) % PORT_GROUPS
    at_zero = torch.zeros_like(gains)
    for group in range(PORT_GROUPS):
        at_zero += (groups == group) * slope_at(gains * (groups != group))
    curvature = ((at_zero - slope_at(gains)) / gains).real
    usual = gains.abs().median()
    return at_zero.abs() * usual - curvature * usual**2 / 2 < -DEAD_PORT_NATS
