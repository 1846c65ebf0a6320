"""The one score of a beamformer, which is also its loss."""

from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.solvers.mmo import MMOAltMin
from thzjrc.solvers.problem import Problem

RATE_PER_MISSING_DB = 6.0  # in bit/s/Hz: several times what giving up a dB can win


def beam_score(
    problem: Problem, precoder: Complex[Tensor, "batch subcarrier tx stream"], min_gain_db: float | None = None
) -> Float[Tensor, "batch"]:
    """The rate in bit/s/Hz, less 6 for each dB by which the weakest target misses `min_gain_db`. It has gradients.

    Without `min_gain_db`, each case is owed the gain that MMO-AltMin reaches on it.

    Examples:
        >>> import torch
        >>> from thzjrc.physics import System
        >>> problem = Problem(System(tx=(1, 1), rf_chains=1, streams=1), [[1.0]], [[0, 90]], snr_db=0)
        >>> beam_score(problem, torch.ones(1, 1, 1, 1) + 0j, min_gain_db=2).item()  # 1 bit/s/Hz, at 0 dB
        -11.0
    """
    rate = problem.rate(precoder)
    if not problem.targets.shape[1]:
        return rate
    floor_db = solver_gain_db(problem) if min_gain_db is None else min_gain_db
    return rate - RATE_PER_MISSING_DB * (floor_db - problem.gain_db(precoder)).relu()


def solver_gain_db(problem: Problem) -> Float[Tensor, "batch"]:
    """The weakest target's gain under the converged MMO-AltMin."""
    return problem.once("solver_gain_db", lambda: problem.gain_db(MMOAltMin()(problem).precoder))
