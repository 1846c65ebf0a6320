"""The time of a training step, of our networks and the 15-line module: python benchmarks/steps.py [RELEASE_FOLDER].

With a folder that holds an earlier `thzjrc` package, both take turns, and the table gives the ratio. A network's
time is that of its loss and gradient on one core. The module's is that of a whole step of `thzjrc.train` on all cores,
with the drawing of its batch.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

ROUNDS, STEPS = 3, 5
MODULE_STEPS = {"paper_beams": 100, "noisy_channel": 40, "faint_targets": 400}


def step_times():
    import numpy as np
    import torch

    import thzjrc
    from thzjrc import models
    from thzjrc.data_gen import Purpose, Scenario
    from thzjrc.estimation import hedging as paths_module
    from thzjrc.models.batches import BeamBatch, EchoBatch
    from thzjrc.physics import Propagation, System
    from thzjrc.physics.sites import RandomSites
    from thzjrc.solvers import MMOAltMin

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
    paths = Scenario(hedging.system, Propagation(sites=RandomSites())).paths(Purpose.TRAINING, range(128))
    targets = torch.tensor([[-20.0, 90], [5, 90], [30, 90]]).expand(64, -1, -1)
    echoes = finder.receiver.covariance(finder.receiver.listen(targets, 0.0, 100, False, rng))
    path_batch = getattr(paths_module, "PathBatch", None) or paths_module.Lesson
    jobs = {
        "deepbf": beams(models.DeepBF(System())),
        "deepbf_direct": beams(models.DeepBFDirect(System())),
        "deepbf_direct, four users": beams(models.DeepBFDirect(System(users=4))),
        "deepbf_robust": beams(models.DeepBFRobust(System()), 4),
        "deepbf_any_site": (hedging, path_batch.of(hedging.pursuit, paths, (0, 0), 10, rng)),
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


def module_times():
    import pytorch_lightning as pl

    import thzjrc

    class Clock(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            starts.append(time.perf_counter())

        def on_train_batch_end(self, trainer, module, outputs, *_):
            losses.append(outputs["loss"].item())

    times = {}
    for task, steps in MODULE_STEPS.items():
        starts, losses = [], []
        trainer = {"max_steps": steps, "limit_val_batches": 0, "limit_test_batches": 0, "enable_progress_bar": False}
        thzjrc.train("small", task=task, out=f"runs/{task}", logger="csv", trainer=trainer, callbacks=[Clock()])
        times[f"the module, {task}"] = (starts[-1] - starts[4]) / (len(starts) - 5), losses[-1]
    return times


def in_a_process(folder):
    variables = os.environ | ({"PYTHONPATH": os.path.abspath(folder)} if folder else {})
    with tempfile.TemporaryDirectory() as runs:
        printed = subprocess.check_output([sys.executable, __file__, "--once"], env=variables, cwd=runs)
    return json.loads(printed.splitlines()[-1])


if __name__ == "__main__":
    if sys.argv[1:] == ["--once"]:
        print(json.dumps(module_times() | step_times()))
        sys.exit()
    runs = [[in_a_process(folder) for folder in (None, *sys.argv[1:])] for _ in range(ROUNDS)]
    for name in runs[0][0]:
        (now, loss), *earlier = (min(run[k][name] for run in runs) for k in range(len(runs[0])))
        peers = [f"{then / now:.2f} times as fast as the release, whose loss is {old:.4f}" for then, old in earlier]
        print(f"{name:26} {1e3 * now:6.1f} ms, loss {loss:.4f}", *peers)
