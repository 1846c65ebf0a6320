"""A noisy dense channel cleaned by fitting a few paths to it."""

import math

import torch
from jaxtyping import Complex
from torch import Tensor

from thzjrc.errors import require
from thzjrc.physics import System
from thzjrc.physics.arrays import phasor
from thzjrc.physics.linalg import abs2

ZOOM = torch.linspace(-1, 1, 9)
ZOOMS = (0.5, 0.1, 0.02)  # half-widths of the successive searches, in beamwidths
MARGIN = 4.0  # how far a path must stand above the largest peak of noise, in units of the noise


def fit_paths(
    system: System, channel: Complex[Tensor, "*batch rx tx"], paths: int = 6
) -> Complex[Tensor, "*batch rx tx"]:
    """Greedily fit up to `paths` plane waves over both ends' angles, then refit each with the others taken out.

    This is RELAX (Li and Stoica, 1996). It stops at a path that noise could explain. Each subcarrier is fitted alone.
    """
    cleaned = [torch.stack(_fit(grid, paths, MARGIN)).sum(0) for grid in _grids(system, channel)]
    return torch.stack(cleaned).reshape(channel.shape).to(channel.device)


def strongest_waves(
    system: System, channel: Complex[Tensor, "*batch rx tx"], paths: int
) -> Complex[Tensor, "*batch {paths} rx tx"]:
    """The plane waves of `fit_paths` one by one, even those that noise could explain."""
    waves = [torch.stack(_fit(grid, paths, -math.inf)) for grid in _grids(system, channel)]
    return torch.stack(waves).reshape(*channel.shape[:-2], paths, *channel.shape[-2:]).to(channel.device)


def _grids(system: System, channel: Tensor) -> Tensor:
    """Each matrix, with two axes for the receiver's ports and two for the array's."""
    require(
        system.array == "gosa" and not system.users and channel.shape[-2] == system.rx_ports,
        "Fitting paths needs the dense channel between two grids of ports. Use system.array=gosa and one receiver.",
    )
    order = [system.plane.index(axis[-1]) for axis in system.port_order or system.plane]
    return channel.cpu().reshape(-1, *(system.rx[axis] for axis in order), *(system.tx[axis] for axis in order))


def _fit(grid: Tensor, paths: int, margin: float) -> list[Tensor]:
    residual, found = grid, list[tuple[list[float], Tensor]]()
    padded = [2 * size if size > 1 else 1 for size in grid.shape]
    for _ in range(paths):
        peak = torch.unravel_index(abs2(torch.fft.fftn(residual, padded)).argmax(), padded)
        steps, wave = _best_wave(
            residual, [2 * math.pi * int(at) / size for at, size in zip(peak, padded, strict=True)]
        )
        if found and abs2(wave).sum() < (math.log(math.prod(padded)) + margin) * abs2(residual - wave).mean():
            break
        found.append((steps, wave))
        residual = residual - wave
    for _ in range(2):
        for number, (steps, wave) in enumerate(found):
            found[number] = _best_wave(residual + wave, steps)
            residual = residual + wave - found[number][1]
    return [wave for _, wave in found]


def _best_wave(grid: Tensor, steps: list[float]) -> tuple[list[float], Tensor]:
    """The plane wave near these phase steps that takes most from `grid`, searched one axis at a time."""
    steps, indices = list(steps), [torch.arange(size) for size in grid.shape]
    lines = [phasor(step * index) for step, index in zip(steps, indices, strict=True)]
    for zoom in ZOOMS:
        for axis, index in enumerate(indices):
            along = grid
            for other in reversed(range(4)):
                along = along if other == axis else along.movedim(other, -1) @ lines[other].conj()
            tried = steps[axis] + ZOOM * zoom * 2 * math.pi / len(index)
            steps[axis] = float(tried[(phasor(-tried[:, None] * index) @ along).abs().argmax()])
            lines[axis] = phasor(steps[axis] * index)
    gain = (lines[-1].conj() @ along) / grid.numel()
    return steps, torch.outer(gain * torch.kron(*lines[:2]), torch.kron(*lines[2:])).reshape(grid.shape)
