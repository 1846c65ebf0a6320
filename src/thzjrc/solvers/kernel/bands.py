"""Products with F_RF that touch only its band, ``[case, rf, span]``. Chain r feeds the ports from `starts[r]` on."""

import numpy as np

from thzjrc.solvers.kernel.rows import Array, compiled


@compiled
def sent(band: Array, mix: Array, starts: Array, ports: int) -> Array:
    """(F_RF `mix`)ᵀ, ``[case, column, tx]``."""
    cases, chains, span = band.shape
    out = np.zeros((cases, mix.shape[2], ports), band.dtype)
    for case in range(cases):
        for chain in range(chains):
            shifters = band[case, chain]
            for column in range(mix.shape[2]):
                fed, weight = out[case, column, starts[chain] :], mix[case, chain, column]
                for port in range(span):
                    fed[port] += weight * shifters[port]
    return out


@compiled
def heard(band: Array, columns: Array, starts: Array) -> Array:
    """F_RFᴴ `columns`ᵀ, ``[case, rf, column]``."""
    cases, chains, span = band.shape
    out = np.empty((cases, chains, columns.shape[1]), band.dtype)
    for case in range(cases):
        for chain in range(chains):
            for column in range(columns.shape[1]):
                out[case, chain, column] = _inner(band[case, chain], columns[case, column, starts[chain] :], span)
    return out


@compiled
def gram(band: Array, starts: Array) -> Array:
    """F_RFᴴ F_RF."""
    cases, chains, span = band.shape
    out = np.zeros((cases, chains, chains), band.dtype)
    for case in range(cases):
        for first in range(chains):
            for second in range(first, chains):
                shift = starts[second] - starts[first]
                if shift < span:
                    product = _inner(band[case, first, shift:], band[case, second], span - shift)
                    out[case, second, first], out[case, first, second] = np.conj(product), product
    return out


@compiled
def pulled(weights: Array, columns: Array, starts: Array, span: int) -> Array:
    """The band of `weights` ``[case, rf, column]`` times `columns` ``[case, column, tx]``."""
    cases, chains, count = weights.shape
    out = np.zeros((cases, chains, span), weights.dtype)
    for case in range(cases):
        for chain in range(chains):
            shifters = out[case, chain]
            for column in range(count):
                values, weight = columns[case, column, starts[chain] :], weights[case, chain, column]
                for port in range(span):
                    shifters[port] += weight * values[port]
    return out


@compiled
def onto_circle(pull: Array, band: Array, previous: Array, momentum: np.float32) -> Array:
    """Turn the flat `pull` into the next band, with momentum. Returns one over each size before the projection."""
    shrink = np.empty(len(pull), np.float32)
    for at in range(len(pull)):
        step = band[at] - previous[at]
        real = band[at].real + pull[at].real + momentum * step.real + np.float32(1e-12)
        imag = band[at].imag + pull[at].imag + momentum * step.imag
        shrink[at] = np.float32(1) / np.sqrt(real * real + imag * imag)
        pull[at] = complex(real * shrink[at], imag * shrink[at])
    return shrink


@compiled
def off_circle(gradient: Array, unit: Array, shrink: Array, band: Array, previous: Array) -> tuple[Array, float]:
    """The gradient before `onto_circle`'s projection, and that of its momentum."""
    out, for_momentum = np.empty_like(gradient), np.float32(0)
    for at in range(len(out)):
        across = (unit[at].real * gradient[at].imag - unit[at].imag * gradient[at].real) * shrink[at]
        real, imag, step = -across * unit[at].imag, across * unit[at].real, band[at] - previous[at]
        out[at] = complex(real, imag)
        for_momentum += real * step.real + imag * step.imag
    return out, float(for_momentum)


@compiled
def _inner(left: Array, right: Array, count: int) -> complex:
    real, imag = np.float32(0), np.float32(0)
    for at in range(count):
        real += left[at].real * right[at].real + left[at].imag * right[at].imag
        imag += left[at].real * right[at].imag - left[at].imag * right[at].real
    return complex(real, imag)
