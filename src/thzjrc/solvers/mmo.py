"""MMO-AltMin: Algorithm 1 of the paper."""

from dataclasses import dataclass
from functools import cache
from typing import Annotated, Literal

import numpy as np
import torch
from jaxtyping import Complex
from pydantic import Field
from torch import Tensor

from thzjrc.errors import UserError, first_line, require
from thzjrc.physics import System, connection_mask
from thzjrc.physics.wiring import analog_precoder
from thzjrc.schema import Bounded, Fraction, Seed
from thzjrc.solvers.altmin import Alternation, alternate, conjugate_gradient
from thzjrc.solvers.problem import Design, Problem, Progress
from thzjrc.solvers.start import random_band, wiring_of

NO_MPS = "Apple's GPU (mps) lacks the float64 and the complex linear algebra that thzjrc needs."
Iterations = Annotated[int, Field(ge=1, le=10_000)]


@dataclass(frozen=True)
class MMOAltMin(Bounded):
    """Minimise J by turns over P, F_BB and F_RF, as in the paper's Algorithm 1. The defaults iterate to convergence.

    Examples:
        >>> from thzjrc.physics import System
        >>> system = System(tx=(4, 1), rf_chains=1, streams=1, structure="full")
        >>> problem = Problem(system, torch.ones(1, 4), eta=1, snr_db=0)
        >>> round(problem.rate(MMOAltMin()(problem).precoder).item(), 3)  # log2(1 + 4)
        2.322

    Attributes:
        outer: most rounds of the alternation.
        inner: most conjugate-gradient steps on F_RF in one round.
        tolerance: stop once a round lowers J by less than this share.
        start: `matched` is a fixed function of F_CR; `random` is the paper's, drawn from `seed`.
        scale_in_loop: scale F_BB to full power in every round, as printed. That breaks the descent.
        device: null runs the numba kernel; a torch device runs the batched plain version there.
    """

    _group = "solver"
    outer: Iterations = 500
    inner: Iterations = 4
    tolerance: Fraction = 1e-4
    start: Literal["matched", "random"] = "matched"
    seed: Seed = 0
    scale_in_loop: bool = False
    device: str | None = None

    def __call__(self, problem: Problem) -> Design:
        if self.device is None and problem.system.phase_bits is None:
            return self._in_numba(problem, full_power=True)
        return self.solve(problem).on_hardware(problem.system)

    def solve(self, problem: Problem) -> Design:
        """The design before its phases are rounded and its power is scaled."""
        return self._in_numba(problem) if self.device is None else self._in_torch(problem, self.device)

    def _start(self, system: System) -> Tensor | None:
        return random_band(system, self.seed) if self.start == "random" else None

    def _in_torch(self, problem: Problem, device: str) -> Design:
        check_device(device)
        mask = connection_mask(problem.system).to(device)
        return alternate(
            problem,
            lambda analog, f_bb, goal: conjugate_gradient(analog, f_bb, goal, mask, self.inner),
            Alternation(self.outer, self.tolerance, self.scale_in_loop, device),
            self._start(problem.system),
        )

    def _in_numba(self, problem: Problem, full_power: bool = False) -> Design:
        from thzjrc.solvers.kernel import solve_batch  # numba takes a second to import

        system, start = problem.system, self._start(problem.system)
        f_rf, f_bb, costs, iterations, converged = map(
            torch.from_numpy,
            solve_batch(
                as_rows(problem.comm),
                as_rows(problem.radar),
                float(problem.eta),
                *wiring_of(system),
                np.zeros((0, 0), np.complex64) if start is None else as_rows(analog_precoder(start.angle(), system)),
                self.outer,
                self.inner,
                float(self.tolerance),
                self.scale_in_loop,
                full_power,
            ),
        )
        return Design(f_rf.mT, f_bb, Progress(iterations, converged, costs)).to(problem.channel.device)


@cache
def check_device(device: str) -> None:
    require(not device.startswith("mps"), f"{NO_MPS} Use device=cpu.")
    try:
        torch.zeros(1, device=device).cpu()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise UserError(f"device={device} cannot be used here ({first_line(error)[:80]}). Try device=cpu.") from error


def solver_itself(solver: MMOAltMin) -> MMOAltMin:
    """The target of ``conf/method/mmo.yaml``."""
    return solver


def as_rows(columns: Complex[Tensor, "*batch tx column"]) -> Complex[np.ndarray, "*batch column tx"]:
    """As the kernels take vectors."""
    return np.ascontiguousarray(columns.numpy(force=True).mT)
