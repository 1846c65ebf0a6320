"""The twin of `altmin.conjugate_gradient`."""

import numpy as np

from thzjrc.solvers.altmin import ARMIJO_HALVINGS, ARMIJO_SLOPE, LEAST_CURVATURE
from thzjrc.solvers.kernel.lanes import TILE, read, root, total, write, zeros
from thzjrc.solvers.kernel.rows import Array, combine, compiled, correlate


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
    cost = 0.0
    for j in range(len(point)):
        row = zeros()
        for n in range(reach[j, 0], reach[j, 1], TILE):
            row += read(point, j, 0, n) * (read(euclidean, j, 0, n) + read(offset, j, 0, n))
            row += read(point, j, 1, n) * (read(euclidean, j, 1, n) + read(offset, j, 1, n))
        cost += total(row)
    return cost


@compiled
def _gradient(point: Array, reach: Array, euclidean: Array, turned: Array, search: Array) -> tuple[float, float, float]:
    """Update `turned`. Returns the new gradient's products with itself, the old one and the old direction."""
    norm = overlap = ascent = zeros()
    for j in range(len(point)):
        for n in range(reach[j, 0], reach[j, 1], TILE):
            x, y, u, v = read(point, j, 0, n), read(point, j, 1, n), read(euclidean, j, 0, n), read(euclidean, j, 1, n)
            gradient = x * v - y * u
            write(turned, j, 0, n, x * u + y * v)
            moved = gradient * read(search, j, 1, n)
            norm += gradient * gradient
            overlap += moved * read(turned, j, 1, n)
            ascent += moved * read(search, j, 0, n)
            write(turned, j, 1, n, gradient)
    return total(norm), total(overlap), total(ascent)


@compiled
def _aim(point: Array, reach: Array, turned: Array, search: Array, beta: np.float32, tangent: Array) -> float:
    """Update the direction and its `tangent`. Returns the circles' share of the curvature along it."""
    radial = zeros()
    for j in range(len(point)):
        for n in range(reach[j, 0], reach[j, 1], TILE):
            direction = beta * read(search, j, 1, n) * read(search, j, 0, n) - read(turned, j, 1, n)
            radial += read(turned, j, 0, n) * direction * direction
            write(search, j, 0, n, direction)
            write(tangent, j, 0, n, read(point, j, 0, n) * direction)
            write(tangent, j, 1, n, read(point, j, 1, n) * direction)
    return total(radial)


@compiled
def _retract(point: Array, reach: Array, search: Array, size: np.float32, out: Array) -> None:
    for j in range(len(point)):
        for n in range(reach[j, 0], reach[j, 1], TILE):
            turn, x, y = size * read(search, j, 0, n), read(point, j, 0, n), read(point, j, 1, n)
            shrink = 1.0 / root(1.0 + turn * turn)
            write(search, j, 1, n, shrink)
            write(out, j, 0, n, shrink * (x - turn * y))
            write(out, j, 1, n, shrink * (y + turn * x))


@compiled
def _accept(trial: Array, reach: Array, point: Array) -> None:
    """Copy, with one Newton step on the modulus so that rounding does not build up."""
    for j in range(len(point)):
        for n in range(reach[j, 0], reach[j, 1], TILE):
            x, y = read(trial, j, 0, n), read(trial, j, 1, n)
            mend = 1.5 - 0.5 * (x * x + y * y)
            write(point, j, 0, n, x * mend)
            write(point, j, 1, n, y * mend)
