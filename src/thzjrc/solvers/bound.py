"""What no design can pass, hybrid or fully digital."""

import numpy as np
import scipy
import torch
from jaxtyping import Complex, Float
from numpy.typing import NDArray
from torch import Tensor

from thzjrc.errors import require
from thzjrc.solvers.problem import Problem


def gain_limit(steering: Complex[Tensor, "batch subcarrier tx target"]) -> Float[Tensor, "batch"]:
    """An upper bound on the weakest target's linear gain; N_T/K for well-separated targets.

    The weakest gain is at most the mean gain, which is at most N_T·λ_max(AᴴA)/K.
    """
    ports, targets = steering.shape[-2:]
    return ports * torch.linalg.eigvalsh(steering.mH @ steering)[..., -1].mean(-1) / targets


def water_filling_rate(mode_gains: Float[np.ndarray, "mode"], power: float) -> float:
    """max Σ log2(1 + g_i·p_i) over Σ p_i = power.

    Examples:
        >>> water_filling_rate(np.array([1.0, 0.1]), 3)  # the weak mode stays dry
        2.0
    """
    gains = np.sort(mode_gains[mode_gains > 0])[::-1]
    for count in range(len(gains), 0, -1):
        level = (power + np.sum(1 / gains[:count])) / count
        if level * gains[count - 1] >= 1:
            return float(np.sum(np.log2(level * gains[:count])))
    return 0.0


def rate_bound(problem: Problem, min_gain_db: float) -> Float[Tensor, "batch"]:
    """An upper bound on the rate of any N_S-stream precoder with this gain on every target.

    For ν ≥ 0 the power and gain constraints imply tr((I − Σ ν_k a_k a_kᴴ) FFᴴ) ≤ N_S (1 − Σ ν_k · gain/N_T).
    Water-filling solves that one constraint exactly, so every ν gives a bound; the search only tightens it.
    """
    require(problem.system.subcarriers == 1, "The rate bound is for one subcarrier. Give system.subcarriers=1.")
    require(not problem.system.users, "The rate bound is for one receiver. For several users, compare with wmmse.")
    streams, share = problem.system.streams, 10 ** (min_gain_db / 10) / problem.system.tx_ports
    channels, vectors = (part[:, 0].to(torch.complex128) for part in (problem.channel, problem.steering))
    bases = torch.linalg.qr(torch.cat([channels.mH, vectors], -1)).Q
    scale = 10 ** (problem.snr_db / 10) / streams

    def bound(logits: NDArray[np.float64], channel: NDArray[np.complex128], steering: NDArray[np.complex128]) -> float:
        # Scaled so that the weighting matrix stays positive definite for any logits.
        weights = np.exp(np.clip(logits, -30, 20))
        pull = (steering * weights) @ steering.conj().T
        shrink = 1 / (1 + np.linalg.eigvalsh(pull)[-1])
        whitened = channel @ np.linalg.solve(np.eye(len(pull)) - shrink * pull, channel.conj().T)
        modes = np.linalg.eigvalsh(whitened)[-streams:]
        return water_filling_rate(scale * modes, streams * (1 - shrink * weights.sum() * share))

    cases = zip((channels @ bases).numpy(), (bases.mH @ vectors).numpy(), strict=True)
    start = np.ones(vectors.shape[-1])
    return torch.tensor(
        [scipy.optimize.minimize(bound, start, case, "Powell", options={"ftol": 1e-6}).fun for case in cases]
    )
