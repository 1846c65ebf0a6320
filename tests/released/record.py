"""Write the fixtures of a release: python tests/released/record.py FOLDER, with that release installed."""

import inspect
import os
import shutil
import sys
from pathlib import Path

import numpy as np

from thzjrc.cli.app import main
from thzjrc.data_gen import Purpose, Scenario, open_dataset
from thzjrc.models import Beamformer, load_network
from thzjrc.solvers import Problem

QUICK = "trainer.enable_progress_bar=false data.validation_samples=4 data.batch_size=4 logger=csv"
DRAWN = "system=tiny channels=4 scenes=4 shard_size=8 workers=1"
RUN = f"model=deepbf model.layers=2 data.path=drawn trainer.max_epochs=4 checkpoint_every=1 {QUICK}"
COMMANDS = {
    "drawn": f"generate {DRAWN}",
    "imported": "generate system=tiny channel=H.npy scenes=2 workers=1",
    "half": f"generate {DRAWN}",
    "finished": f"train {RUN}",
    "unfinished": f"train {RUN}",
    "beams.npz": "design system=tiny channel=H.npy targets=[[60,70],[110,75]] combiner=true",
}
MODELS = {
    "deepbf": "data.path=drawn",
    "deepbf_direct": "model.layers=2",
    "deepbf_robust": "model.layers=2 model.width=2",
    "deepbf_paper": "data.path=drawn model.width=2 model.hidden=4",
    "deepmusic": "model.stages=2 model.width=4 model.step=2",
    "deepmusic_paper": "model.regions=2 model.width=2 model.hidden=4 model.step=2",
}


def run(line, status=0):
    command, *arguments = line.split()
    assert main(command, arguments) == status, line


def arguments_of(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    marks = {"VAR_POSITIONAL": "*", "VAR_KEYWORD": "**"}
    return " ".join(marks.get(p.kind.name, "") + p.name + "=" * (p.default is not p.empty) for p in parameters)


def outputs(network, channel):
    """What a network makes of fixed inputs."""
    problem = Problem(network.system, channel, [[-30, 90], [5, 90], [40, 90]])
    if isinstance(network, Beamformer):
        return network.design(problem).precoder.numpy()
    echoes = network.receiver.listen(problem.targets, 10, 50, False, np.random.default_rng(0))
    return network.find(echoes, 3).numpy()


def contents(path):
    samples = list(open_dataset(path))
    names = ("channel", "targets", "label", "cost", "rate", "gain_db")
    return {name: np.stack([getattr(sample, name) for sample in samples]) for name in names}


def record():
    from thzjrc.models.modules import Task

    run(f"{COMMANDS['drawn']} out=drawn")
    channel = Scenario(open_dataset("drawn").system).problem(Purpose.EVALUATION, range(4), True).channel.numpy()
    np.save("H.npy", np.insert(channel[:, 0], 1, 0, 0))
    run(f"{COMMANDS['half']} task_count=2 out=half")
    for name in ("imported", "finished", "beams.npz"):
        run(f"{COMMANDS[name]} out={name}")
    values = {f"{store}.{name}": array for store in ("drawn", "imported") for name, array in contents(store).items()}
    for model, keys in MODELS.items():
        run(f"train system=tiny model={model} {keys} trainer.max_epochs=1 data.epoch_samples=8 {QUICK} out=scratch")
        shutil.move(f"scratch/{model}.ckpt", ".")
        shutil.rmtree("scratch")
        values[model] = outputs(load_network(f"{model}.ckpt"), channel)
    np.savez_compressed("values.npz", channel=channel, **values)

    def interrupt(task, *_):
        if task.global_step == 3:
            raise KeyboardInterrupt

    Task.on_train_batch_start = interrupt
    try:
        run(f"{COMMANDS['unfinished']} out=unfinished", 130)
    except SystemExit:  # Lightning's answer to Ctrl-C
        assert Path("unfinished/checkpoints/last.ckpt").exists()
    for litter in [*Path().rglob("*.png"), *Path().rglob(".thzjrc-lock*")]:
        shutil.rmtree(litter) if litter.is_dir() else litter.unlink()


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    record()
