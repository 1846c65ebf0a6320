"""Steps of given sizes, in the compiled kernels. Trained networks run here whenever a CPU needs no gradient."""

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.solvers.ascent import crowding
from thzjrc.solvers.mmo import as_rows
from thzjrc.solvers.problem import Design, Problem
from thzjrc.solvers.start import wiring_of


def alternated(
    problem: Problem,
    comm: Complex[Tensor, "batch subcarrier tx stream"],
    turns: Float[np.ndarray, "layer step 2"],
    relaxations: Float[np.ndarray, "layer"],
    previous: Complex[np.ndarray, "batch rf tx"] | None = None,
) -> Design:
    """From the matched start, each layer takes `Iterate.turn`s, aligns P and refits F_BB. It ends at full power.

    `previous` is filled with F_RF as it was one step before the end.
    """
    from thzjrc.solvers.kernel import solve_batch  # numba takes a second to import

    system, turns = problem.system, turns * (1 / crowding(problem.system), 1)
    start = np.zeros((0, 0), np.complex64)
    budget = len(turns), 0, 0.0, False, True
    f_rf, f_bb = solve_batch(
        as_rows(comm),
        as_rows(problem.radar),
        float(problem.eta),
        *wiring_of(system),
        start,
        *budget,
        turns,
        relaxations.astype(float),
        previous,
    )[:2]
    return Design(torch.from_numpy(f_rf.mT), torch.from_numpy(f_bb))


def climbed(
    problem: Problem,
    rows: Complex[Tensor, "batch subcarrier row tx"],
    start: Design,
    previous: Complex[np.ndarray, "batch rf tx"],
    floor_db: Float[Tensor, "batch"],
    schedule: Float[np.ndarray, "layer 6"],
    first_price: float,
) -> Design:
    """An `ascend` for each row of `schedule`, which is its `StepSizes` and how far over the floor it aims."""
    from thzjrc.solvers.kernel import climb_batch

    system = problem.system
    f_rf, f_bb = climb_batch(
        as_rows(rows.mH),
        as_rows(problem.steering),
        *wiring_of(system)[:2],
        as_rows(start.f_rf),
        start.f_bb.contiguous().numpy(),
        floor_db.double().numpy(),
        np.ones(system.users or 0),
        system.streams / 10 ** (problem.snr_db / 10),
        0,
        schedule.astype(float),
        0.0,
        np.full(problem.targets.shape[:2], first_price),
        previous,
    )[:2]
    return Design(torch.from_numpy(f_rf.mT), torch.from_numpy(f_bb))
