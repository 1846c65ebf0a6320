"""Complex vectors as *rows*: ``[row, 2, port]`` float32, real part then imaginary, and zero outside their reach.

A row's reach is rounded outwards to whole tiles, so that the vector loops have no remainder. The zeros stand in
for the mask: they have no gradient, and no turn moves them.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
import numpy as np
from numba.core import event
from numpy import uint64

from thzjrc.notes import report_wait
from thzjrc.solvers.kernel.lanes import TILE, read, total, write, zeros

Array = np.ndarray


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options: Any = {"fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"}, "error_model": "numpy", "nogil": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to keep the cache: compile in every process
        return numba.njit(**options)(function)


class _FirstCompilation(event.Listener):
    def __init__(self, name: str) -> None:
        self.name = name

    def on_start(self, _: event.Event) -> None:
        if self.name:
            report_wait(f"Compiling {self.name} for this processor. That takes up to half a minute, once.")
        self.name = ""

    def on_end(self, _: event.Event) -> None:
        pass


def announced(name: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Have a kernel's entry say so when it has to compile."""
    listener = _FirstCompilation(name)

    def decorate(entry: Callable[..., Any]) -> Callable[..., Any]:
        @wraps(entry)
        def call(*arguments: Any, **keywords: Any) -> Any:
            with event.install_listener("numba:compile", listener):
                return entry(*arguments, **keywords)

        return call

    return decorate


def new_rows(count: int, ports: int) -> Array:
    """Zeros on a cache-line boundary. The spare half tile keeps rows from sharing cache sets."""
    length = -(-ports // TILE) * TILE + TILE // 2
    memory = np.zeros(count * 2 * length + 16, np.float32)
    skip = -memory.ctypes.data % 64 // 4
    return memory[skip : skip + count * 2 * length].reshape(count, 2, length)


def workspace(count: int, chains: int, ports: int) -> Array:
    """`count` sets of rows, one row for each chain."""
    return new_rows(count * chains, ports).reshape(count, chains, 2, -1)


def reach_of(first: Array, end: Array) -> Array:
    """``[row, 2]``: each range of ports, rounded outwards to tiles."""
    return np.array([first // TILE * TILE, -(-end // TILE) * TILE], np.int64).T.copy()


@compiled
def correlate(left: Array, left_reach: Array, right: Array, right_reach: Array, hermitian: bool, out: Array) -> None:
    """out[j, k] = left[j]ᴴ right[k]."""
    for k in range(len(right)):
        for j in range(k + 1 if hermitian else len(left)):
            n, end = max(left_reach[j, 0], right_reach[k, 0]), min(left_reach[j, 1], right_reach[k, 1])
            entry = 0j
            if n < end:
                real = imag = zeros()
                while n < end:
                    x, y, u, v = read(left, j, 0, n), read(left, j, 1, n), read(right, k, 0, n), read(right, k, 1, n)
                    real, imag = real + x * u + y * v, imag + x * v - y * u
                    n += TILE
                entry = complex(total(real), total(imag))
            out[j, k] = entry
            if hermitian:
                out[k, j] = entry.conjugate()


@compiled
def combine(out: Array, out_reach: Array, base: Array, rows: Array, reach: Array, weights: Array) -> None:
    """out[j] = base[j] + Σ_k rows[k]·weights[k, j], within the reach of out[j]."""
    active, parts = np.empty(len(rows), np.uint64), np.empty((len(out), len(rows), 2), np.float32)
    for j in range(len(out)):
        for row in range(len(rows)):
            parts[j, row, 0], parts[j, row, 1] = weights[row, j].real, weights[row, j].imag
    for n in range(0, out.shape[2], TILE):  # a tile of every row stays in the nearest cache
        count = 0
        for row in range(len(rows)):
            active[count] = row
            count += (reach[row, 0] <= n) & (n < reach[row, 1])
        for j in range(len(out)):
            if out_reach[j, 0] <= n < out_reach[j, 1]:
                real, imag = read(base, j, 0, n), read(base, j, 1, n)
                for place in range(count):
                    k = active[place]
                    x, y, a, b = read(rows, k, 0, n), read(rows, k, 1, n), parts[j, k, 0], parts[j, k, 1]
                    real, imag = real + a * x - b * y, imag + a * y + b * x
                write(out, j, 0, n, real)
                write(out, j, 1, n, imag)


@compiled
def load(vectors: Array, rows: Array) -> None:
    """Unsigned indices spare numba's wrap-around check, which would stop the loop from vectorising."""
    for k in range(len(vectors)):
        for n in range(uint64(vectors.shape[1])):
            rows[k, 0, n], rows[k, 1, n] = vectors[k, n].real, vectors[k, n].imag


@compiled
def place(band: Array, starts: Array, rows: Array) -> None:
    for j in range(len(band)):
        for n in range(uint64(band.shape[1])):
            rows[j, 0, uint64(starts[j]) + n], rows[j, 1, uint64(starts[j]) + n] = band[j, n].real, band[j, n].imag


@compiled
def take(rows: Array, starts: Array, band: Array) -> None:
    for j in range(len(band)):
        for n in range(uint64(band.shape[1])):
            band[j, n] = complex(rows[j, 0, uint64(starts[j]) + n], rows[j, 1, uint64(starts[j]) + n])
