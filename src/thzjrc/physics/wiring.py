"""The network of phase shifters. Its *band* is F_RF without the zeros, ``[..., rf, span]``."""

import math

import torch
from torch import Tensor

from thzjrc.physics.arrays import phasor
from thzjrc.physics.system import System


def chain_ports(system: System, device: torch.device | None = None) -> Tensor:
    """The port behind each phase shifter, ``[rf, span]``."""
    return torch.tensor(system.chain_starts, device=device)[:, None] + torch.arange(system.chain_span, device=device)


def connection_mask(system: System) -> Tensor:
    """True where a phase shifter joins a port to an RF chain, ``[tx, rf]``."""
    return from_band(torch.ones(system.rf_chains, system.chain_span, dtype=torch.bool), chain_ports(system), system)


def to_band(dense: Tensor, ports: Tensor) -> Tensor:
    """``[..., tx, rf]`` to ``[..., rf, span]``, given `chain_ports`."""
    if ports.shape[-1] == dense.shape[-2]:
        return dense.mT
    return dense.mT.gather(-1, ports.expand(*dense.shape[:-2], -1, -1))


def from_band(band: Tensor, ports: Tensor, system: System) -> Tensor:
    """``[..., rf, span]`` to ``[..., tx, rf]``, given `chain_ports`."""
    if system.chain_span == system.tx_ports:
        return band.mT
    return band.new_zeros(*band.shape[:-1], system.tx_ports).scatter_(-1, ports.expand(band.shape), band).mT


def analog_precoder(phases: Tensor, system: System) -> Tensor:
    """F_RF from the shifters' phases in radians, ``[..., rf, span]``."""
    return from_band(phasor(phases) * system.tx_ports**-0.5, chain_ports(system, phases.device), system)


def shifter_phases(f_rf: Tensor, system: System) -> Tensor:
    """The inverse of `analog_precoder`, rounded to `system.phase_bits` if the shifters have a resolution."""
    band = to_band(f_rf, chain_ports(system, f_rf.device))
    phases = torch.atan2(band.imag.contiguous(), band.real.contiguous())
    if system.phase_bits is None:
        return phases
    step = 2 * math.pi / 2**system.phase_bits
    return (phases / step).round() * step
