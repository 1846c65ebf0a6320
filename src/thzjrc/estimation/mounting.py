"""The search for a mount that is further off than a beam is wide. A climb stays within a beam of its start."""

import copy
import itertools
import math
from collections.abc import Collection, Sequence

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import max_pool2d, normalize

from thzjrc.estimation.calibration_fit import Batch, Fit, climb
from thzjrc.physics.linalg import abs2

MOST_YAW_DEG = 24
MOST_PITCH_DEG = 12
ROUGH_POSITIONS = 400
GRID_POSITIONS = 1500
PEAKS = 2  # of the grid, that are climbed
PEAK_STEPS = 32
MOST_CLIMBS = 4
SIGNIFICANCE = 2.5  # standard errors by which one fit must beat another on held-out pilots


def is_clear(lead: Float[Tensor, "sample"]) -> bool:
    """Whether one fit's lead over another, in nats on each held-out sample, is more than chance."""
    return bool(lead.mean() > SIGNIFICANCE * lead.std() / math.sqrt(len(lead)))


def rough_fit(
    fit: Fit,
    training: Sequence[Batch],
    held_out: Sequence[Batch],
    parts: Collection[str],
    rng: np.random.Generator,
    steps: int,
) -> Fit:
    """The chains and the mount, from the mount as it was meant and from a guess. The guess must clearly win."""
    coarse = [part for part in parts if part != "ports"] or parts
    guessed = _guessed_from_levels(fit, training[:4]) if "mounting" in parts else None
    climb(fit, training, coarse, rng, steps)
    if guessed is None:
        return fit
    climb(guessed, training, coarse, rng, steps)
    if is_clear(guessed.evidence_of(held_out) - fit.evidence_of(held_out)):
        fit = guessed
    return clearly_better(fit, other_mounts(fit, training, rng), held_out) or fit


def full_fit(
    fit: Fit,
    training: Sequence[Batch],
    held_out: Sequence[Batch],
    parts: Collection[str],
    rng: np.random.Generator,
    steps: int,
) -> tuple[Fit, Float[Tensor, "3"]]:
    """All the parts, climbed until the mount stays where it is, and the `ambiguity_deg` that is left.

    With the ports known, the search sees far more. A climb that had far to go ends before the top, so it is repeated.
    """
    ambiguity = torch.zeros(3)
    for _ in range(MOST_CLIMBS):
        start = copy.deepcopy(fit)
        climb(fit, training, parts, rng, steps)
        if "mounting" not in parts:
            break
        others = other_mounts(fit, training, rng)
        ambiguity = ambiguity_deg(fit, others, held_out)
        if better := clearly_better(fit, others, held_out):
            fit = better
            fit.gains.forget_ports()  # they were fitted to the wrong mount, and may be stuck there
        elif _apart_deg(fit, start) < _grid_step_deg(fit):
            break
    return fit, ambiguity


def other_mounts(fit: Fit, batches: Sequence[Batch], rng: np.random.Generator) -> list[Fit]:
    """Copies of the fit at the best peaks of a grid of yaws and pitches, each climbed to its top."""
    others = []
    for mounting in _peaks(fit, batches[0]):
        other = copy.deepcopy(fit)
        other.gains.values["mounting"].data.copy_(mounting)
        climb(other, batches, ["mounting"], rng, PEAK_STEPS)
        if _apart_deg(other, fit) > _grid_step_deg(fit) / 2:
            others.append(other)
    return others


def clearly_better(fit: Fit, others: Sequence[Fit], held_out: Sequence[Batch]) -> Fit | None:
    """Only held-out pilots can judge: on the others, the ports' gains have adapted to the present mount."""
    own = fit.evidence_of(held_out)
    leads = {other: other.evidence_of(held_out) - own for other in others}
    better = [other for other, lead in leads.items() if is_clear(lead)]
    return max(better, key=lambda other: float(leads[other].mean()), default=None)


def ambiguity_deg(fit: Fit, others: Sequence[Fit], held_out: Sequence[Batch]) -> Float[Tensor, "3"]:
    """In yaw, pitch and roll, how far off those of the other mounts are that the pilots do not rule out."""
    own = fit.evidence_of(held_out)
    distances = [torch.zeros(3)]
    for other in others:
        if not is_clear(own - other.evidence_of(held_out)):
            distances.append((other.gains.orientation - fit.gains.orientation).detach().abs())
    return torch.stack(distances).amax(0)


def _apart_deg(first: Fit, second: Fit) -> float:
    return float((first.gains.orientation - second.gains.orientation).detach().abs().max())


def _grid_step_deg(fit: Fit) -> int:
    """Under the width of a beam, which is 3.2° on the paper's array."""
    system = fit.gains.system
    return 2 if max(system.tx) * system.spacing > 8 else 4


@torch.no_grad()
def _peaks(fit: Fit, batch: Batch) -> Tensor:
    """Yaw and pitch can make up for each other on a street, so they are searched together. The roll starts at zero."""
    trial = copy.deepcopy(fit)
    trial.site = fit.site.thinned(GRID_POSITIONS)
    step = _grid_step_deg(fit)
    yaws = range(-MOST_YAW_DEG, MOST_YAW_DEG + 1, step)
    pitches = range(-MOST_PITCH_DEG, MOST_PITCH_DEG + 1, step)
    mounts = torch.tensor(list(itertools.product(yaws, pitches, [0.0])))
    evidence = torch.empty(len(mounts))
    for number, mounting in enumerate(mounts):
        trial.gains.values["mounting"].copy_(mounting)
        evidence[number] = trial.evidence_of([batch]).mean()
    highest_nearby = max_pool2d(evidence.view(1, len(yaws), -1), 3, stride=1, padding=1).flatten()
    is_peak = evidence == highest_nearby
    return mounts[is_peak][evidence[is_peak].argsort(descending=True)[:PEAKS]]


@torch.no_grad()
def _guessed_from_levels(fit: Fit, batches: Sequence[Batch]) -> Fit:
    """A copy with the mount that suits the pilots' magnitudes, which the chains' unknown phases do not touch."""
    guessed = copy.deepcopy(fit)
    site = fit.site.thinned(ROUGH_POSITIONS)
    gains = guessed.gains
    mounting = gains.values["mounting"]

    def likeness(batch: Batch) -> Tensor:
        expected = abs2(batch.listener.responses(site, gains.port_gain, gains.orientation)).sum(2).sqrt()
        heard = batch.listener.whitened(batch.pilots, gains.chain_gain).abs()
        return (normalize(heard) @ normalize(expected).T).amax(1)

    for axis, most, step in ((1, MOST_PITCH_DEG, 2), (0, MOST_YAW_DEG, 4)):
        worth = {}
        for angle in range(-most, most + 1, step):
            mounting[axis] = angle
            worth[angle] = float(torch.cat([likeness(batch) for batch in batches]).mean())
        mounting[axis] = max(worth, key=lambda angle: worth[angle])
    return guessed
