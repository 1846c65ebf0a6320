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
from thzjrc.errors import require
from thzjrc.estimation.calibration_fit import Batch, Fit, climb, dead_ports, deaf_chains, port_information
from thzjrc.estimation.faults import saturated_rows, silent_chains
from thzjrc.estimation.gain_model import MOUNTING_SPREAD_DEG, PARTS
from thzjrc.estimation.mounting import full_fit, is_clear, rough_fit
from thzjrc.estimation.site_check import Unsupported, check_site, evidence_of_own_pilots
from thzjrc.estimation.site_likelihood import Listener, SitePaths
from thzjrc.physics import System
from thzjrc.physics.as_built import ArrayErrors

HELD_OUT_SHARE = 8  # one pilot in so many
BATCH = 128
LEAST_PILOTS = 64
LEAST_SETTINGS = 4
DIRECTIONS_KEPT = 4096
USUAL_POSITIONS = 1500
MOST_SATURATED = 0.8
MOST_BATCHES_FOR_DEAD_PORTS = 160
MOST_MISMATCH = 0.1  # with their ports left out, `typical` arrays show about 0.01, and `raw` ones 0.18 to 0.45
TRACE_DOUBT_DEG = 0.1  # users stand between the traced positions, which no number of pilots mends


@dataclass(frozen=True)
class Calibration:
    """The estimate, and how far it can be trusted.

    Attributes:
        fit: the mean log-likelihood of a held-out measurement, in nats over that of noise: `uncalibrated`,
            `calibrated`, and where a site is known, `expected` of a perfect array there.
        kept: the parts whose errors the log bears out. The others are left perfect, but a dead port or
            chain has a gain of zero.
        doubt: in degrees, one standard error of a port's phase, and two of each of the mounting's angles.
        needs_ports: the ports were left out of the fit, and the pilots show errors that the other parts do not explain.
    """

    errors: ArrayErrors
    fit: dict[str, float]
    kept: tuple[str, ...]
    doubt: dict[str, float]
    samples: int
    saturated_rows: Sequence[int] = ()
    needs_ports: bool = False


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
    fit, ambiguity = full_fit(fit, training, held_out, parts, rng, steps)
    if "chains" in parts and (deaf := deaf_chains(fit, training)).any():
        dead_chains[~dead_chains.clone()] = deaf
        mounting = fit.gains.values["mounting"].detach()
        fit, held_out, training = first_fit(~dead_chains)
        fit.gains.values["mounting"].data, fit.site = mounting, site
        climb(fit, training, parts, rng, steps)
    if "ports" in parts and (dead := dead_ports(fit, training[:MOST_BATCHES_FOR_DEAD_PORTS])).any():
        fit.gains.live_ports = ~dead
        climb(fit, training, parts, rng, steps // 2)

    fit, kept = _without_needless_parts(fit, held_out, training, parts)
    means = {
        "uncalibrated": float(_without(fit, PARTS, training).evidence_of(held_out).mean()),
        "calibrated": float(fit.evidence_of(held_out).mean()),
    }
    # A position's own pilots are compared with its neighbours', so the test depends on how dense the positions are.
    fit.site = site.thinned(USUAL_POSITIONS)
    # Without the ports there are too few parameters to overfit, so more pilots can test the site.
    tested = [*held_out, *training[:16]]
    means["expected"] = float(evidence_of_own_pilots(fit, held_out, rng)[0].mean())
    check_site(fit, held_out if "ports" in kept else tested, tested, means["expected"], parts, rng)

    errors = fit.gains.errors()
    chain_gain = errors.chain_gain.new_zeros(system.rf_chains).masked_scatter(~dead_chains, errors.chain_gain)
    errors = replace(errors, chain_gain=chain_gain, directions=site.directions(DIRECTIONS_KEPT, rng))
    doubt = _doubt(fit, training, ambiguity)
    needs_ports = "ports" not in parts and float(fit.log_mismatch.detach().exp()) > MOST_MISMATCH
    return Calibration(errors, means, kept, doubt, len(pilots), saturated.nonzero()[:, 0].tolist(), needs_ports)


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
