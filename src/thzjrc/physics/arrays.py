"""Steering vectors. A direction is ``[azimuth, elevation]`` in degrees, with elevation measured from the z axis."""

import math
from typing import Literal

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.physics.linalg import precise
from thzjrc.physics.system import System


def phasor(angle: Float[Tensor, "*shape"]) -> Complex[Tensor, "*shape"]:
    """exp(j·angle); several times as fast on the CPU as `torch.polar`."""
    return torch.complex(angle.cos(), angle.sin())


def steering(
    system: System,
    directions: Float[Tensor, "... direction 2"],
    side: Literal["tx", "rx"] = "tx",
    wideband: bool = False,
) -> Complex[Tensor, "... port direction"]:
    """Unit-norm vectors a[n] = exp(−j·2π/λ · κ_n·Ω) / √N over one array's ports, in the precision of `directions`.

    This is the paper's array response. With `wideband` there is one for every subcarrier, on an axis before the ports.

    >>> steering(System(tx=(4, 1), rf_chains=4), torch.tensor([[0.0, 90.0]])).real.T  # endfire
    tensor([[ 0.5000, -0.5000,  0.5000, -0.5000]])
    """
    vectors = _grid_response(system, directions, getattr(system, side), system.spacing, wideband, centred=False)
    if system.array == "aosa":
        elements = element_response(system, directions, wideband) / math.sqrt(system.ports_per_subarray)
        vectors = _kronecker(vectors, elements)
    return vectors.mT


def element_response(
    system: System, directions: Float[Tensor, "... direction 2"], wideband: bool = False
) -> Complex[Tensor, "... direction element"]:
    """Unit-modulus phase of each element about its subarray's centre, ``[..., (subcarrier,) direction, element]``."""
    unit_norm = _grid_response(system, directions, system.subarray, system.element_spacing, wideband, centred=True)
    return unit_norm * math.sqrt(math.prod(system.subarray))


def azimuth_cut(azimuths: Float[Tensor, "*batch"], elevation: float = 90.0) -> Float[Tensor, "*batch 2"]:
    """Directions ``[..., 2]`` at one elevation."""
    return torch.stack([azimuths, torch.full_like(azimuths, elevation)], -1)


def unit_vectors(directions: Float[Tensor, "*batch 2"]) -> Float[Tensor, "*batch 3"]:
    """Ω = (cos az · sin el, sin az · sin el, cos el)."""
    angles = torch.deg2rad(directions)
    cos, sin = angles.cos(), angles.sin()
    return torch.stack([cos[..., 0] * sin[..., 1], sin[..., 0] * sin[..., 1], cos[..., 1]], -1)


def centre_phase(
    system: System, directions: Float[Tensor, "*batch direction 2"], side: Literal["tx", "rx"]
) -> Complex[Tensor, "*batch subcarrier direction"]:
    """The phase of `steering` at the array's centre, relative to its first subarray."""
    lines = _phase_steps(system, directions, getattr(system, side), system.spacing, wideband=True)
    return phasor(torch.stack([step * (count - 1) / 2 for step, count in lines]).sum(0))


def _phase_steps(
    system: System, directions: Tensor, grid: tuple[int, int], spacing: float, wideband: bool
) -> list[tuple[Tensor, int]]:
    """For the slow axis and the fast one: the phase from one port to the next, and the number of ports."""
    steps = unit_vectors(precise(directions)) * (-2 * math.pi * spacing)
    if wideband:
        steps = steps.unsqueeze(-3) * steps.new_tensor([[[f / system.carrier_ghz]] for f in system.frequencies_ghz])
    lines = []
    for axis in system.port_order or tuple(system.plane):
        step = steps[..., "xyz".index(axis[-1])]
        lines.append((-step if axis.startswith("-") else step, grid[system.plane.index(axis[-1])]))
    return lines


def _grid_response(
    system: System, directions: Tensor, grid: tuple[int, int], spacing: float, wideband: bool, centred: bool
) -> Tensor:
    lines = []
    for step, count in _phase_steps(system, directions, grid, spacing, wideband):
        first = -(count - 1) / 2 if centred else 0
        line = phasor(step[..., None] * torch.arange(first, first + count, device=step.device, dtype=step.dtype))
        line = line * count**-0.5
        lines.append(line if directions.dtype == torch.float64 else line.to(torch.complex64))
    return _kronecker(*lines)


def _kronecker(slow: Tensor, fast: Tensor) -> Tensor:
    return (slow[..., :, None] * fast[..., None, :]).flatten(-2)


def twin_directions(system: System, directions: Float[Tensor, "direction 2"]) -> list[tuple[int, int]]:
    """The pairs of directions, over 2° apart, that have one steering vector: the array cannot tell them apart.

    >>> twin_directions(System(tx=(16, 1)), torch.tensor([[-20.0, 90], [20, 90], [40, 90]]))
    [(0, 1)]
    """
    vectors, units = steering(system, directions), unit_vectors(directions)
    twins = ((vectors.mH @ vectors).abs() > 0.9999) & (units @ units.T < math.cos(math.radians(2)))
    return [(first, second) for first, second in twins.triu().nonzero().tolist()]
