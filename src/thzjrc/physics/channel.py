"""The wideband channel H[m] = √(N_T·N_R/L) · Σ α_l[m] · A_R A_Tᴴ, kept as its paths."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.physics.arrays import element_response, steering
from thzjrc.physics.linalg import abs2, complex_gaussian, triangular_factor
from thzjrc.physics.propagation import Propagation, path_loss_db
from thzjrc.physics.system import System


@dataclass(frozen=True)
class Paths:
    """Directions ``[..., path, 2]`` in degrees, and gains α ``[..., subcarrier, path]``. A direct path comes first."""

    departure: Tensor
    arrival: Tensor
    gain: Tensor

    @staticmethod
    def stack(many: Sequence["Paths"]) -> "Paths":
        return Paths(*(torch.stack([getattr(one, name) for one in many]) for name in ("departure", "arrival", "gain")))

    @staticmethod
    def joined(batches: Sequence["Paths"]) -> "Paths":
        return Paths(*(torch.cat(parts) for parts in zip(*(vars(each).values() for each in batches), strict=True)))


def sample_paths(system: System, propagation: Propagation, rng: np.random.Generator) -> Paths:
    """Draw one channel. Gains are relative to the direct path at the carrier; the draws do not depend on `system`."""
    clusters, rays, los = propagation.clusters, propagation.rays, int(propagation.los)
    low, high = np.transpose([propagation.azimuth, propagation.elevation])
    centres = rng.uniform(low, high, (2, 1 + clusters, 2))
    spread = rng.laplace(0, propagation.ray_spread_deg / math.sqrt(2), (2, clusters * rays, 2))
    departure, arrival = np.concatenate([centres[:, :los], centres[:, 1:].repeat(rays, 1) + spread], 1)

    delay = rng.exponential(propagation.cluster_delay_ns, clusters).repeat(rays)
    delay += rng.exponential(propagation.ray_delay_ns, clusters * rays)
    scattered = 10 ** (propagation.nlos_db / 20) * np.exp(2j * np.pi * rng.random(clusters * rays))
    if propagation.fading == "rayleigh":
        scattered *= np.sqrt(rng.exponential(1, clusters * rays))
    delay, at_carrier = np.r_[np.zeros(los), delay], np.r_[np.ones(los), scattered]

    frequency = np.array(system.frequencies_ghz)[:, None]
    tilt_db = path_loss_db(propagation, system.carrier_ghz, delay) - path_loss_db(propagation, frequency, delay)
    gain = at_carrier * 10 ** (tilt_db / 20) * np.exp(-2j * np.pi * (frequency - system.carrier_ghz) * delay)
    return Paths(torch.tensor(departure).float(), torch.tensor(arrival).float(), torch.tensor(gain).to(torch.complex64))


def dense_channel(system: System, paths: Paths) -> Complex[Tensor, "*batch subcarrier rx tx"]:
    """H, the paper's GoSA channel model. With several users the paths have a last batch axis for them."""
    if system.users:
        return dense_channel(system.one_link, paths)[..., 0, :].transpose(-3, -2)
    return steering(system, paths.arrival, "rx", wideband=True) @ covariance_factor(system, paths)


def compact_channel(system: System, paths: Paths) -> Complex[Tensor, "*batch subcarrier row tx"]:
    """H seen in an orthonormal basis of the arrivals, which has a row for each path at most.

    It has the same HᴴH, hence the same F_C and the same rates, and stands in for H everywhere. Users cannot mix
    their rows, so theirs is H itself.
    """
    if system.users:
        return dense_channel(system, paths)
    return triangular_factor(steering(system, paths.arrival, "rx", wideband=True)) @ covariance_factor(system, paths)


def covariance_factor(system: System, paths: Paths) -> Complex[Tensor, "*batch subcarrier path tx"]:
    """One row per path. Its Gram matrix is E[HᴴH] over the paths' phases."""
    return path_weights(system, paths)[..., None] * steering(system, paths.departure, wideband=True).mH


def path_weights(system: System, paths: Paths) -> Complex[Tensor, "*batch subcarrier path"]:
    """w in H = Σ_l w_l · a_R a_Tᴴ."""
    return math.sqrt(system.tx_ports * system.rx_ports / paths.gain.shape[-1]) * paths.gain * _coupling(system, paths)


def with_estimation_error(
    channel: Complex[Tensor, "*batch subcarrier rx tx"],
    error_db: float | Float[Tensor, "*#batch"],
    rng: np.random.Generator,
) -> Complex[Tensor, "*batch subcarrier rx tx"]:
    """A dense H plus white noise whose power is `error_db` relative to that sample's mean entry."""
    power = abs2(channel).mean((-3, -2, -1)) * 10 ** (error_db / 10)
    return channel.addcmul(complex_gaussian(rng, *channel.shape), power.sqrt()[..., None, None, None])


def _coupling(system: System, paths: Paths) -> Tensor | float:
    """What the Q elements behind a port add to a path: A_R A_Tᴴ is this number times a_R a_Tᴴ."""
    if system.array == "aosa":
        return 1.0
    receive = element_response(system, paths.arrival, wideband=True, side="rx")
    transmit = element_response(system, paths.departure, wideband=True).conj()
    if system.coupling == "paper":
        return (receive * transmit).sum(-1)
    return receive.sum(-1) * transmit.sum(-1) / receive.shape[-1]
