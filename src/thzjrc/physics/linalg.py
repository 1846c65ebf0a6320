"""Small pieces of complex linear algebra, over leading batch axes."""

import math

import numpy as np
import torch
from jaxtyping import Complex, Float, Inexact
from torch import Tensor

SINGLE_ONLY = ("mps",)  # devices without float64


def precise(values: Inexact[Tensor, "*shape"]) -> Inexact[Tensor, "*shape"]:
    """In double precision, where the device has it."""
    if values.device.type in SINGLE_ONLY:
        return values
    return values.to(torch.complex128 if values.is_complex() else torch.float64)


def abs2(values: Complex[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    squares = torch.view_as_real(values.resolve_conj()).square()  # both parts at once, as they lie in memory
    return torch.add(*squares.unbind(-1))


def inner(left: Complex[Tensor, "... row column"], right: Complex[Tensor, "... row column"]) -> Float[Tensor, "..."]:
    """Re tr(AᴴB)."""
    return (left.conj() * right).real.sum((-2, -1))


def energy(matrix: Complex[Tensor, "*batch row column"]) -> Float[Tensor, "*batch"]:
    """‖A‖²_F."""
    return torch.view_as_real(matrix.resolve_conj()).square().sum((-3, -2, -1))


def unit_modulus(values: Complex[Tensor, "*shape"]) -> Complex[Tensor, "*shape"]:
    """The nearest point on the unit circle. Zero goes to one."""
    nudged = values + 1e-12
    return nudged * abs2(nudged).rsqrt()


def polar_factor(matrix: Complex[Tensor, "*batch row column"]) -> Complex[Tensor, "*batch row column"]:
    """The nearest semi-unitary matrix, UVᴴ."""
    if not matrix.is_cpu:  # where an SVD waits for the host
        return polar_by_iteration(matrix)
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    return left @ right


def polar_by_iteration(matrix: Complex[Tensor, "*batch row column"]) -> Complex[Tensor, "*batch row column"]:
    """Halley's iteration with the weights of Nakatsukasa, Bai and Gygi (2010)."""
    if matrix.shape[-2] > matrix.shape[-1]:
        return polar_by_iteration(matrix.mT).mT
    rows = precise(matrix)
    rows = rows * (energy(rows)[..., None, None] + 1e-200).rsqrt()
    rows = rows + 1e-6 * torch.eye(*rows.shape[-2:], device=rows.device)  # so that a matrix of low rank is completed
    identity, least = identity_like(rows[..., : rows.shape[-2]]), 1e-7
    for _ in range(4):  # which take a singular value from `least` to within 1e-9 of one
        gamma = (4 * (1 - least**2) / least**4) ** (1 / 3)
        a = math.sqrt(1 + gamma) + math.sqrt(2 - gamma + 2 * (2 - least**2) / least**2 / math.sqrt(1 + gamma))
        b = (a - 1) ** 2 / 4
        c = a + b - 1
        rows = b / c * rows + (a - b / c) * torch.linalg.solve_ex(identity + c * rows @ rows.mH, rows).result
        least *= (a + b * least**2) / (1 + c * least**2)
    return rows.to(matrix.dtype)


def inverse(square: Inexact[Tensor, "*batch side side"]) -> Inexact[Tensor, "*batch side side"]:
    """Of a matrix that has a ridge. Torch's check for a singular one would make a GPU wait for the host."""
    return torch.linalg.inv_ex(square).inverse


def orthonormal_rows(
    rows: Complex[Tensor, "*batch row column"], ridge: float | Float[Tensor, "*#batch 1 1"]
) -> Complex[Tensor, "*batch row column"]:
    """Gram–Schmidt by a Cholesky factor. The `ridge` keeps it finite where the rows depend on each other."""
    gram = (rows @ rows.mH).to(torch.complex128)
    triangle = torch.linalg.cholesky_ex(gram + ridge * identity_like(gram)).L
    return inverse(triangle).to(rows) @ rows


def identity_like(square: Inexact[Tensor, "... side side"]) -> Inexact[Tensor, "side side"]:
    return torch.eye(square.shape[-1], dtype=square.dtype, device=square.device)


def decibels(power: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    return 10 * torch.log10(power.clamp_min(1e-30))


def complex_gaussian(rng: np.random.Generator, *shape: int) -> Complex[Tensor, "..."]:
    """Circular white noise of unit power."""
    parts = rng.standard_normal((*shape, 2), dtype=np.float32)
    return torch.from_numpy(parts.view(np.complex64).reshape(shape)).div_(math.sqrt(2))


def triangular_factor(matrix: Complex[Tensor, "*batch row column"]) -> Complex[Tensor, "*batch side column"]:
    """R of A = QR. In single precision a column that repeats, as in a list's unused paths, can underflow to NaN."""
    return torch.linalg.qr(precise(matrix), mode="r").R.to(matrix.dtype)
