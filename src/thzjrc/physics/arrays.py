"""Steering vectors. A direction is ``[azimuth, elevation]`` in degrees, with elevation measured from the z axis."""

import math
from typing import Literal

import torch
from torch import Tensor

from thzjrc.physics.system import System


def phasor(angle: Tensor) -> Tensor:
    """exp(j·angle); several times as fast on the CPU as `torch.polar`."""
    return torch.complex(angle.cos(), angle.sin())


def steering(system: System, directions: Tensor, side: Literal["tx", "rx"] = "tx", wideband: bool = False) -> Tensor:
    """Unit-norm vectors a[n] = exp(−j·2π/λ · κ_n·Ω) / √N over one array's ports, in the precision of `directions`.

    Args:
        directions: ``[..., direction, 2]``.
        wideband: at every subcarrier instead of at the carrier.

    Returns:
        ``[..., port, direction]``, or ``[..., subcarrier, port, direction]`` if wideband.
    """
    vectors = _grid_response(system, directions, getattr(system, side), system.spacing, wideband, centred=False)
    if system.array == "aosa":
        elements = element_response(system, directions, wideband) / math.sqrt(system.ports_per_subarray)
        vectors = _kronecker(vectors, elements)
    return vectors.mT


def element_response(system: System, directions: Tensor, wideband: bool = False) -> Tensor:
    """Unit-modulus phase of each element about its subarray's centre, ``[..., (subcarrier,) direction, element]``."""
    unit_norm = _grid_response(system, directions, system.subarray, system.element_spacing, wideband, centred=True)
    return unit_norm * math.sqrt(math.prod(system.subarray))


def azimuth_cut(azimuths: Tensor, elevation: float = 90.0) -> Tensor:
    """Directions ``[..., 2]`` at one elevation."""
    return torch.stack([azimuths, torch.full_like(azimuths, elevation)], -1)


def _grid_response(
    system: System, directions: Tensor, grid: tuple[int, int], spacing: float, wideband: bool, centred: bool
) -> Tensor:
    azimuth, elevation = torch.deg2rad(directions.double()).unbind(-1)
    omega = {"x": azimuth.cos() * elevation.sin(), "y": azimuth.sin() * elevation.sin(), "z": elevation.cos()}
    lines = []
    for axis in system.port_order or tuple(system.plane):
        count = grid[system.plane.index(axis[-1])]
        positions = torch.arange(count, device=directions.device, dtype=torch.float64) - centred * (count - 1) / 2
        cosine = -omega[axis[-1]] if axis.startswith("-") else omega[axis]
        if wideband:
            cosine = cosine[..., None, :] * cosine.new_tensor(system.frequencies_ghz)[:, None] / system.carrier_ghz
        line = phasor(-2 * math.pi * spacing * cosine[..., None] * positions) / math.sqrt(count)
        lines.append(line if directions.dtype == torch.float64 else line.to(torch.complex64))
    return _kronecker(*lines)


def _kronecker(slow: Tensor, fast: Tensor) -> Tensor:
    return (slow[..., :, None] * fast[..., None, :]).flatten(-2)
