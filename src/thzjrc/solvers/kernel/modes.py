"""The twin of `physics.modes.channel_modes` for a channel of few paths. It reads H twice, and nothing else is large.

Here the range finder mixes the rows of H with real weights, which works on H as it lies in memory.
"""

from functools import cache

import numpy as np
from numpy import uint64

from thzjrc.physics.modes import MISSED_SHARE, RANK_TOLERANCE, SPARE_ROWS, chirp
from thzjrc.solvers.kernel.lanes import TILE, read, total, write, zeros
from thzjrc.solvers.kernel.rows import Array, announced, compiled
from thzjrc.solvers.kernel.small import adjoint, product

BAND = 32  # rows that are read side by side, few enough for the prefetcher to follow


@announced("the range finder")
def modes_batch(channels: Array, count: int, extra: int) -> tuple[Array, Array] | None:
    """Values ``[case, mode]`` and vectors ``[case, mode, tx]``, or None if any channel is rich or noisy."""
    cases, rows, ports = channels.shape
    values, vectors = np.zeros((cases, count + extra), np.float32), np.zeros((cases, count + extra, ports), "c8")
    floats = channels.view(np.float32)[:, :, None]
    if spare := -2 * ports % TILE:
        floats = np.pad(floats, [(0, 0)] * 3 + [(0, spare)])
    mixing, turn = _mixing(count + SPARE_ROWS, rows), chirp(ports).numpy()[:, 0].astype(np.complex64)
    for case in range(cases):
        basis = np.empty((mixing[0].size, *floats.shape[2:]), np.float32)
        if not (rank := _find_range(floats[case], mixing, count, basis)):
            return None
        _unmix(_project(floats[case], basis[:rank]), basis[:rank, 0].view("c8"), turn, values[case], vectors[case])
    return values, vectors


@cache
def _mixing(count: int, rows: int) -> Array:
    """``[row, group, 4]``: the weights of `count` mixtures, or up to three more."""
    weights = np.random.default_rng(0).standard_normal((-(-count // 4), 4, rows), np.float32)
    return np.ascontiguousarray(weights.transpose(2, 0, 1))


@compiled
def _mix(channel: Array, mixing: Array, out: Array) -> None:
    """out = mixing · channel, four rows at a time. Tiles are copied first: H's rows share one set of the cache."""
    band = np.empty((BAND, 1, TILE), np.float32)
    for first in range(0, len(channel), BAND):
        start, rows = uint64(first), uint64(min(BAND, len(channel) - first))
        for n in range(0, channel.shape[2], TILE):
            for row in range(rows):
                write(band, row, 0, 0, read(channel, start + row, 0, n))
            for k in range(0, len(out), 4):
                a = b = c = d = zeros()
                if first:
                    a, b = read(out, k, 0, n), read(out, k + 1, 0, n)
                    c, d = read(out, k + 2, 0, n), read(out, k + 3, 0, n)
                for row in range(rows):
                    tile, weights = read(band, row, 0, 0), mixing[start + row, k // 4]
                    a, b = a + weights[0] * tile, b + weights[1] * tile
                    c, d = c + weights[2] * tile, d + weights[3] * tile
                write(out, k, 0, n, a)
                write(out, k + 1, 0, n, b)
                write(out, k + 2, 0, n, c)
                write(out, k + 3, 0, n, d)


@compiled
def _find_range(channel: Array, mixing: Array, count: int, basis: Array) -> int:
    """Fill `basis` with orthonormal rows until two more mixtures add nothing. Returns how many, or 0 if none do."""
    _mix(channel, mixing, basis)
    vectors, rank, idle, news = basis.reshape(len(basis), -1).view(np.complex64), 0, 0, np.zeros(len(basis))
    for k in range(len(basis)):
        for _ in range(2):  # once leaves too much rounding
            for j in range(rank):
                _subtract(vectors[k], np.vdot(vectors[j], vectors[k]), vectors[j])
        new = np.sqrt(np.vdot(vectors[k], vectors[k]).real)
        if not (1e-10 < (news[0] if rank else new) < 1e15):  # single precision cannot square it
            return 0
        if rank and new < max(MISSED_SHARE * news[count - 1], 3 * RANK_TOLERANCE * news[0]):
            idle += 1
            if idle == 2:
                return rank
        else:
            news[rank], idle = new, 0
            for n in range(0, basis.shape[2], TILE):
                write(basis, rank, 0, n, (1 / new) * read(basis, k, 0, n))
            rank += 1
    return 0


@compiled
def _subtract(vector: Array, weight: np.complex64, other: Array) -> None:
    for n in range(np.uint64(len(vector))):
        vector[n] -= weight * other[n]


@compiled
def _project(channel: Array, basis: Array) -> Array:
    """H Qᴴ. The imaginary part of h·q* is the real product of h with j·q."""
    turned, out = np.empty_like(basis), np.empty((len(channel), len(basis)), np.complex128)
    for k in range(len(basis)):
        for n in range(0, basis.shape[2], 2):
            turned[k, 0, n], turned[k, 0, n + 1] = -basis[k, 0, n + 1], basis[k, 0, n]
    for row in range(len(channel)):
        for k in range(len(basis)):
            real = imag = zeros()
            for n in range(0, basis.shape[2], TILE):
                entries = read(channel, row, 0, n)
                real, imag = real + entries * read(basis, k, 0, n), imag + entries * read(turned, k, 0, n)
            out[row, k] = complex(total(real), total(imag))
    return out


@compiled
def _unmix(seen: Array, basis: Array, turn: Array, values: Array, vectors: Array) -> None:
    """The modes of H = `seen` · `basis`, each at a fixed phase against `turn`."""
    rank, ports = len(basis), np.uint64(len(turn))
    powers, left = np.linalg.eigh(product(adjoint(seen, np.int64(0), rank), seen))
    along = np.zeros(rank, np.complex128)
    for k in range(rank):
        entry = np.complex64(0)
        for n in range(ports):
            entry += basis[k, n] * turn[n]
        along[k] = entry
    for mode in range(min(rank, len(values))):
        column, phase = rank - 1 - mode, 1e-300 + 0j
        if powers[column] > RANK_TOLERANCE**2 * powers[-1]:
            values[mode] = np.sqrt(powers[column])
            for k in range(rank):
                phase += left[k, column].conjugate() * along[k]
            for k in range(rank):
                weight = np.complex64(left[k, column] * phase / abs(phase))
                for n in range(ports):
                    vectors[mode, n] += weight * basis[k, n].conjugate()
