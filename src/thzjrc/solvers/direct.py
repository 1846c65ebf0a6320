"""The best rate under a floor on every target's gain, on the same hardware."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from thzjrc.physics import comm_precoder
from thzjrc.physics.linalg import identity_like, inverse, polar_factor
from thzjrc.schema import Fraction
from thzjrc.solvers.ascent import Iterate, StepSizes, ascend
from thzjrc.solvers.constants import CHECK_EVERY, MARGIN_DB, RIDGE, ROUNDING_MARGIN_DB
from thzjrc.solvers.floor import Best, UnderFloor, user_weights
from thzjrc.solvers.mmo import Iterations, MMOAltMin, as_rows, check_device
from thzjrc.solvers.problem import Design, Problem, Progress

SAMPLED = 8  # subcarriers of a wide band, on which F_RF climbs
BASEBAND_STEPS = 96
OWN_MODES = 0.3  # how much of its own best F_BB each subcarrier adds to its start


@dataclass(frozen=True)
class Direct(UnderFloor):
    """Climb from MMO-AltMin's design and keep the best iterate that meets the floor.

    Examples:
        >>> from thzjrc.physics import System
        >>> problem = Problem(System(tx=(8, 1), rf_chains=2, streams=1), torch.ones(1, 8), targets=[[40, 90]])
        >>> round(problem.gain_db(Direct(min_gain_db=5)(problem).precoder).item(), 1)
        5.0

    Attributes:
        min_gain_db: the floor. By default it is the gain that `solver` reaches on the same input, so the result
            is never worse than the solver's on either count. With more targets than streams, see `derived_floor_db`.
        steps: the most that one climb takes.
        solver: gives the start. Its `device` also decides between the compiled climb and the plain one.
        tolerance: the compiled climb stops on the floor once a step moves the rate by less, in bit/s/Hz.
        starts: climbs to make. All but the first begin at random phases.
        weights: of each user's rate in the sum.
    """

    steps: Iterations = 240
    solver: MMOAltMin = MMOAltMin()
    tolerance: Fraction = 2e-4
    starts: Iterations = 1
    weights: tuple[float, ...] | None = None

    def search(self, problem: Problem) -> Design:
        if self.solver.device:
            check_device(self.solver.device)
        design = self._search(problem.to(self.solver.device or "cpu"))  # a copy, as autograd refuses what that caches
        return Design(design.f_rf.clone(), design.f_bb.clone(), design.progress).to(problem.channel.device)

    @torch.inference_mode()
    def _search(self, problem: Problem) -> Design:
        system = problem.system
        if system.subcarriers >= 2 * SAMPLED and not (system.users or self.solver.device or self.starts > 1):
            design = self._across_band(problem)
            if self.min_gain_db is None or not (problem.gain_db(design.precoder) < self.min_gain_db).any():
                return design
        start = self.solver(problem)
        best = Best(problem, start, self.min_gain_db, user_weights(problem, self.weights))
        climb = self._in_numba if self.solver.device is None else self._in_torch
        progress = climb(problem, start, best)
        for seed in range(1, self.starts):
            climb(problem, replace(self.solver, start="random", seed=self.solver.seed + seed)(problem), best)
        return replace(best.design, progress=progress)

    def _in_torch(self, problem: Problem, start: Design, best: Best) -> Progress:
        system, rounded = problem.system, problem.system.phase_bits is not None
        iterate, prices = Iterate.of(system, start), best.floor.new_zeros(problem.targets.shape[:2])
        aim, rates = best.floor + MARGIN_DB, [problem.rate(start.precoder)]
        for step, sizes in enumerate(_schedule(self.steps).tolist()):
            case = problem.leading_rows, problem.steering, aim, problem.snr_db
            iterate, prices = ascend(iterate, prices, *case, StepSizes(*sizes), best.weights)
            rates.append(problem.rate(iterate.precoder))
            if not rounded:
                best.offer(iterate.design)
            elif step % CHECK_EVERY == CHECK_EVERY - 1:  # aim higher by what the rounding loses
                loss = problem.gain_db(iterate.precoder) - best.offer(iterate.design.on_hardware(system))
                aim = (3 * aim + best.floor + ROUNDING_MARGIN_DB + loss) / 4
        steps = torch.full((len(problem),), self.steps)
        return Progress(steps, steps < 0, -torch.stack(rates, -1).cpu())

    def _in_numba(self, problem: Problem, start: Design, best: Best) -> Progress:
        prices = np.zeros(problem.targets.shape[:2])
        design = self._climbed(problem, start, best.floor, prices, _schedule(self.steps), best.weights)
        best.offer(design)  # the kernel knows only the leading rows, so the whole channel has the last word
        assert design.progress
        return design.progress

    def _across_band(self, problem: Problem) -> Design:
        """One F_RF serves the band, and a few subcarriers settle it. Only F_BB then climbs on them all."""
        count = problem.system.subcarriers
        sample = problem.on_subcarriers(((np.arange(SAMPLED) + 0.5) * count / SAMPLED).astype(int).tolist())
        solved = self.solver(problem) if self.min_gain_db is None else None
        best = solved and Best(problem, solved, None)
        floor = best.floor if best else torch.full((len(problem),), self.min_gain_db)  # type: ignore[arg-type]
        prices = np.zeros(problem.targets.shape[:2])
        rough = replace(self, tolerance=2 * self.tolerance)._climbed(
            sample, self.solver(sample), floor, prices, _schedule(self.steps)
        )
        nearest = rough.f_bb[:, np.arange(count) * SAMPLED // count]
        # A mode may have faded on the nearest of the few, and a stream that starts without power hardly grows.
        gram = (rough.f_rf.mH @ rough.f_rf)[:, None]
        whitener = inverse(torch.linalg.cholesky_ex(gram + RIDGE * identity_like(gram)).L).mH
        modes = whitener @ comm_precoder(problem.few_rows @ (rough.f_rf[:, None] @ whitener), problem.system.streams)
        modes = modes @ polar_factor(modes.mH @ gram @ nearest)
        spread = Design(rough.f_rf, nearest + OWN_MODES * modes)
        design = self._climbed(problem, spread, floor, prices, _schedule(BASEBAND_STEPS), turns=False)
        if best:
            best.offer(design)
        return replace(best.design if best else design, progress=rough.progress)

    def _climbed(
        self,
        problem: Problem,
        start: Design,
        floor_db: Tensor,
        prices: np.ndarray,
        schedule: np.ndarray,
        weights: Tensor | None = None,
        turns: bool = True,
    ) -> Design:
        from thzjrc.solvers.kernel import climb_batch  # numba takes a second to import

        system = problem.system
        results = climb_batch(
            as_rows((problem.leading_rows if turns else problem.few_rows).mH),
            as_rows(problem.steering),
            np.array(system.chain_starts),
            system.chain_span,
            as_rows(start.f_rf),
            _array(start.f_bb),
            _array(floor_db).astype(float),
            np.ones(system.users or 0) if weights is None else _array(weights).astype(float),
            system.streams / 10 ** (problem.snr_db / 10),
            (system.phase_bits or 0) * turns,
            schedule,
            float(self.tolerance),
            prices,
            turns=turns,
        )
        f_rf, f_bb, rates, converged = map(torch.from_numpy, results)
        return Design(
            f_rf.mT.to(start.f_rf), f_bb.to(start.f_bb), Progress(rates.isfinite().sum(-1) - 1, converged, -rates)
        )


@cache
def _schedule(steps: int) -> np.ndarray:
    """`StepSizes` for each step. They shrink over the last third, which ends any oscillation."""
    sizes = np.tile(np.array(StepSizes(), float), (steps, 1))
    calmed = [StepSizes._fields.index(name) for name in ("goal", "momentum", "integral")]
    sizes[:, calmed] *= np.minimum(1.0, 0.1 + 2.5 * (1 - np.arange(steps) / steps))[:, None]
    return sizes


def _array(values: Tensor) -> np.ndarray:
    return values.cpu().contiguous().numpy()
