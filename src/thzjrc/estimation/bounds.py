"""How far estimates of direction are from the truth, and how near they could be."""

import math

import numpy as np
import scipy
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from thzjrc.estimation.likelihood import responses_and_slopes
from thzjrc.physics import RadarReceiver
from thzjrc.physics.linalg import identity_like

MISSED_DEG = 180.0


def direction_errors(
    estimates: Float[Tensor, "batch estimate 2"], targets: Float[Tensor, "batch target 2"]
) -> Float[Tensor, "batch target"]:
    """Degrees between each target and the estimate paired with it at least total squared error.

    Both may be padded with NaN. A target that is left without an estimate is 180° off, and padding is NaN.

    Examples:
        >>> direction_errors(torch.tensor([[[31.0, 90], [10, 90]]]), torch.tensor([[[10.0, 90], [30, 90]]]))
        tensor([[0., 1.]])
    """
    distances = torch.linalg.vector_norm(targets[:, :, None] - estimates[:, None], dim=-1).cpu().numpy()
    errors = np.full(targets.shape[:2], MISSED_DEG, distances.dtype)
    for row, each in zip(errors, np.nan_to_num(distances, nan=MISSED_DEG), strict=True):
        pairs = scipy.optimize.linear_sum_assignment(each**2)
        row[pairs[0]] = each[pairs]
    return torch.where(targets[..., 0].isnan().cpu(), math.nan, torch.from_numpy(errors))


def all_found(
    estimates: Float[Tensor, "batch estimate 2"], targets: Float[Tensor, "batch target 2"], within_deg: float = 1.0
) -> Bool[Tensor, "batch"]:
    """Whether a scene has as many estimates as targets, and each target one within `within_deg`."""
    counts = [each[..., 0].isfinite().sum(-1).cpu() for each in (estimates, targets)]
    return (counts[0] == counts[1]) & ~(direction_errors(estimates, targets) > within_deg).any(-1)


def cramer_rao_bound(
    receiver: RadarReceiver,
    targets: Float[Tensor, "batch target 2"],
    snr_db: float,
    snapshots: int,
    with_elevation: bool = False,
) -> Float[Tensor, "batch target angle"]:
    """The least variance in degrees² for independent Gaussian echoes of equal power.

    The stochastic bound of Stoica and Nehorai (1990),
    1/(2T) · [Re (DᴴΠ⊥D) ⊙ (P Bᴴ R⁻¹ B P)ᵀ]⁻¹, with the echoes' covariance P and the
    noise power unknown. It is NaN for a scene in which the array cannot tell an angle at all, as an elevation
    in its own plane.
    """
    power, angles = 10 ** (snr_db / 10), 1 + with_elevation
    responses, slopes = responses_and_slopes(receiver, targets.double(), angles)
    covariance = power * responses @ responses.mH
    outside = slopes - responses @ torch.linalg.lstsq(responses, slopes).solution
    coupling = power**2 * responses.mH @ torch.linalg.solve(covariance + identity_like(covariance), responses)
    information = 2 * snapshots * ((outside.mH @ outside) * coupling.mT.tile(angles, angles)).real
    inverse, is_singular = torch.linalg.inv_ex(information)
    variances = inverse.diagonal(dim1=-2, dim2=-1).masked_fill(is_singular[:, None] > 0, math.nan)
    return variances.unflatten(-1, (angles, -1)).mT
