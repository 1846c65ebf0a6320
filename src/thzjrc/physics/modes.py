"""The leading singular vectors of a channel, for far less than an SVD."""

from functools import cache

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from thzjrc.physics.arrays import phasor
from thzjrc.physics.linalg import complex_gaussian, precise

RANK_TOLERANCE = 1e-6  # singular values below this share of the largest are single-precision rounding
SPARE_ROWS = 8  # that the range finder takes beyond the modes asked for
MISSED_SHARE = 1e-3  # of the weakest mode's amplitude, that the range finder may leave outside its basis


def channel_modes(
    channel: Complex[Tensor, "*batch rx tx"], count: int, extra: int = 0
) -> tuple[Float[Tensor, "*batch {count}+{extra}"], Complex[Tensor, "*batch tx {count}+{extra}"]]:
    """The `count` leading singular values and right singular vectors of H, and `extra` more that are less exact.

    Each vector is turned to a fixed phase. Past the channel's rank both are zero. A channel of few paths goes through
    `range_finder`, and any other the exact way.

    Examples:
        >>> channel_modes(torch.tensor([[3, 0], [0, 4j]]), 3)[0]
        tensor([4., 3., 0.])
    """
    if not suits_range_finder(channel, count):
        return _exact_modes(channel, count, extra)
    basis, trusted = range_finder(channel, count)
    if not trusted.any():
        return _exact_modes(channel, count, extra)
    values, vectors = _modes_of_few_rows(precise(basis.mH @ channel), count + extra, channel.dtype)
    if not trusted.all():
        values[~trusted], vectors[~trusted] = _exact_modes(channel[~trusted], count, extra)
    return values, vectors


def suits_range_finder(channel: Complex[Tensor, "*batch rx tx"], count: int) -> bool:
    return 2 * (count + SPARE_ROWS) <= channel.shape[-2] <= channel.shape[-1]


def range_finder(
    channel: Complex[Tensor, "*batch rx tx"], count: int
) -> tuple[Complex[Tensor, "*batch rx row"], Bool[Tensor, "*batch"]]:
    """An orthonormal basis of H times random vectors, and whether it holds the `count` leading modes.

    Algorithm 4.1 of Halko, Martinsson and Tropp (2011). The last two vectors are the check: what they add to the span
    of the others measures all that those missed.
    """
    range_sample = channel @ _test_vectors(channel.shape[-1], count + SPARE_ROWS).to(channel)
    basis, triangle = torch.linalg.qr(precise(range_sample).nan_to_num(0, 0, 0))
    news = triangle.diagonal(dim1=-2, dim2=-1).abs()
    allowed = torch.maximum(MISSED_SHARE * news[..., count - 1], 3 * RANK_TOLERANCE * news[..., 0])
    return basis.to(channel.dtype), (news[..., -2:].amax(-1) < allowed) & (news[..., 0] > 1e-30)


def _exact_modes(channel: Tensor, count: int, extra: int) -> tuple[Tensor, Tensor]:
    parts = torch.view_as_real(channel.resolve_conj())
    peak = torch.maximum(parts.amax((-3, -2, -1)), -parts.amin((-3, -2, -1))).clamp_min(1e-37)
    rows = torch.view_as_complex((parts * (1 / peak)[..., None, None, None]).contiguous())
    kept = count + max(count, extra)
    if kept < rows.shape[-2] <= rows.shape[-1]:
        # Far cheaper than a wide SVD. The spare rows absorb the rounding of the Gram matrix.
        rows = torch.linalg.eigh(precise(rows @ rows.mH)).eigenvectors[..., -kept:].mH.to(rows) @ rows
    values, vectors = _modes_of_few_rows(precise(rows), count + extra, channel.dtype)
    return values * peak[..., None], vectors


def _modes_of_few_rows(rows: Tensor, count: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    powers, left = torch.linalg.eigh(rows @ rows.mH)
    values = powers.flip(-1)[..., :count].clamp_min(0).sqrt()
    values = values * (values > RANK_TOLERANCE * values[..., :1])
    left = left.flip(-1)[..., :count].mH * torch.where(values > 0, 1 / values, 0)[..., None]
    turn = left @ (rows @ chirp(rows.shape[-1]).to(rows))
    vectors = ((left * phasor(-turn.angle())) @ rows).to(dtype).mH.resolve_conj()
    values, missing = values.to(dtype.to_real()), (0, count - values.shape[-1])
    pad = torch.nn.functional.pad
    return (pad(values, missing), pad(vectors, missing)) if missing[1] else (values, vectors)


@cache
@torch.inference_mode(False)
def _test_vectors(ports: int, count: int) -> Tensor:
    return complex_gaussian(np.random.default_rng(0), ports, count)


@cache
@torch.inference_mode(False)
def chirp(ports: int) -> Complex[Tensor, "{ports} 1"]:
    """It is orthogonal to no likely beam, so a phase taken against it is stable where "largest entry real" ties."""
    return torch.from_numpy(np.exp(-1j * np.arange(ports, dtype=float) ** 2))[:, None]
