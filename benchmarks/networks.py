"""A network against the fastest budget of each solver that matches it: python benchmarks/networks.py CHECKPOINT...

All are timed in this one run, one case at a time on one thread, with F_C given.
"""

import sys

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.effort import Effort
from thzjrc.models import load_network
from thzjrc.solvers import MMOAltMin
from thzjrc.tasks.channel import speed

CASES = 64
PASSES = 15

if __name__ == "__main__":
    for checkpoint in sys.argv[1:]:
        network = load_network(checkpoint)
        problem = Scenario(network.system).problem(Purpose.EVALUATION, range(CASES))
        own = {"trained": network.design, "untrained": network.untrained().design, "converged solver": MMOAltMin()}
        points, curves = speed.measured(own, MMOAltMin(), problem, Effort(timing_passes=PASSES))
        print(f"\n{checkpoint} ({network.system.structure})")
        for name, point in points.items():
            print(
                f"  {name:18} {point.ms:6.3f} ms  J {point.cost:.4f}  rate {point.rate:.2f}  gain {point.gain_db:.2f}"
            )
        for name in ("trained", "untrained"):
            print(" ", speed.verdict(f"the {name} network", points[name], curves))
