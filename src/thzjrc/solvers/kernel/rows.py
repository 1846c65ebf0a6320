"""Complex vectors as *rows*: ``[row, 2, port]`` float32, real part then imaginary, and zero outside their reach.

A row's reach is rounded outwards to whole tiles, so that the vector loops have no remainder. The zeros stand in
for the mask: they have no gradient, and no turn moves them.
"""

import threading
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any

import numba
import numpy as np
from numba.core import event
from numpy import uint64

from thzjrc.notes import report_wait
from thzjrc.solvers.kernel.lanes import TILE, read, total, write, zeros

Array = np.ndarray
LINE = 16  # floats in a cache line; a tile is one or two


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options: Any = {
        "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},
        "error_model": "numpy",
        "nogil": True,
        # Otherwise a callee has several copies that round differently, and the first to be loaded serves every caller.
        "forceinline": True,
    }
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
    """Zeros on a cache-line boundary. An odd number of lines keeps rows from sharing cache sets."""
    length = (-(-ports // (2 * LINE)) * 2 + 1) * LINE
    memory = np.zeros(count * 2 * length + LINE, np.float32)
    skip = -memory.ctypes.data // 4 % LINE
    return memory[skip : skip + count * 2 * length].reshape(count, 2, length)


@lru_cache(4)
def scratch_rows(count: int, ports: int, thread: int) -> Array:
    """`new_rows` that one thread uses again and again, for vectors that `load` overwrites."""
    return new_rows(count, ports)


def workspace(count: int, starts: Array, span: int, ports: int) -> tuple[Array, Array, Array]:
    """`count` sets of rows with one for each chain, the chains' reach, and the range of chains on each tile.

    Fresh memory costs as much as ten steps, so each thread keeps its own. `clear` it before each case.
    """
    return _workspace(count, tuple(starts.tolist()), span, ports, threading.get_ident())


@lru_cache(4)
def _workspace(count: int, starts: tuple[int, ...], span: int, ports: int, thread: int) -> tuple[Array, Array, Array]:
    reach = reach_of(np.array(starts), np.array(starts) + span)
    return new_rows(count * len(starts), ports).reshape(count, len(starts), 2, -1), reach, feeding_of(reach)


def feeding_of(reach: Array) -> Array:
    """``[tile, 2]``: the range of rows that reach each tile. The rows' reaches must rise."""
    tiles = np.arange(0, reach.max(), TILE)
    return np.stack([np.searchsorted(reach[:, side], tiles, "right") for side in (1, 0)], 1).astype(np.uint64)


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
                real = imag = more = less = zeros()  # four sums, so that no product waits for another
                while n < end:
                    x, y, u, v = read(left, j, 0, n), read(left, j, 1, n), read(right, k, 0, n), read(right, k, 1, n)
                    real, imag, more, less = real + x * u, imag + x * v, more + y * v, less + y * u
                    n += TILE
                entry = complex(total(real + more), total(imag - less))
            out[j, k] = entry
            if hermitian:
                out[k, j] = entry.conjugate()


@compiled
def single_parts(weights: Array) -> Array:
    """The transpose, with real and imaginary parts in single precision on a last axis."""
    parts = np.empty((weights.shape[1], len(weights), 2), np.float32)
    for j in range(len(parts)):
        for k in range(len(weights)):
            parts[j, k, 0], parts[j, k, 1] = weights[k, j].real, weights[k, j].imag
    return parts


@compiled
def combine(out: Array, out_reach: Array, base: Array, rows: Array, reach: Array, weights: Array) -> None:
    """out[j] = base[j] + Σ_k rows[k]·weights[k, j], within the reach of out[j]."""
    active, parts = np.empty(len(rows), np.uint64), single_parts(weights)
    for n in range(0, out.shape[2], TILE):  # a tile of every row stays in the nearest cache
        count = 0
        for row in range(len(rows)):
            active[count] = row
            count += (reach[row, 0] <= n) & (n < reach[row, 1])
        for j in range(len(out)):
            if out_reach[j, 0] <= n < out_reach[j, 1]:
                real, imag, less, more = read(base, j, 0, n), read(base, j, 1, n), zeros(), zeros()
                for place in range(uint64(count)):
                    k = active[place]
                    x, y, a, b = read(rows, k, 0, n), read(rows, k, 1, n), parts[j, k, 0], parts[j, k, 1]
                    real, imag, less, more = real + a * x, imag + a * y, less + b * y, more + b * x
                write(out, j, 0, n, real - less)
                write(out, j, 1, n, imag + more)


@compiled
def clear(space: Array, reach: Array) -> None:
    for rows in space:
        for j in range(len(reach)):
            for n in range(reach[j, 0], reach[j, 1], TILE):
                write(rows, j, 0, n, zeros())
                write(rows, j, 1, n, zeros())


@compiled
def load(vectors: Array, rows: Array) -> None:
    """Unsigned indices spare numba's wrap-around check, which would stop the loop from vectorising."""
    for k in range(len(vectors)):
        for n in range(uint64(vectors.shape[1])):
            rows[k, 0, n], rows[k, 1, n] = vectors[k, n].real, vectors[k, n].imag


@compiled
def place(f_rf: Array, reach: Array, rows: Array) -> None:
    """F_RF, transposed, to rows of modulus one."""
    scale = np.float32(np.sqrt(f_rf.shape[1]))
    for j in range(len(f_rf)):
        for n in range(uint64(reach[j, 0]), uint64(min(reach[j, 1], f_rf.shape[1]))):
            rows[j, 0, n], rows[j, 1, n] = f_rf[j, n].real * scale, f_rf[j, n].imag * scale


@compiled
def take(rows: Array, reach: Array, f_rf: Array) -> None:
    """The inverse of `place`."""
    scale = np.float32(1 / np.sqrt(f_rf.shape[1]))
    for j in range(len(f_rf)):
        for n in range(uint64(reach[j, 0]), uint64(min(reach[j, 1], f_rf.shape[1]))):
            f_rf[j, n] = complex(rows[j, 0, n] * scale, rows[j, 1, n] * scale)


def baseband_of(f_bbs: Array, subcarriers: int, ports: int) -> Array:
    """From F̃_BB behind rows of modulus one to F_BB, ``[case, subcarrier, rf, stream]``."""
    return (f_bbs * ports**0.5).astype(np.complex64).reshape(*f_bbs.shape[:2], subcarriers, -1).swapaxes(1, 2)
