"""How good a precoder F ``[..., subcarrier, tx, stream]`` is."""

import math

import torch
from torch import Tensor

from thzjrc.physics.arrays import steering
from thzjrc.physics.linalg import abs2, decibels, energy, identity_like
from thzjrc.physics.precoders import aligned_radar
from thzjrc.physics.system import System


def spectral_efficiency(channel: Tensor, precoder: Tensor, snr_db: float) -> Tensor:
    """1/M · Σ_m log2 det(I + SNR/N_S · H F Fᴴ Hᴴ) in bit/s/Hz, ``[...]``."""
    return torch.linalg.slogdet(_information(channel @ precoder, snr_db)).logabsdet.mean(-1) / math.log(2)


def mmse_combiner(channel: Tensor, precoder: Tensor, snr_db: float) -> Tensor:
    """W ``[..., subcarrier, rx, stream]`` such that Wᴴy best estimates s from y = √(SNR/N_S)·H F s + n."""
    link = (channel @ precoder).to(torch.complex128)
    amplitude = math.sqrt(10 ** (snr_db / 10) / link.shape[-1])
    return (amplitude * link @ torch.linalg.inv(_information(link, snr_db))).to(channel.dtype)


def rate_after_combining(channel: Tensor, precoder: Tensor, snr_db: float) -> Tensor:
    """Σ log2(1 + SINR) over streams decoded one by one behind the MMSE combiner, ``[...]``.

    Decoding its outputs jointly gives `spectral_efficiency` exactly.
    """
    errors = torch.linalg.inv(_information(channel @ precoder, snr_db)).diagonal(dim1=-2, dim2=-1).real
    return -errors.log2().sum(-1).mean(-1)


def target_gain(precoder: Tensor, vectors: Tensor) -> Tensor:
    """Power sent along each steering vector, relative to an isotropic array: N_T ‖aᴴF‖² / ‖F‖².

    Args:
        vectors: unit-norm a, ``[..., subcarrier, tx, direction]``.

    Returns:
        Linear gain averaged over the subcarriers, ``[..., direction]``.
    """
    power = abs2(vectors.mH @ precoder).sum(-1)
    return (precoder.shape[-2] * power / energy(precoder)[..., None]).mean(-2)


def weakest_gain_db(precoder: Tensor, vectors: Tensor) -> Tensor:
    """The least of `target_gain` in dB, ``[...]``; NaN without targets."""
    gain = target_gain(precoder, vectors)
    return decibels(gain.amin(-1)) if gain.shape[-1] else gain.new_full(gain.shape[:-1], math.nan)


def beampattern(system: System, precoder: Tensor, directions: Tensor) -> Tensor:
    """`target_gain` in dB towards ``[direction, 2]``, a few directions at a time."""
    blocks = directions.split(max(1, 2**22 // (system.subcarriers * system.tx_ports)))
    return decibels(torch.cat([target_gain(precoder, steering(system, b, wideband=True)) for b in blocks], -1))


def distances(precoder: Tensor, comm: Tensor, radar: Tensor) -> tuple[Tensor, Tensor]:
    """‖F − F_C‖² and ‖F − F_R P‖², each per stream and subcarrier, ``[...]``."""
    to_comm, to_radar = precoder - comm, precoder - aligned_radar(radar, precoder)
    return energy(to_comm).mean(-1) / precoder.shape[-1], energy(to_radar).mean(-1) / precoder.shape[-1]


def objective(precoder: Tensor, comm: Tensor, radar: Tensor, eta: float) -> Tensor:
    """J, the η-weighted sum of the two `distances`."""
    to_comm, to_radar = distances(precoder, comm, radar)
    return eta * to_comm + (1 - eta) * to_radar


def _information(link: Tensor, snr_db: float) -> Tensor:
    """I + SNR/N_S · (HF)ᴴ HF, in double precision: at 60 dB single precision loses the identity."""
    link = link.to(torch.complex128)
    gram = link.mH @ link
    return identity_like(gram) + 10 ** (snr_db / 10) / link.shape[-1] * gram
