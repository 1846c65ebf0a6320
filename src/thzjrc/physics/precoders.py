"""The unconstrained precoders F_C and F_R, and their mixture F_CR."""

import math

import numpy as np
import torch
from torch import Tensor

from thzjrc.physics.arrays import phasor, steering
from thzjrc.physics.linalg import energy, polar_factor
from thzjrc.physics.system import System

RANK_TOLERANCE = 1e-6  # singular values below this share of the largest are single-precision rounding


def channel_modes(channel: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The leading singular values ``[..., count]`` and right singular vectors ``[..., tx, count]`` of H.

    Each vector is turned to a fixed phase. Past the channel's rank both are zero.
    """
    parts = torch.view_as_real(channel.resolve_conj())
    peak = torch.maximum(parts.amax((-3, -2, -1)), -parts.amin((-3, -2, -1))).clamp_min(1e-37)
    rows = torch.view_as_complex((parts * (1 / peak)[..., None, None, None]).contiguous())
    if 2 * count < rows.shape[-2] <= rows.shape[-1]:
        # Far cheaper than a wide SVD. The spare rows absorb the rounding of the Gram matrix.
        rows = torch.linalg.eigh(rows @ rows.mH).eigenvectors[..., -2 * count :].mH @ rows
    rows = rows.to(torch.complex128)
    powers, left = torch.linalg.eigh(rows @ rows.mH)
    values = powers.flip(-1)[..., :count].clamp_min(0).sqrt()
    values = values * (values > RANK_TOLERANCE * values[..., :1])
    vectors = rows.mH @ (left.flip(-1)[..., :count] * torch.where(values > 0, 1 / values, 0)[..., None, :])

    # A chirp is orthogonal to no likely beam, so the phase is stable where "largest entry real" would tie.
    chirp = phasor(torch.arange(rows.shape[-1], dtype=torch.float64, device=rows.device).square())
    vectors = (vectors * phasor(-(chirp @ vectors).angle())[..., None, :]).to(channel.dtype)
    missing = (0, count - values.shape[-1])
    pad = torch.nn.functional.pad
    return pad(values.to(peak.dtype), missing) * peak[..., None], pad(vectors, missing)


def comm_precoder(channel: Tensor, streams: int) -> Tensor:
    """F_C, ``[..., subcarrier, tx, stream]``. Where H has fewer modes than streams, they share all the power."""
    return full_power(channel_modes(channel, streams)[1])


def radar_precoder(system: System, targets: Tensor) -> Tensor:
    """F_R at the carrier, ``[..., tx, target]``, scaled so that F_R P has the power of F_C."""
    ports, count = system.tx_ports, targets.shape[-2]
    vectors = steering(system, targets)
    if count == 0:
        return vectors
    support = np.zeros((count, ports), np.float32)
    for target, block in enumerate(np.array_split(np.arange(ports), count)):
        support[target, block if system.radar == "split" else slice(target, ports - count + 1 + target)] = 1
    power = system.streams * count / min(count, system.streams)
    return vectors * torch.from_numpy(support).to(vectors).mT * math.sqrt(power * ports / support.sum())


def aligned_radar(radar: Tensor, precoder: Tensor) -> Tensor:
    """F_R P with P = polar(F_Rᴴ F) on each subcarrier, ``[..., subcarrier, tx, stream]``."""
    radar = radar[..., None, :, :]
    # P minimises the distance, so it needs no gradient; the SVD's is unstable.
    return radar @ polar_factor((radar.mH @ precoder).detach())


def joint_precoder(comm: Tensor, radar: Tensor, eta: float | Tensor, precoder: Tensor) -> Tensor:
    """F_CR = η·F_C + (1 − η)·F_R P, with P aligned to `precoder`."""
    return eta * comm + (1 - eta) * aligned_radar(radar, precoder)


def power_scale(precoder: Tensor) -> Tensor:
    """The factor ``[..., 1, 1]`` that brings ‖F‖² to N_S."""
    return (precoder.shape[-1] / energy(precoder).clamp_min(1e-30)).sqrt()[..., None, None]


def full_power(precoder: Tensor) -> Tensor:
    return precoder * power_scale(precoder)
