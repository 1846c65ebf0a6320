"""An array's errors from the pilots of ordinary traffic: no positions, no channels and no labels."""

import copy
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Complex, Int
from torch import Tensor, nn
from tqdm import tqdm

from thzjrc.effort import FULL
from thzjrc.errors import UserError, require
from thzjrc.estimation.gain_model import MOUNTING_SPREAD_DEG, PARTS, GainModel
from thzjrc.estimation.site_likelihood import Listener, SitePaths, likeliest, log_likelihoods
from thzjrc.physics import System
from thzjrc.physics.as_built import ArrayErrors
from thzjrc.physics.linalg import abs2, complex_gaussian

HELD_OUT_SHARE = 8  # one pilot in so many
BATCH = 128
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
LEAST_PILOTS = 64
LEAST_SETTINGS = 4
LEAST_FIT = 0.5  # of what the site's own pilots would reach
LEAST_LEAD = 0.4  # likewise, for what the site's reflections add
SIGNIFICANCE = 2.5  # standard errors by which a part must improve the held-out fit
DIRECTIONS_KEPT = 4096


class Unsupported(UserError):
    """The log cannot support a calibration."""


@dataclass(frozen=True)
class Calibration:
    """The estimate, and how far it can be trusted.

    Attributes:
        fit: the mean log-likelihood of a held-out measurement, in nats over that of noise: `uncalibrated`,
            `calibrated`, and where a site is known, `expected` of a perfect array there.
        kept: the parts whose errors the log bears out. The others are left perfect.
        doubt: standard errors, in degrees, of a port's phase and of each of the mounting's angles that was fitted.
    """

    errors: ArrayErrors
    fit: dict[str, float]
    kept: tuple[str, ...]
    doubt: dict[str, float]
    samples: int


@dataclass(frozen=True)
class _Batch:
    listener: Listener
    pilots: Tensor


class _Fit(nn.Module):
    """The errors, with the noise and the share of the pilots that the site does not explain."""

    def __init__(self, system: System, site: SitePaths) -> None:
        super().__init__()
        self.site, self.gains = site, GainModel(system)
        self.log_noise, self.log_mismatch = nn.Parameter(torch.zeros(())), nn.Parameter(torch.zeros(()))

    def scores(self, batch: _Batch, positions: Tensor | slice = slice(None)) -> Tensor:
        responses = batch.listener.responses(self.site[positions], self.gains.port_gain, self.gains.orientation)
        white = batch.listener.whitened(batch.pilots, self.gains.chain_gain)
        # Undoing the chains' gains stretches the sphere that the pilots' directions lie on.
        stretch = abs2(white).sum(1) / abs2(batch.listener.measurement.whiten(batch.pilots.mT)).sum(0)
        scores = log_likelihoods(responses, white, self.log_noise.exp(), self.log_mismatch.exp())
        return scores - white.shape[1] * stretch.log()[:, None]

    def evidence(self, scores: Tensor) -> Tensor:
        return scores.logsumexp(1) - math.log(len(self.site))

    @torch.no_grad()
    def evidence_of(self, batches: Sequence[_Batch]) -> Tensor:
        return torch.cat([self.evidence(self.scores(batch)) for batch in batches])


def calibrate_from_pilots(
    system: System,
    site: SitePaths,
    w: Complex[Tensor, "setting tx rf"],
    setting: Int[Tensor, "sample"],
    pilots: Complex[Tensor, "sample rf"],
    parts: Collection[str] = tuple(PARTS),
    steps: int = FULL.calibration_steps,
) -> Calibration:
    """Climb the likelihood of the pilots under the site, a mixture over its positions. Only `parts` are fitted."""
    _check_log(system, w, setting)
    rng = np.random.default_rng(0)
    listeners = {int(each): Listener(system, w[each]) for each in setting.unique()}
    pilots = (pilots / pilots.abs().amax(1, keepdim=True)).to(torch.complex64)
    order = torch.from_numpy(rng.permutation(len(pilots)))
    held, used = order.tensor_split([min(len(order) // HELD_OUT_SHARE, 8 * BATCH)])
    held_out, training = (list(_batches(listeners, setting[rows], pilots[rows])) for rows in (held, used))

    fit = _Fit(system, site)
    _climb(fit, training, parts, rng, steps)
    fit, kept = _without_needless_parts(fit, held_out, training, parts)
    scores = {
        "uncalibrated": _without(fit, PARTS, training).evidence_of(held_out),
        "calibrated": fit.evidence_of(held_out),
    }
    scores["expected"], own_lead = _evidence_of_own_pilots(fit, held_out, rng)
    _check_fit(scores, scores["calibrated"] - _scrambled(fit).evidence_of(held_out), own_lead)
    errors = replace(fit.gains.errors(), directions=site.directions(DIRECTIONS_KEPT, rng))
    means = {name: float(values.mean()) for name, values in scores.items()}
    return Calibration(errors, means, kept, _doubt(fit, training), len(pilots))


def _check_log(system: System, w: Tensor, setting: Tensor) -> None:
    least = max(LEAST_PILOTS, 4 * system.tx_ports // system.rf_chains)
    if len(setting) < least:
        raise Unsupported(f"{len(setting):,} pilots are too few for {system.tx_ports:,} ports. Log {least:,} or more.")
    distinct = len(torch.view_as_real(w[setting.unique()]).flatten(1).unique(dim=0))
    if distinct < min(LEAST_SETTINGS, math.ceil(system.tx_ports / system.rf_chains)):
        raise Unsupported(
            f"The log uses {distinct} set(s) of probes, which cannot tell {system.tx_ports:,} ports apart. Take turns "
            f"through those of probes.npz, or at least {LEAST_SETTINGS}."
        )
    require(system.rf_chains > 1, "One RF chain's pilot holds only a power. Log power_db for several probes instead.")


def _batches(listeners: dict[int, Listener], setting: Tensor, pilots: Tensor) -> Iterator[_Batch]:
    for number, listener in listeners.items():
        if len(own := pilots[setting == number]):
            yield from (_Batch(listener, part) for part in own.tensor_split(math.ceil(len(own) / BATCH)))


def _climb(fit: _Fit, batches: Sequence[_Batch], parts: Collection[str], rng: np.random.Generator, steps: int) -> None:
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
            fit.gains.learn_spreads(_port_information(fit, batches))


def _port_information(fit: _Fit, batches: Sequence[_Batch]) -> float:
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


def _without(fit: _Fit, parts: Collection[str], batches: Sequence[_Batch]) -> _Fit:
    """A copy with some parts perfect, and with the mismatch that suits it best."""
    simpler = copy.deepcopy(fit)
    simpler.gains.drop(parts)
    start = float(fit.log_mismatch.detach())

    def evidence(log_mismatch: float) -> float:
        simpler.log_mismatch.data.fill_(log_mismatch)
        return float(simpler.evidence_of(batches[:2]).mean())

    evidence(max((start, start + 1, start + 2.5, start + 4), key=evidence))
    return simpler


def _without_needless_parts(
    fit: _Fit, held_out: Sequence[_Batch], training: Sequence[_Batch], parts: Collection[str]
) -> tuple[_Fit, tuple[str, ...]]:
    """The simplest array that the held-out pilots do not speak against, so that a perfect one comes out perfect."""
    full = fit.evidence_of(held_out)
    for dropped in (("ports", "chains", "mounting"), ("ports", "chains"), ("ports", "mounting"), ("ports",)):
        simpler = _without(fit, dropped, training)
        loss = full - simpler.evidence_of(held_out)
        if loss.mean() <= SIGNIFICANCE * loss.std() / math.sqrt(len(loss)):
            return simpler, tuple(part for part in parts if part not in dropped)
    return fit, tuple(parts)


@torch.no_grad()
def _evidence_of_own_pilots(fit: _Fit, batches: Sequence[_Batch], rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Of pilots made up from the site, each with its own position left out; and its lead over the `_scrambled`."""
    found, scrambled, noise, mismatch = [], _scrambled(fit).site, fit.log_noise.exp(), torch.tensor(0.05)
    for batch in batches:
        responses = batch.listener.responses(fit.site, fit.gains.port_gain, fit.gains.orientation)
        senders = torch.from_numpy(rng.integers(len(responses), size=len(batch.pilots)))
        white = (responses[senders] @ complex_gaussian(rng, len(senders), responses.shape[2], 1).sgn())[..., 0]
        white += noise.sqrt() * complex_gaussian(rng, *white.shape)
        pair = responses, batch.listener.responses(scrambled, fit.gains.port_gain, fit.gains.orientation)
        scores = [log_likelihoods(each, white, noise, mismatch) for each in pair]
        if len(responses) > 1:
            scores = [each.scatter(1, senders[:, None], -math.inf) for each in scores]
        found.append(torch.stack([fit.evidence(each) for each in scores]))
    own, of_scrambled = torch.cat(found, 1)
    return own, own - of_scrambled


def _scrambled(fit: _Fit) -> _Fit:
    """Each position keeps its strongest path, and gets another's reflections.

    Direct paths look alike on all sites, and a turn of the mount makes them fit. Only the reflections tell sites apart.
    """
    other, site = copy.deepcopy(fit), fit.site
    donors = torch.from_numpy(np.random.default_rng(0).permutation(len(site)))
    other.site = replace(site, units=torch.cat([site.units[:, :1], site.units[donors, 1:]], 1))
    return other


def _check_fit(scores: dict[str, Tensor], lead: Tensor, own_lead: Tensor) -> None:
    reached, expected = float(scores["calibrated"].mean()), float(scores["expected"].mean())
    standard_error = float(scores["calibrated"].std()) / math.sqrt(len(scores["calibrated"]))
    if reached < max(0.5, 4 * standard_error):
        raise Unsupported(
            f"Held-out pilots fit the site no better than noise does ({reached:.1f} nats). Check that the log holds "
            "signal from this site, that setting names each pilot's probes, and wave=."
        )
    if reached < LEAST_FIT * expected:
        raise Unsupported(
            f"Even calibrated, held-out pilots fit the site by {reached:.1f} nats, where its own would by "
            f"{expected:.1f}. They seem to come from another site: check site=, system.orientation and wave=."
        )
    if lead.mean() + 2 * lead.std() / math.sqrt(len(lead)) < LEAST_LEAD * own_lead.mean():
        raise Unsupported(
            f"The site's reflections explain {lead.mean():.1f} nats of a held-out pilot, and {own_lead.mean():.1f} "
            "of its own. The pilots seem to come from another site: check site=, system.orientation and wave=."
        )


def _doubt(fit: _Fit, batches: Sequence[_Batch]) -> dict[str, float]:
    """From the curvature of the likelihood. It takes the trace for true, so the real errors are no smaller."""
    gains, information = fit.gains, _port_information(fit, batches)
    doubt = {"port_phase": math.degrees((information + gains.spreads["port_phase"] ** -2) ** -0.5)}
    mounting, total, step_deg = gains.values["mounting"].data, sum(len(batch.pilots) for batch in batches), 0.2
    centre = float(fit.evidence_of(batches[:4]).mean())
    for axis, name in enumerate(("yaw", "pitch", "roll")):
        sides = 0.0
        for move in (step_deg, -2 * step_deg):
            mounting[axis] += move
            sides += float(fit.evidence_of(batches[:4]).mean())
        mounting[axis] += step_deg
        curvature = total * max(2 * centre - sides, 0) / step_deg**2 + MOUNTING_SPREAD_DEG**-2
        doubt[name] = math.sqrt(1 / curvature + gains.chance_slope_deg**2)
    return doubt
