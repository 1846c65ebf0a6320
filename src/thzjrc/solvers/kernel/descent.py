"""The twin of `altmin.conjugate_gradient`."""

import numpy as np
from numpy import uint64

from thzjrc.solvers.altmin import ARMIJO_HALVINGS, ARMIJO_SLOPE, LEAST_CURVATURE
from thzjrc.solvers.kernel.rows import Array, combine, compiled, correlate

ZERO, ONE = np.float32(0), np.float32(1)


@compiled
def descend(
    point: Array,
    reach: Array,
    quadratic: Array,
    offset: Array,
    steps: int,
    least_decrease: float,
    trial: Array,
    euclidean: Array,
    turned: Array,
    search: Array,
) -> None:
    """Lower Re⟨X, X·quadratic + 2·offset⟩ by turning the rows X of `point` in place.

    The last four arrays are scratch. Two hold pairs of real vectors: `turned` the radial and the Riemannian gradient,
    `search` the direction and the factor that transports it.
    """
    products = np.empty_like(quadratic)
    combine(euclidean, reach, offset, point, reach, quadratic)
    cost = _cost(point, reach, euclidean, offset)
    beta, norm = 0.0, 0.0
    for step in range(steps):
        previous_norm = norm
        norm, overlap, ascent = _gradient(point, reach, euclidean, turned, search)
        beta = max(0.0, (norm - overlap) / max(previous_norm, 1e-30)) if step else 0.0
        if beta * ascent >= norm:  # the conjugate direction would climb
            beta = 0.0
        slope = beta * ascent - norm
        radial = _aim(point, reach, turned, search, np.float32(beta), trial)
        correlate(trial, reach, trial, reach, np.bool_(True), products)
        flat = 0.0
        for j in range(len(point)):
            for k in range(len(point)):
                flat += (products[j, k] * quadratic[k, j]).real
        size = -slope / max(flat - radial, LEAST_CURVATURE * flat, 1e-30)
        if not -slope * size > least_decrease:
            return

        for _ in range(ARMIJO_HALVINGS):
            _retract(point, reach, search, np.float32(size), trial)
            combine(euclidean, reach, offset, trial, reach, quadratic)
            new_cost = _cost(trial, reach, euclidean, offset)
            if new_cost <= cost + 2 * ARMIJO_SLOPE * size * slope:
                break
            size /= 2
        else:
            return
        cost = new_cost
        _accept(trial, reach, point)


@compiled
def _cost(point: Array, reach: Array, euclidean: Array, offset: Array) -> float:
    total = 0.0
    for j in range(len(point)):
        row = ZERO
        for n in range(uint64(reach[j, 0]), uint64(reach[j, 1])):
            row += point[j, 0, n] * (euclidean[j, 0, n] + offset[j, 0, n])
            row += point[j, 1, n] * (euclidean[j, 1, n] + offset[j, 1, n])
        total += float(row)
    return total


@compiled
def _gradient(point: Array, reach: Array, euclidean: Array, turned: Array, search: Array) -> tuple[float, float, float]:
    """Update `turned`. Returns the new gradient's products with itself, the old one and the old direction."""
    norm = overlap = ascent = ZERO
    for j in range(len(point)):
        for n in range(uint64(reach[j, 0]), uint64(reach[j, 1])):
            x, y, u, v = point[j, 0, n], point[j, 1, n], euclidean[j, 0, n], euclidean[j, 1, n]
            gradient = x * v - y * u
            norm += gradient * gradient
            overlap += gradient * search[j, 1, n] * turned[j, 1, n]
            ascent += gradient * search[j, 1, n] * search[j, 0, n]
            turned[j, 0, n], turned[j, 1, n] = x * u + y * v, gradient
    return float(norm), float(overlap), float(ascent)


@compiled
def _aim(point: Array, reach: Array, turned: Array, search: Array, beta: np.float32, tangent: Array) -> float:
    """Update the direction and its `tangent`. Returns the circles' share of the curvature along it."""
    radial = ZERO
    for j in range(len(point)):
        for n in range(uint64(reach[j, 0]), uint64(reach[j, 1])):
            search[j, 0, n] = beta * search[j, 1, n] * search[j, 0, n] - turned[j, 1, n]
            radial += turned[j, 0, n] * search[j, 0, n] * search[j, 0, n]
        for part in range(2):
            for n in range(uint64(reach[j, 0]), uint64(reach[j, 1])):
                tangent[j, part, n] = point[j, part, n] * search[j, 0, n]
    return float(radial)


@compiled
def _retract(point: Array, reach: Array, search: Array, size: np.float32, out: Array) -> None:
    for j in range(len(point)):
        for n in range(uint64(reach[j, 0]), uint64(reach[j, 1])):
            turn, x, y = size * search[j, 0, n], point[j, 0, n], point[j, 1, n]
            shrink = ONE / np.sqrt(ONE + turn * turn)
            search[j, 1, n] = shrink
            out[j, 0, n], out[j, 1, n] = shrink * (x - turn * y), shrink * (y + turn * x)


@compiled
def _accept(trial: Array, reach: Array, point: Array) -> None:
    """Copy, with one Newton step on the modulus so that rounding does not build up."""
    for j in range(len(point)):
        for n in range(uint64(reach[j, 0]), uint64(reach[j, 1])):
            x, y = trial[j, 0, n], trial[j, 1, n]
            mend = np.float32(1.5) - np.float32(0.5) * (x * x + y * y)
            point[j, 0, n], point[j, 1, n] = x * mend, y * mend
