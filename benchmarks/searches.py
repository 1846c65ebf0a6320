"""What longer climbs and more starts add on the partially connected array: python benchmarks/searches.py"""

import time

import torch

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.parallel import one_thread
from thzjrc.physics import Scene, System
from thzjrc.solvers import Direct, MMOAltMin, rate_bound
from thzjrc.statistics import mean_and_interval

CASES = 100
SEARCHES = {
    "steps=40": Direct(steps=40),
    "the defaults": Direct(),
    "steps=2000 tolerance=0": Direct(steps=2000, tolerance=0),
    "starts=4": Direct(starts=4),
    "starts=16": Direct(starts=16),
    "starts=64": Direct(starts=64),
}

if __name__ == "__main__":
    scenario = Scenario(System(structure="partial"), scene=Scene(resolution=0, separation=4))
    problem = scenario.problem(Purpose.EVALUATION, range(CASES))
    solved = MMOAltMin()(problem).precoder
    rate, gain_db = problem.rate(solved), problem.gain_db(solved)
    Direct()(problem[:1])  # compile
    for name, method in SEARCHES.items():
        with one_thread():
            start = time.perf_counter()
            precoder = method(problem).precoder
            milliseconds = 1e3 * (time.perf_counter() - start) / CASES
        lead, interval = mean_and_interval(problem.rate(precoder) - rate)
        gain = (problem.gain_db(precoder) - gain_db).mean()
        print(f"{name:24}{lead:+7.2f} ± {interval:.2f} bit/s/Hz {gain:+6.2f} dB {milliseconds:7.1f} ms", flush=True)
    bound = torch.cat([rate_bound(problem[k : k + 1], gain_db[k].item()) for k in range(CASES)])
    print(f"{'the digital bound':24}{(bound - rate).mean():+7.2f}")
