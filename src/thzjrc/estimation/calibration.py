"""An array's errors from the pilots of ordinary traffic: no positions, no channels and no labels."""

import copy
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Complex, Int
from torch import Tensor

from thzjrc.effort import FULL
from thzjrc.errors import UserError, require
from thzjrc.estimation.calibration_fit import (
    Batch,
    Fit,
    climb,
    dead_ports,
    deaf_chains,
    port_information,
)
from thzjrc.estimation.faults import saturated_rows, silent_chains
from thzjrc.estimation.gain_model import MOUNTING_SPREAD_DEG, PARTS
from thzjrc.estimation.mounting import ambiguity_deg, clearly_better, is_clear, other_mounts, rough_fit
from thzjrc.estimation.site_likelihood import Listener, SitePaths, log_likelihoods
from thzjrc.physics import System
from thzjrc.physics.as_built import ArrayErrors
from thzjrc.physics.linalg import complex_gaussian

HELD_OUT_SHARE = 8  # one pilot in so many
BATCH = 128
LEAST_PILOTS = 64
LEAST_SETTINGS = 4
LEAST_FIT = 0.5  # of what the site's own pilots would reach
LEAST_LEAD = 0.4  # likewise, for what the site's reflections add
MOST_MOVES = 3  # of the mount, from one peak to a better one
DIRECTIONS_KEPT = 4096
USUAL_POSITIONS = 1500
MOST_SATURATED = 0.8
TRACE_DOUBT_DEG = 0.1  # users stand between the traced positions, which no number of pilots mends


class Unsupported(UserError):
    """The log cannot support a calibration."""


@dataclass(frozen=True)
class Calibration:
    """The estimate, and how far it can be trusted.

    Attributes:
        fit: the mean log-likelihood of a held-out measurement, in nats over that of noise: `uncalibrated`,
            `calibrated`, and where a site is known, `expected` of a perfect array there.
        kept: the parts whose errors the log bears out. The others are left perfect, but a dead port or
            chain has a gain of zero.
        doubt: in degrees, one standard error of a port's phase, and two of each of the mounting's angles.
    """

    errors: ArrayErrors
    fit: dict[str, float]
    kept: tuple[str, ...]
    doubt: dict[str, float]
    samples: int
    saturated_rows: Sequence[int] = ()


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
    saturated, dead_chains = saturated_rows(pilots), silent_chains(pilots)
    require(
        saturated.float().mean() < MOST_SATURATED,
        f"{int(saturated.sum()):,} of the log's {len(pilots):,} rows are saturated. Lower the receiver's gain.",
    )
    setting, pilots = setting[~saturated], pilots[~saturated]
    _check_log(system, w, setting)
    rng = np.random.default_rng(0)
    order = torch.from_numpy(rng.permutation(len(pilots)))
    split = order.tensor_split([min(len(order) // HELD_OUT_SHARE, 8 * BATCH)])

    def first_fit(live: Tensor) -> tuple[Fit, list[Batch], list[Batch]]:
        listeners = {int(each): Listener(system, w[each][:, live]) for each in setting.unique()}
        scaled = (pilots[:, live] / pilots[:, live].abs().amax(1, keepdim=True)).to(torch.complex64)
        held_out, training = (list(_batches(listeners, setting[rows], scaled[rows])) for rows in split)
        fit = Fit(system, site.thinned(USUAL_POSITIONS), int(live.sum()))
        return rough_fit(fit, training, held_out, parts, rng, steps // 4), held_out, training

    fit, held_out, training = first_fit(~dead_chains)
    fit.site = site
    climb(fit, training, parts, rng, steps)
    ambiguity = torch.zeros(3)
    for _ in range(MOST_MOVES if "mounting" in parts else 0):  # with the ports known, the search sees more
        others = other_mounts(fit, training, rng)
        ambiguity = ambiguity_deg(fit, others, held_out)
        if not (better := clearly_better(fit, others, held_out)):
            break
        fit = better
        climb(fit, training, parts, rng, steps)
    if "chains" in parts and (deaf := deaf_chains(fit, training)).any():
        dead_chains[~dead_chains.clone()] = deaf
        mounting = fit.gains.values["mounting"].detach()
        fit, held_out, training = first_fit(~dead_chains)
        fit.gains.values["mounting"].data, fit.site = mounting, site
        climb(fit, training, parts, rng, steps)
    if "ports" in parts and (dead := dead_ports(fit, training[:32])).any():
        fit.gains.live_ports = ~dead
        climb(fit, training, parts, rng, steps // 2)

    fit, kept = _without_needless_parts(fit, held_out, training, parts)
    means = {
        "uncalibrated": float(_without(fit, PARTS, training).evidence_of(held_out).mean()),
        "calibrated": float(fit.evidence_of(held_out).mean()),
    }
    # A position's own pilots are compared with its neighbours', so the test depends on how dense the positions are.
    fit.site = site.thinned(USUAL_POSITIONS)
    scores = {"calibrated": fit.evidence_of(held_out)}
    scores["expected"], own_lead = _evidence_of_own_pilots(fit, held_out, rng)
    _check_fit(scores, scores["calibrated"] - _scrambled(fit).evidence_of(held_out), own_lead, parts)
    means["expected"] = float(scores["expected"].mean())

    errors = fit.gains.errors()
    chain_gain = errors.chain_gain.new_zeros(system.rf_chains).masked_scatter(~dead_chains, errors.chain_gain)
    errors = replace(errors, chain_gain=chain_gain, directions=site.directions(DIRECTIONS_KEPT, rng))
    doubt = _doubt(fit, training, ambiguity)
    return Calibration(errors, means, kept, doubt, len(pilots), saturated.nonzero()[:, 0].tolist())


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
    require(
        system.rf_chains > 1,
        "With one RF chain, a pilot tells nothing but its power. Log power_db for several probes instead.",
    )


def _batches(listeners: dict[int, Listener], setting: Tensor, pilots: Tensor) -> Iterator[Batch]:
    for number, listener in listeners.items():
        if len(own := pilots[setting == number]):
            yield from (Batch(listener, part) for part in own.tensor_split(math.ceil(len(own) / BATCH)))


def _without(fit: Fit, parts: Collection[str], batches: Sequence[Batch]) -> Fit:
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
    fit: Fit, held_out: Sequence[Batch], training: Sequence[Batch], parts: Collection[str]
) -> tuple[Fit, tuple[str, ...]]:
    """The simplest array that the held-out pilots do not speak against, so that a perfect one comes out perfect."""
    full = fit.evidence_of(held_out)
    for dropped in (("ports", "chains", "mounting"), ("ports", "chains"), ("ports", "mounting"), ("ports",)):
        simpler = _without(fit, dropped, training)
        if not is_clear(full - simpler.evidence_of(held_out)):
            return simpler, tuple(part for part in parts if part not in dropped)
    return fit, tuple(parts)


@torch.no_grad()
def _evidence_of_own_pilots(fit: Fit, batches: Sequence[Batch], rng: np.random.Generator) -> tuple[Tensor, Tensor]:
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


def _scrambled(fit: Fit) -> Fit:
    """Each position keeps its strongest path, and gets another's reflections.

    Direct paths look alike on all sites, and a turn of the mount makes them fit. Only the reflections tell sites apart.
    """
    other, site = copy.deepcopy(fit), fit.site
    donors = torch.from_numpy(np.random.default_rng(0).permutation(len(site)))
    other.site = replace(site, units=torch.cat([site.units[:, :1], site.units[donors, 1:]], 1))
    return other


def _check_fit(scores: dict[str, Tensor], lead: Tensor, own_lead: Tensor, parts: Collection[str]) -> None:
    cause = "The pilots seem to come from another site: check site=, system.orientation and wave=."
    if left_out := [part for part in PARTS if part not in parts]:
        cause = f"The array may have errors in its {' and '.join(left_out)}, which were not fitted. Leave out parts=."
    reached, expected = float(scores["calibrated"].mean()), float(scores["expected"].mean())
    standard_error = float(scores["calibrated"].std()) / math.sqrt(len(scores["calibrated"]))
    if reached < max(0.5, 4 * standard_error):
        raise Unsupported(
            f"Held-out pilots fit the site no better than noise does ({reached:.1f} nats). Check that the log holds "
            "signal from this site, that setting names each pilot's probes, and wave=."
        )
    if reached < LEAST_FIT * expected:
        raise Unsupported(
            f"Even calibrated, held-out pilots fit the site by {reached:.1f} nats, where pilots from that site would "
            f"fit by {expected:.1f}. {cause}"
        )
    if lead.mean() + 2 * lead.std() / math.sqrt(len(lead)) < LEAST_LEAD * own_lead.mean():
        raise Unsupported(
            f"The site's reflections explain {lead.mean():.1f} nats of a held-out pilot, and should explain "
            f"{own_lead.mean():.1f}. {cause}"
        )


def _doubt(fit: Fit, batches: Sequence[Batch], ambiguity: Tensor) -> dict[str, float]:
    """From the curvature of the likelihood, and widened to hold any other mount that fits as well.

    It takes the trace for true, so the real errors are no smaller.
    """
    gains, information = fit.gains, port_information(fit, batches)
    doubt = {"port_phase": math.degrees((information + gains.spreads["port_phase"] ** -2) ** -0.5)}
    mounting, total, step_deg = gains.values["mounting"].data, sum(len(batch.pilots) for batch in batches), 0.2
    chance_deg = gains.chance_turn_deg(fit.site).tolist()
    centre = float(fit.evidence_of(batches[:4]).mean())
    for axis, name in enumerate(("yaw", "pitch", "roll")):
        sides = 0.0
        for move in (step_deg, -2 * step_deg):
            mounting[axis] += move
            sides += float(fit.evidence_of(batches[:4]).mean())
        mounting[axis] += step_deg
        curvature = total * max(2 * centre - sides, 0) / step_deg**2 + MOUNTING_SPREAD_DEG**-2
        doubt[name] = 2 * math.sqrt(1 / curvature + chance_deg[axis] ** 2 + TRACE_DOUBT_DEG**2)
        doubt[name] += float(ambiguity[axis])
    return doubt
