"""Whether a log of pilots comes from the traced site at all."""

import copy
import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from thzjrc.errors import UserError
from thzjrc.estimation.calibration_fit import Batch, Fit
from thzjrc.estimation.gain_model import PARTS
from thzjrc.estimation.mounting import MOST_PITCH_DEG, MOST_YAW_DEG
from thzjrc.estimation.site_likelihood import log_likelihoods
from thzjrc.physics.linalg import complex_gaussian, energy

LEAST_FIT = 1 / 3  # of what a perfect array's pilots would reach; those of a calibrated raw one can reach half
# Of what the site's reflections add to pilots as unclean as the log's. On a traced street and piazza, right logs reach
# 0.65 or more, and those of the other site 0.41 or less.
LEAST_LEAD = 0.5
LEAST_UNFITTED_LEAD = 0.4
NEIGHBOUR_MISMATCH = 0.05  # the share of a pilot that the nearest traced position does not explain


class Unsupported(UserError):
    """The log cannot support a calibration."""


def check_site(
    fit: Fit,
    unfitted: Sequence[Batch],
    batches: Sequence[Batch],
    expected: float,
    parts: Collection[str],
    rng: np.random.Generator,
) -> None:
    """Refuse a log that the site does not explain. A perfect array's pilots would fit it by `expected` nats.

    The `unfitted` pilots are free of bias, but too few to show all that the reflections add. So those are judged on all
    the `batches` too.
    """
    cause = (
        "The pilots seem to come from another site, or from too small a part of this one: check site=, "
        "system.orientation and wave=."
    )
    if left_out := [part for part in PARTS if part not in parts]:
        cause = f"The array may have errors in its {' and '.join(left_out)}, which were not fitted. Leave out parts=."
    evidence = fit.evidence_of(unfitted)
    reached = float(evidence.mean())
    if reached < max(0.5, 4 * _standard_error(evidence)):
        raise Unsupported(
            f"Held-out pilots fit the site no better than noise does ({reached:.1f} nats). Check that the log holds "
            "signal from this site, that setting names each pilot's probes, and wave=."
        )
    if reached < LEAST_FIT * expected:
        raise Unsupported(
            f"Even calibrated, held-out pilots fit the site by {reached:.1f} nats, where pilots from that site would "
            f"fit by {expected:.1f}. {cause}"
        )
    yaw, pitch, _ = fit.gains.values["mounting"].tolist()
    if abs(yaw) > 1.25 * MOST_YAW_DEG or abs(pitch) > 1.25 * MOST_PITCH_DEG:
        raise Unsupported(
            f"The pilots fit best if the mount is off by {yaw:.0f}° in yaw and {pitch:.0f}° in pitch, which is more "
            f"than a calibration can search. {cause}"
        )
    mismatch = max(float(fit.log_mismatch.detach().exp()) - NEIGHBOUR_MISMATCH, 0.0)
    own_lead = float(evidence_of_own_pilots(fit, batches, rng, mismatch)[1].mean())
    for tested, least_share in ((unfitted, LEAST_UNFITTED_LEAD), (batches, LEAST_LEAD)):
        lead = fit.evidence_of(tested) - _scrambled(fit).evidence_of(tested)
        if lead.mean() + 2 * _standard_error(lead) < least_share * own_lead:
            raise Unsupported(
                f"The site's reflections explain {lead.mean():.1f} nats of a pilot, and should explain "
                f"{own_lead:.1f}. {cause}"
            )


def _standard_error(values: Tensor) -> float:
    return float(values.std()) / math.sqrt(len(values))


@torch.no_grad()
def evidence_of_own_pilots(
    fit: Fit, batches: Sequence[Batch], rng: np.random.Generator, mismatch: float = 0.0
) -> tuple[Float[Tensor, "sample"], Float[Tensor, "sample"]]:
    """Of pilots made up from the site, each with its own position left out; and its lead over the `_scrambled`.

    That share of their power, `mismatch`, is not from the site's paths.
    """
    found, scrambled, noise = [], _scrambled(fit).site, fit.log_noise.exp()
    for batch in batches:
        responses = batch.listener.responses(fit.site, fit.gains.port_gain, fit.gains.orientation)
        senders = torch.from_numpy(rng.integers(len(responses), size=len(batch.pilots)))
        white = (responses[senders] @ complex_gaussian(rng, len(senders), responses.shape[2], 1).sgn())[..., 0]
        floor = noise + mismatch * energy(responses[senders]) / responses.shape[1]
        white += floor.sqrt()[:, None] * complex_gaussian(rng, *white.shape)
        pair = responses, batch.listener.responses(scrambled, fit.gains.port_gain, fit.gains.orientation)
        scores = [log_likelihoods(each, white, noise, torch.tensor(mismatch + NEIGHBOUR_MISMATCH)) for each in pair]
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
