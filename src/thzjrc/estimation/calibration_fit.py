"""The likelihood of a log under an array's errors, its climb, and the parts that it shows to be dead."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor, nn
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
