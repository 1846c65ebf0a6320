"""Small pieces of complex linear algebra, over leading batch axes."""

import math

import numpy as np
import torch
from torch import Tensor


def abs2(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Re tr(AᴴB)."""
    return (left.conj() * right).real.sum((-2, -1))


def energy(matrix: Tensor) -> Tensor:
    """‖A‖²_F."""
    return torch.view_as_real(matrix.resolve_conj()).square().sum((-3, -2, -1))


def unit_modulus(values: Tensor) -> Tensor:
    """The nearest point on the unit circle. Zero goes to one."""
    nudged = values + 1e-12
    return nudged * abs2(nudged).rsqrt()


def polar_factor(matrix: Tensor) -> Tensor:
    """The nearest semi-unitary matrix, UVᴴ."""
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    return left @ right


def identity_like(square: Tensor) -> Tensor:
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def decibels(power: Tensor) -> Tensor:
    return 10 * torch.log10(power.clamp_min(1e-30))


def complex_gaussian(rng: np.random.Generator, *shape: int) -> Tensor:
    """Circular white noise of unit power."""
    return torch.view_as_complex(torch.from_numpy(rng.standard_normal((*shape, 2), dtype=np.float32))) / math.sqrt(2)
