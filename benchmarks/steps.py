"""The time of a training step, for each of our networks: python benchmarks/steps.py [RELEASE_FOLDER].

With a folder that holds an earlier `thzjrc` package, both take turns, and the table gives the ratio.
"""

import json
import os
import subprocess
import sys
import time

ROUNDS, STEPS = 3, 5


def step_times():
    import numpy as np
    import torch

    import thzjrc
    from thzjrc import models
    from thzjrc.data_gen import Purpose, Scenario
    from thzjrc.estimation.hedging import PathBatch
    from thzjrc.models.batches import BeamBatch, EchoBatch
    from thzjrc.physics import System
    from thzjrc.solvers import MMOAltMin
    from thzjrc.tasks.pilots.priors import any_site

    def beams(network, count=16):
        problem = Scenario(network.system).problem(Purpose.TRAINING, range(count), network.needs_dense_channel)
        return network, BeamBatch(problem, problem, MMOAltMin()(problem).precoder)

    torch.set_num_threads(1)
    torch.manual_seed(0)
    rng, hedging, finder = (
        np.random.default_rng(0),
        thzjrc.load_network("any_site"),
        thzjrc.load_network("faint_targets"),
    )
    paths = any_site(hedging.system, 10).paths(Purpose.TRAINING, range(128))
    targets = torch.tensor([[-20.0, 90], [5, 90], [30, 90]]).expand(64, -1, -1)
    echoes = finder.receiver.covariance(finder.receiver.listen(targets, 0.0, 100, False, rng))
    jobs = {
        "deepbf": beams(models.DeepBF(System())),
        "deepbf_direct": beams(models.DeepBFDirect(System())),
        "deepbf_direct, four users": beams(models.DeepBFDirect(System(users=4))),
        "deepbf_robust": beams(models.DeepBFRobust(System()), 4),
        "deepbf_any_site": (hedging, PathBatch.of(hedging.pursuit, paths, (0, 0), 10, rng)),
        "deepmusic_sector": (finder, EchoBatch(echoes, targets, torch.full((64,), 100))),
    }
    times = {}
    for name, (network, batch) in jobs.items():
        seconds = []
        for _ in range(STEPS + 1):
            start = time.process_time()
            loss = network.train().loss(batch)
            loss.backward()
            seconds.append(time.process_time() - start)
        times[name] = min(seconds[1:]), loss.item()
    return times


def in_a_process(folder):
    variables = os.environ | ({"PYTHONPATH": folder} if folder else {})
    return json.loads(subprocess.check_output([sys.executable, __file__, "--once"], env=variables))


if __name__ == "__main__":
    if sys.argv[1:] == ["--once"]:
        print(json.dumps(step_times()))
        sys.exit()
    runs = [[in_a_process(folder) for folder in (None, *sys.argv[1:])] for _ in range(ROUNDS)]
    for name in runs[0][0]:
        (now, loss), *earlier = (min(run[k][name] for run in runs) for k in range(len(runs[0])))
        peers = [f"{then / now:.2f} times as fast as the release, whose loss is {old:.4f}" for then, old in earlier]
        print(f"{name:26} {1e3 * now:6.1f} ms, loss {loss:.4f}", *peers)
