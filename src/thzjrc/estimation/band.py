"""The subcarriers that pilots were heard on, and what a path's delay and the array's squint do across them."""

import math

import numpy as np
from jaxtyping import Complex, Float, Int

DELAYS_PER_TONE = 4


class Band:
    """A response changes slowly with the frequency, so it is worked out at a few `nodes` and interpolated.

    A delay is counted in turns of phase from one tone of the comb to the next.

    Args:
        ratios: each tone's frequency over the carrier.
        tones: their places on the band's grid of subcarriers.
        reach: the most phase, in radians, that a wave can have at a port against the array's centre.
    """

    def __init__(self, ratios: Float[np.ndarray, "tone"], tones: Int[np.ndarray, "tone"], reach: float) -> None:
        self.size = len(ratios)
        self.comb = int(np.gcd.reduce(tones - tones.min())) or 1
        steps = (tones - tones.min()) // self.comb
        self.places = (2j * np.pi * (steps - steps.mean())).astype(np.complex64)
        count = DELAYS_PER_TONE * int(steps.max()) + 1
        self.delays = (np.arange(count) / count).astype(np.float32)
        self._undone = np.exp(-self.delays[:, None] * self.places)

        middle, half = (ratios.max() + ratios.min()) / 2, (ratios.max() - ratios.min()) / 2
        nodes = 3 + math.ceil(min(reach * half, self.size) if half else 0)
        self.nodes, self.interpolation = ratios, np.eye(self.size, dtype=np.float32)
        if nodes < self.size and half:
            points, basis = np.polynomial.chebyshev.chebpts1(nodes), np.polynomial.chebyshev.chebvander
            self.nodes = middle + half * points
            weights = basis((ratios - middle) / half, nodes - 1) @ np.linalg.inv(basis(points, nodes - 1))
            self.interpolation = weights.astype(np.float32)

    def spread(
        self, responses: Complex[np.ndarray, "batch at_nodes column"], delays: Float[np.ndarray, "batch"]
    ) -> Complex[np.ndarray, "batch output column"]:
        """From the nodes to the tones, for paths with these delays."""
        if self.size == 1:
            return responses
        weights = np.exp(delays[:, None] * self.places)[..., None] * self.interpolation
        return (weights @ responses.reshape(len(delays), len(self.nodes), -1)).reshape(
            len(delays), -1, responses.shape[2]
        )

    def loudest(
        self, outputs: Complex[np.ndarray, "batch output"], count: int
    ) -> tuple[Float[np.ndarray, "batch delay"], Complex[np.ndarray, "batch delay at_nodes"]]:
        """The delays at which the chains together hear the most, and the adjoint of `spread` for each."""
        by_tone = outputs.reshape(len(outputs), self.size, -1)
        heard = np.square(np.abs(self._undone @ by_tone)).sum(-1)
        is_peak = (heard >= np.roll(heard, 1, 1)) & (heard >= np.roll(heard, -1, 1))
        picks = np.argsort(-heard * (1 + 1e6 * is_peak), 1)[:, :count]
        gathered = (self._undone[picks][:, :, None] * self.interpolation.T) @ by_tone[:, None]
        return self.delays[picks], gathered.reshape(*picks.shape, -1)
