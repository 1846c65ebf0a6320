"""The direct solver at 64 subcarriers, on one core: python benchmarks/wideband_solver.py [FOLDER]

With a folder that holds another release's package, it runs that too, and prints the ratios.
"""

import json
import os
import subprocess
import sys
import time

import torch

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.physics import Propagation, System
from thzjrc.physics.sites import RandomSites
from thzjrc.solvers import Direct

CASES = 48
FLOOR_DB = 17.5
SCENARIOS = {
    "the paper's channels": Scenario(System(subcarriers=64)),
    "random sites": Scenario(System(subcarriers=64, plane="yz", subarray=(1, 1)), Propagation(sites=RandomSites())),
}


def measured(scenario):
    """The mean time, the mean rate and the least gain."""
    rows = []
    for case in range(-1, CASES):  # the first one compiles
        problem = scenario.problem(Purpose.EVALUATION, range(case + 1, case + 2))
        start = time.perf_counter()
        design = Direct(FLOOR_DB).search(problem)
        seconds = time.perf_counter() - start
        rows.append([1e3 * seconds, float(problem.rate(design.precoder)), float(problem.gain_db(design.precoder))])
    ms, rate, gain_db = torch.tensor(rows[1:]).T
    return float(ms.mean()), float(rate.mean()), float(gain_db.min())


if __name__ == "__main__":
    torch.set_num_threads(1)
    ours = {name: measured(scenario) for name, scenario in SCENARIOS.items()}
    if not sys.argv[1:]:
        sys.exit(print(json.dumps(ours)))
    peer = subprocess.check_output([sys.executable, __file__], env=os.environ | {"PYTHONPATH": sys.argv[1]})
    for name, (ms, rate, _) in json.loads(peer).items():
        own_ms, own_rate, gain_db = ours[name]
        print(f"{name}: {ms / own_ms:.1f} times as fast, {own_rate - rate:+.3f} bit/s/Hz, at least {gain_db:.2f} dB")
