"""Write the fixtures of a release: python tests/released/record.py FOLDER, with that release installed."""

import importlib
import inspect
import json
import os
import pkgutil
import shutil
import sys
from pathlib import Path

import numpy as np

import thzjrc
from thzjrc.cli.app import main
from thzjrc.cli.keys import command_keys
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


def public_names(module):
    source, names = inspect.getsource(module), {}
    for name, value in vars(module).items():
        defined = any(f"\n{start}" in source for start in (f"def {name}(", f"class {name}", f"{name} =", f"{name}:"))
        if name in getattr(module, "__all__", ()) or (defined and not name.startswith("_")):
            ours = getattr(value, "__module__", "").startswith("thzjrc")
            names[name] = arguments_of(value) if ours else None
            for member in vars(value) if ours and inspect.isclass(value) and defined else ():
                if not member.startswith("_") or member == "__call__":
                    found = getattr(value, member)
                    names[f"{name}.{member}"] = arguments_of(found) if inspect.isfunction(found) else None
    return names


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

    found = [each.name for each in pkgutil.walk_packages(thzjrc.__path__, "thzjrc.")]
    interface = {name: public_names(importlib.import_module(name)) for name in ["thzjrc", *found]}
    keys = {name: list(command_keys(name)) for name in ("generate", "inspect", "train", "evaluate", "design")}
    conf = Path(thzjrc.__file__).parent / "conf"
    choices = {str(file.relative_to(conf).with_suffix("")): file.read_text() for file in sorted(conf.glob("*/*.yaml"))}
    targets = sorted({word for text in choices.values() for word in text.split() if word.startswith("thzjrc.")})
    Path("interface.json").write_text(
        json.dumps({"modules": interface, "keys": keys, "choices": list(choices), "targets": targets}, indent=0)
    )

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
