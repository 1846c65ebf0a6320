"""Algebra on matrices of a few rows. Plain loops: numba takes seconds to compile each array expression."""

import numpy as np

from thzjrc.solvers.kernel.rows import Array, compiled
from thzjrc.solvers.problem import RIDGE


@compiled
def adjoint(matrix: Array, first_column: int, end_column: int) -> Array:
    """The conjugate transpose of a range of columns."""
    out = np.empty((end_column - first_column, len(matrix)), np.complex128)
    for i in range(len(out)):
        for j in range(len(matrix)):
            out[i, j] = matrix[j, first_column + i].conjugate()
    return out


@compiled
def product(left: Array, right: Array) -> Array:
    out = np.zeros((len(left), right.shape[1]), np.complex128)
    for i in range(len(left)):
        for k in range(len(right)):
            weight = left[i, k]
            if weight != 0:
                for j in range(right.shape[1]):
                    out[i, j] += weight * right[k, j]
    return out


@compiled
def inner(left: Array, right: Array, first_column: int, end_column: int) -> float:
    """Re tr(AᴴB) over a range of columns."""
    total = 0.0
    for i in range(len(left)):
        for j in range(first_column, end_column):
            total += left[i, j].real * right[i, j].real + left[i, j].imag * right[i, j].imag
    return total


@compiled
def polar_factors(wide: Array, subcarriers: int, streams: int) -> Array:
    """The polar factor of each subcarrier's block of columns."""
    out = np.zeros((len(wide), subcarriers * streams), np.complex128)
    for first in range(0, subcarriers * streams if len(wide) else 0, streams):
        left, values, right = np.linalg.svd(adjoint(wide, first, first + streams), full_matrices=False)
        for i in range(len(wide)):
            for j in range(streams):
                for k in range(len(values)):
                    out[i, first + j] += (left[j, k] * right[k, i]).conjugate()
    return out


@compiled
def refit(f_bb: Array, gram: Array, seen: Array, rotation: Array, eta: float) -> None:
    """The twin of `problem.fit_baseband`, by Cholesky and in place. `seen` is Xᴴ[F̃_C, F_R]."""
    chains, wide = f_bb.shape
    ridge = RIDGE * gram[0, 0].real
    lower = np.zeros((chains, chains), np.complex128)
    scale = np.empty(chains)  # the reciprocal of the factor's diagonal
    for i in range(chains):
        for j in range(i + 1):
            entry = gram[i, j]
            for k in range(j):
                entry -= lower[i, k] * lower[j, k].conjugate()
            if j < i:
                lower[i, j] = entry * scale[j]
            else:
                scale[i] = 1 / np.sqrt(max(entry.real, 0.0) + ridge)
        for column in range(wide):
            entry = ridge * f_bb[i, column] + eta * seen[i, column]
            for target in range(len(rotation)):
                entry += (1 - eta) * seen[i, wide + target] * rotation[target, column]
            for k in range(i):
                entry -= lower[i, k] * f_bb[k, column]
            f_bb[i, column] = entry * scale[i]
    for i in range(chains - 1, -1, -1):
        for column in range(wide):
            entry = f_bb[i, column]
            for k in range(i + 1, chains):
                entry -= lower[k, i].conjugate() * f_bb[k, column]
            f_bb[i, column] = entry * scale[i]
