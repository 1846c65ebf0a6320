"""The twin of `altmin.conjugate_gradient`.

The arrays do not fit in the nearest cache, so a step passes over them only twice, a tile of ports at a time.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from thzjrc.solvers.constants import ARMIJO_HALVINGS, ARMIJO_SLOPE, LEAST_CURVATURE
from thzjrc.solvers.kernel.lanes import TILE, read, root, total, write, zeros
from thzjrc.solvers.kernel.rows import Array, compiled, single_parts


@compiled
def descend_by_tiles(
    point: Array,
    feeding: Array,
    quadratic: Array,
    offset: Array,
    steps: int,
    least_decrease: float,
    turned: Array,
    search: Array,
) -> None:
    """Lower Re⟨X, X·quadratic + 2·offset⟩ by turning the rows X of `point` in place.

    `feeding` is the range of chains on each tile. The last two arrays are scratch, for pairs of real vectors: `turned`
    holds the radial and the Riemannian gradient, `search` the direction and the factor that transports it.
    """
    state = (point, feeding, single_parts(quadratic), offset, turned, search)
    tangent = np.empty((len(point), 2, TILE), np.float32)
    cost, norm, overlap, ascent = _move(state, 0.0)
    beta = 0.0
    for step in range(steps):
        slope = beta * ascent - norm
        flat, radial = _aim(state, beta, tangent)
        size = -slope / max(flat - radial, LEAST_CURVATURE * flat, 1e-30)
        if not -slope * size > least_decrease:
            return
        previous_cost, previous_norm = cost, norm
        for _ in range(ARMIJO_HALVINGS):
            if step == steps - 1:
                cost = _last_move(state, size)
            else:
                cost, norm, overlap, ascent = _move(state, size)
            if cost <= previous_cost + 2 * ARMIJO_SLOPE * size * slope:
                break
            _move(state, -size)
            size /= 2
        else:
            return
        beta = max(0.0, (norm - overlap) / max(previous_norm, 1e-30))
        if beta * ascent >= norm:  # the conjugate direction would climb
            beta = 0.0


@register_jitable(forceinline=True)
def _turn(point: Array, search: Array, j: int, n: int, size: float) -> tuple[Any, Any, Any]:
    """Turn one tile of one row. Returns its parts, and the factor that transports its direction."""
    turn, x, y = size * read(search, j, 0, n), read(point, j, 0, n), read(point, j, 1, n)
    shrink = 1.0 / root(1.0 + turn * turn)
    mended = shrink * (1.5 - 0.5 * (x * x + y * y))  # a Newton step, so that rounding does not build up
    x, y = mended * (x - turn * y), mended * (y + turn * x)
    write(point, j, 0, n, x)
    write(point, j, 1, n, y)
    return x, y, shrink


@compiled
def _last_move(state: tuple, size: float) -> float:
    """`_move` without the gradient, for which one triangle of the quadratic is enough."""
    point, feeding, weights, offset, _, search = state
    cost = 0.0
    for tile in range(len(feeding)):
        n, first, here = tile * TILE, feeding[tile, 0], zeros()
        for j in range(first, feeding[tile, 1]):
            own_x, own_y = _turn(point, search, j, n, size)[:2]
            half = np.float32(0.5) * weights[j, j, 0]
            u, v = read(offset, j, 0, n) + half * own_x, read(offset, j, 1, n) + half * own_y
            for k in range(first, j):
                x, y, a, b = read(point, k, 0, n), read(point, k, 1, n), weights[j, k, 0], weights[j, k, 1]
                u, v = u + a * x - b * y, v + a * y + b * x
            here += own_x * u + own_y * v
        cost += total(here)
    return 2 * cost


@compiled
def _move(state: tuple, size: float) -> tuple[float, float, float, float]:
    """Turn along the direction. Returns the cost, and the gradient's products with itself, the last, the direction."""
    point, feeding, weights, offset, turned, search = state
    cost, norm, overlap, ascent = 0.0, zeros(), zeros(), zeros()
    for tile in range(len(feeding)):
        n, first, end, here = tile * TILE, feeding[tile, 0], feeding[tile, 1], zeros()
        for j in range(first, end if size else first):
            write(search, j, 1, n, _turn(point, search, j, n, size)[2])
        for j in range(first, end):
            p, q = read(offset, j, 0, n), read(offset, j, 1, n)
            u, v, more_u, more_v = p, q, zeros(), zeros()
            for k in range(first, end):
                x, y, a, b = read(point, k, 0, n), read(point, k, 1, n), weights[j, k, 0], weights[j, k, 1]
                u, v, more_u, more_v = u + a * x, v + a * y, more_u + b * y, more_v + b * x
            x, y, u, v = read(point, j, 0, n), read(point, j, 1, n), u - more_u, v + more_v
            radial, gradient = x * u + y * v, x * v - y * u
            moved = gradient * read(search, j, 1, n)
            here += radial + x * p + y * q
            norm += gradient * gradient
            overlap += moved * read(turned, j, 1, n)
            ascent += moved * read(search, j, 0, n)
            write(turned, j, 0, n, radial)
            write(turned, j, 1, n, gradient)
        cost += total(here)
    return cost, total(norm), total(overlap), total(ascent)


@compiled
def _aim(state: tuple, beta: float, tangent: Array) -> tuple[float, float]:
    """Update the direction. Returns the curvature along it in flat space, and the circles' share of it."""
    point, feeding, weights, _, turned, search = state
    flat = radial = zeros()
    for tile in range(len(feeding)):
        n, first = tile * TILE, feeding[tile, 0]
        for j in range(first, feeding[tile, 1]):
            direction = beta * read(search, j, 1, n) * read(search, j, 0, n) - read(turned, j, 1, n)
            radial += read(turned, j, 0, n) * direction * direction
            own_x, own_y = read(point, j, 0, n) * direction, read(point, j, 1, n) * direction
            write(search, j, 0, n, direction)
            write(tangent, j, 0, 0, own_x)
            write(tangent, j, 1, 0, own_y)
            half = np.float32(0.5) * weights[j, j, 0]  # the quadratic is Hermitian, so one triangle is enough
            u, v = half * own_x, half * own_y
            for k in range(first, j):
                x, y, a, b = read(tangent, k, 0, 0), read(tangent, k, 1, 0), weights[j, k, 0], weights[j, k, 1]
                u, v = u + a * x - b * y, v + a * y + b * x
            flat += own_x * u + own_y * v
    return 2 * total(flat), total(radial)
