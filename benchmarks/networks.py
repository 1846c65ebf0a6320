"""Time from a dense H to F_RF and F_BB, one case on one thread: python benchmarks/networks.py CHECKPOINT..."""

import statistics
import sys

from peer import pymanopt_design

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.evaluation.entries import seconds_per_design
from thzjrc.models import load_network
from thzjrc.solvers import Direct, MMOAltMin

CASES = 5

if __name__ == "__main__":
    for checkpoint in sys.argv[1:]:
        network = load_network(checkpoint)
        methods = {
            "network": network.design,
            "pymanopt, 10 × 20": pymanopt_design,
            "kernel, converged": MMOAltMin(),
            "direct": Direct(),
        }
        cases = [
            Scenario(network.system).problem(Purpose.EVALUATION, range(k, k + 1), dense=True) for k in range(CASES)
        ]
        times = [[seconds_per_design(method, case) for method in methods.values()] for case in cases]
        medians = [statistics.median(column) for column in zip(*times, strict=True)]
        print(f"\n{checkpoint} ({network.system.structure})")
        for name, seconds in zip(methods, medians, strict=True):
            print(f"  {name:20} {1e3 * seconds:8.1f} ms {seconds / medians[0]:7.2f} × the network's")
