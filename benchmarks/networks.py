"""A network against the fastest budget of each solver that matches it: python benchmarks/networks.py CHECKPOINT...

All are timed in this one run, on one thread, with F_C given: one case at a time, and then DeepBF in whole batches.
"""

import sys
from dataclasses import replace
from timeit import repeat

import torch

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.effort import Effort
from thzjrc.models import DeepBF, load_network
from thzjrc.parallel import one_thread
from thzjrc.solvers import MMOAltMin
from thzjrc.tasks.reports import speed

CASES = 64
PASSES = 15


def one_by_one(network, problem):
    own = {"trained": network.design, "untrained": network.untrained().design, "converged solver": MMOAltMin()}
    effort = Effort(timing_passes=PASSES) if network.system.subcarriers == 1 else Effort(climbs=(), timed_cases=2)
    points, curves = speed.measured(own, MMOAltMin(), problem, effort)
    for name, point in points.items():
        print(f"  {name:18} {point.ms:6.3f} ms  J {point.cost:.4f}  rate {point.rate:.2f}  gain {point.gain_db:.2f}")
    for name in ("trained", "untrained"):
        print(" ", speed.verdict(f"the {name} network", points[name], curves))


def in_batches(network, problem):
    """Each side runs in its kernel and in batched torch, and its faster way counts."""
    cost = problem.cost(network.design(problem).precoder).mean()

    def least_rounds(inner):
        budgets = (MMOAltMin(outer, inner, tolerance=0) for outer in range(1, 60))
        return next((each for each in budgets if problem.cost(each(problem).precoder).mean() <= cost), None)

    solvers = list(filter(None, map(least_rounds, (1, 2, 3, 4))))
    ways = {
        "network, kernel": [network.design],
        "network, torch": [torch.no_grad()(network.projected)],
        "solver, kernel": solvers,
        "solver, torch": [replace(each, device="cpu") for each in solvers],
        "converged solver": [MMOAltMin()],
    }
    ms = dict.fromkeys(ways, float("inf"))
    with one_thread():
        for _ in range(3):
            for name, methods in ways.items():
                seconds = [min(repeat(lambda each=each: each(problem), number=1, repeat=2)) for each in methods]
                ms[name] = min(ms[name], 1e3 * min(seconds, default=float("inf")) / len(problem))
    print(f"  In batches of {len(problem)}, ms a case:", "; ".join(f"{name} {each:.3f}" for name, each in ms.items()))
    ours, theirs = (min(ms[f"{side}, kernel"], ms[f"{side}, torch"]) for side in ("network", "solver"))
    print(f"  The solver needs {theirs / ours:.2g} times as long for the same J.")
    print(f"  It needs {ms['converged solver'] / ours:.2g} times as long to converge.")


if __name__ == "__main__":
    for checkpoint in sys.argv[1:]:
        network = load_network(checkpoint)
        system = network.system
        problem = Scenario(system).problem(Purpose.EVALUATION, range(CASES if system.subcarriers == 1 else 8))
        print(f"\n{checkpoint} ({system.structure}, {system.subcarriers} subcarrier(s))")
        one_by_one(network, problem)
        if isinstance(network, DeepBF):
            in_batches(network, problem)
