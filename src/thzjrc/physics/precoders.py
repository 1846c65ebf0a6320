"""The unconstrained precoders F_C and F_R, and their mixture F_CR."""

import math
from functools import cache

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.physics.arrays import steering
from thzjrc.physics.linalg import abs2, energy, identity_like, polar_factor, precise
from thzjrc.physics.modes import channel_modes
from thzjrc.physics.system import System


def comm_precoder(channel: Complex[Tensor, "*batch rx tx"], streams: int) -> Complex[Tensor, "*batch tx {streams}"]:
    """The paper's F_C: H's leading right singular vectors. Where there are too few, they share all the power."""
    return full_power(channel_modes(channel, streams)[1])


def multi_user_precoder(channel: Complex[Tensor, "*batch user tx"], snr_db: float) -> Complex[Tensor, "*batch tx user"]:
    """Regularised zero-forcing (Peel, Hochwald and Swindlehurst, 2005), with equal power for each user.

    It takes the place of F_C where the rows of H are users.
    """
    rows = precise(channel)
    gram = rows @ rows.mH
    loading = gram.shape[-1] / 10 ** (snr_db / 10) + 1e-7 * gram.diagonal(dim1=-2, dim2=-1).real.mean(-1) + 1e-30
    beams = torch.linalg.solve_ex(gram + loading[..., None, None] * identity_like(gram), rows).result.mH
    return full_power((beams * abs2(beams).sum(-2, keepdim=True).clamp_min(1e-200).rsqrt()).to(channel.dtype))


def radar_precoder(system: System, targets: Float[Tensor, "*batch target 2"]) -> Complex[Tensor, "*batch tx target"]:
    """The paper's F_R at the carrier, scaled so that F_R P has the power of F_C."""
    return radar_from_steering(system, steering(system, targets))


def radar_from_steering(
    system: System, vectors: Complex[Tensor, "*batch tx target"]
) -> Complex[Tensor, "*batch tx target"]:
    return vectors * _radar_weights(system, vectors.shape[-1]).to(vectors.device) if vectors.shape[-1] else vectors


@cache
@torch.inference_mode(False)
def _radar_weights(system: System, count: int) -> Tensor:
    ports = system.tx_ports
    support = np.zeros((count, ports), np.float32)
    for target, block in enumerate(np.array_split(np.arange(ports), count)):
        support[target, block if system.radar == "split" else slice(target, ports - count + 1 + target)] = 1
    power = system.streams * count / min(count, system.streams)
    return torch.from_numpy(support * math.sqrt(power * ports / support.sum())).to(torch.complex64).mT


def aligned_radar(
    radar: Complex[Tensor, "... tx target"], precoder: Complex[Tensor, "... subcarrier tx stream"]
) -> Complex[Tensor, "... subcarrier tx stream"]:
    """F_R P with P = polar(F_Rᴴ F) on each subcarrier: the paper's orthogonal Procrustes step."""
    radar = radar[..., None, :, :]
    # P minimises the distance, so it needs no gradient; the SVD's is unstable.
    rotation = polar_factor((radar.mH @ precoder).detach())
    return (rotation.mT @ radar.mT).mT  # with the long axis contiguous, three times as fast


def joint_precoder(
    comm: Complex[Tensor, "... subcarrier tx stream"],
    radar: Complex[Tensor, "... tx target"],
    eta: float | Float[Tensor, ""],
    precoder: Complex[Tensor, "... subcarrier tx stream"],
) -> Complex[Tensor, "... subcarrier tx stream"]:
    """F_CR = η·F_C + (1 − η)·F_R P, with P aligned to `precoder`."""
    return eta * comm + (1 - eta) * aligned_radar(radar, precoder)


def power_scale(precoder: Complex[Tensor, "*batch tx stream"]) -> Float[Tensor, "*batch 1 1"]:
    """The factor that brings ‖F‖² to N_S."""
    return (precoder.shape[-1] / energy(precoder).clamp_min(1e-30)).sqrt()[..., None, None]


def full_power(precoder: Complex[Tensor, "*batch tx stream"]) -> Complex[Tensor, "*batch tx stream"]:
    return precoder * power_scale(precoder)
