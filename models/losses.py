"""What networks are trained on. Each loss is one number for a batch."""

import torch
from torch import Tensor
from torch.nn import functional

from thzjrc.errors import UserError
from thzjrc.physics.linalg import energy
from thzjrc.solvers import Problem, beam_score


def label_loss(precoder: Tensor, label: Tensor) -> Tensor:
    """Half the squared error from the solver's F, per sample and subcarrier."""
    return energy(precoder - label).mean() / 2


def cost_loss(precoder: Tensor, truth: Problem) -> Tensor:
    """The solver's own cost J."""
    return truth.cost(precoder).mean()


def score_loss(precoder: Tensor, truth: Problem, min_gain_db: float | None) -> Tensor:
    return -beam_score(truth, precoder, min_gain_db).mean().float()


def floor_loss(precoder: Tensor, truth: Problem, floor_db: Tensor, penalty: float) -> Tensor:
    """Minus the rate, with a `penalty` for each dB by which a sample misses its own floor."""
    missing_db = (floor_db - truth.gain_db(precoder)).nan_to_num().relu()
    return (penalty * missing_db - truth.rate(precoder)).mean().float()


def rate_loss(rates: Tensor) -> Tensor:
    """For beams before the direct solver, which has no gradient."""
    return -rates.mean().float()


def heat_map_loss(logits: Tensor, heat: Tensor) -> Tensor:
    """Cross-entropy with a bump on each target, in nats for a scene."""
    return functional.binary_cross_entropy_with_logits(logits, heat, reduction="sum") / len(heat)


def spectrum_loss(log_shares: Tensor, spectrum: Tensor, sizes: list[int]) -> Tensor:
    """The KL divergence from a MUSIC spectrum, which is normalised in each subregion."""
    label = [functional.normalize(part, 1, -1) for part in spectrum.split(sizes, -1)]
    return functional.kl_div(log_shares, torch.cat(label, -1), reduction="batchmean") / len(sizes)


def mean_loss(loss: object) -> Tensor:
    """Of what a user's own loss returned."""
    if not isinstance(loss, Tensor):
        raise UserError(f"The loss returned a {type(loss).__name__}. It must return a tensor.")
    return loss.mean()
