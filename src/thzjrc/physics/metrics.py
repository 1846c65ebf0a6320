"""How good a precoder F ``[..., subcarrier, tx, stream]`` is."""

import math

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.physics.arrays import steering
from thzjrc.physics.linalg import abs2, decibels, energy, identity_like, precise
from thzjrc.physics.precoders import aligned_radar
from thzjrc.physics.system import System


def spectral_efficiency(
    channel: Complex[Tensor, "... subcarrier rx tx"],
    precoder: Complex[Tensor, "... subcarrier tx stream"],
    snr_db: float,
) -> Float[Tensor, "..."]:
    """1/M · Σ_m log2 det(I + SNR/N_S · H F Fᴴ Hᴴ) in bit/s/Hz: the paper's spectral efficiency.

    Examples:
        >>> one = torch.ones(1, 1, 1, dtype=torch.cfloat)
        >>> spectral_efficiency(one, one, snr_db=0).item()
        1.0
    """
    return torch.linalg.slogdet(_information(channel @ precoder, snr_db)).logabsdet.mean(-1) / math.log(2)


def user_rates(
    channel: Complex[Tensor, "... subcarrier user tx"],
    precoder: Complex[Tensor, "... subcarrier tx user"],
    snr_db: float,
) -> Float[Tensor, "... user"]:
    """log2(1 + p_uu / (Σ_{v≠u} p_uv + 1)) with p_uv = SNR/N_S · |h_u f_v|², averaged over the subcarriers.

    Examples:
        >>> both = torch.ones(1, 2, 2, dtype=torch.cfloat)  # identical users drown each other
        >>> user_rates(both, both / 2**0.5, snr_db=100).round(decimals=3).tolist()
        [1.0, 1.0]
    """
    power = abs2(precise(channel @ precoder)) * 10 ** (snr_db / 10) / precoder.shape[-1]
    interference = (power * (1 - identity_like(power))).sum(-1)
    return torch.log1p(power.diagonal(dim1=-2, dim2=-1) / (1 + interference)).mean(-2) / math.log(2)


def link_rate(
    system: System,
    channel: Complex[Tensor, "... subcarrier rx tx"],
    precoder: Complex[Tensor, "... subcarrier tx stream"],
    snr_db: float,
) -> Float[Tensor, "..."]:
    """The receiver's `spectral_efficiency`, or the sum of the `user_rates` where the system has users."""
    if system.users:
        return user_rates(channel, precoder, snr_db).sum(-1)
    return spectral_efficiency(channel, precoder, snr_db)


def mmse_combiner(
    channel: Complex[Tensor, "... subcarrier rx tx"],
    precoder: Complex[Tensor, "... subcarrier tx stream"],
    snr_db: float,
) -> Complex[Tensor, "... subcarrier rx stream"]:
    """W such that Wᴴy best estimates s from y = √(SNR/N_S)·H F s + n."""
    link = precise(channel @ precoder)
    amplitude = math.sqrt(10 ** (snr_db / 10) / link.shape[-1])
    return (amplitude * link @ torch.linalg.inv(_information(link, snr_db))).to(channel.dtype)


def rate_after_combining(
    channel: Complex[Tensor, "... subcarrier rx tx"],
    precoder: Complex[Tensor, "... subcarrier tx stream"],
    snr_db: float,
) -> Float[Tensor, "..."]:
    """Σ log2(1 + SINR) over streams decoded one by one behind the MMSE combiner.

    Decoding its outputs jointly gives `spectral_efficiency` exactly.
    """
    errors = torch.linalg.inv(_information(channel @ precoder, snr_db)).diagonal(dim1=-2, dim2=-1).real
    return -errors.log2().sum(-1).mean(-1)


def target_gain(
    precoder: Complex[Tensor, "... #subcarrier tx stream"], vectors: Complex[Tensor, "... #subcarrier tx direction"]
) -> Float[Tensor, "... direction"]:
    """Power sent along each steering vector, relative to an isotropic array: N_T ‖aᴴF‖² / ‖F‖².

    It is linear, and averaged over the subcarriers. The `vectors` have unit norm.

    Examples:
        >>> beam = torch.full((1, 4, 1), 0.5 + 0j)
        >>> target_gain(beam, beam).item()
        4.0
    """
    power = abs2(vectors.mH @ precoder).sum(-1)
    return (precoder.shape[-2] * power / energy(precoder)[..., None]).mean(-2)


def weakest_gain_db(
    precoder: Complex[Tensor, "... #subcarrier tx stream"], vectors: Complex[Tensor, "... #subcarrier tx target"]
) -> Float[Tensor, "..."]:
    """The least of `target_gain` in dB; NaN without targets."""
    gain = target_gain(precoder, vectors)
    return decibels(gain.amin(-1)) if gain.shape[-1] else gain.new_full(gain.shape[:-1], math.nan)


def beampattern(
    system: System, precoder: Complex[Tensor, "*batch subcarrier tx stream"], directions: Float[Tensor, "direction 2"]
) -> Float[Tensor, "*batch direction"]:
    """`target_gain` in dB towards each direction, a few directions at a time."""
    blocks = directions.split(max(1, 2**22 // (system.subcarriers * system.tx_ports)))
    return decibels(torch.cat([target_gain(precoder, steering(system, b, wideband=True)) for b in blocks], -1))


def distances(
    precoder: Complex[Tensor, "... subcarrier tx stream"],
    comm: Complex[Tensor, "... subcarrier tx stream"],
    radar: Complex[Tensor, "... tx target"],
) -> tuple[Float[Tensor, "..."], Float[Tensor, "..."]]:
    """‖F − F_C‖² and ‖F − F_R P‖², each per stream and subcarrier."""
    to_comm, to_radar = precoder - comm, precoder - aligned_radar(radar, precoder)
    return energy(to_comm).mean(-1) / precoder.shape[-1], energy(to_radar).mean(-1) / precoder.shape[-1]


def objective(
    precoder: Complex[Tensor, "... subcarrier tx stream"],
    comm: Complex[Tensor, "... subcarrier tx stream"],
    radar: Complex[Tensor, "... tx target"],
    eta: float,
) -> Float[Tensor, "..."]:
    """J, the paper's joint radar-communications objective: the η-weighted sum of the two `distances`."""
    to_comm, to_radar = distances(precoder, comm, radar)
    return eta * to_comm + (1 - eta) * to_radar


def _information(link: Tensor, snr_db: float) -> Tensor:
    """I + SNR/N_S · (HF)ᴴ HF, in double precision: at 60 dB single precision loses the identity."""
    link = precise(link)
    gram = link.mH @ link
    return identity_like(gram) + 10 ** (snr_db / 10) / link.shape[-1] * gram
