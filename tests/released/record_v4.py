"""Write the fixtures of 8511e87: python tests/released/record_v4.py FOLDER, with that release installed."""

import os
import sys
import tarfile
import tempfile
from pathlib import Path

import pytorch_lightning as pl

sys.path.insert(0, str(Path(__file__).parent.parent))

from contextlib import suppress

from toy import Net, Sum

import thzjrc

KEYS = {"logger": "csv", "effort": "quick", "resume": True, "checkpoint_every": 1}
KEYS["trainer"] = {"max_epochs": 1, "enable_progress_bar": False}
SMALL = {"epoch_samples": 16, "batch_size": 4, "validation_samples": 2}


class Stop(pl.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 2:
            raise KeyboardInterrupt


def train(name, out, **more):
    if name == "own_task":
        return thzjrc.train(Net, task=Sum(), data=SMALL, out=out, **KEYS, **more)
    if name == "cost":
        data = SMALL | {"generate": True, "channels": 5, "scenes": 4}
        return thzjrc.train("deepbf", experiment="deepbf_fast", system="tiny", data=data, out=out, **KEYS, **more)
    return thzjrc.train("deepbf_paths", system="tiny", data=SMALL, out=out, **KEYS, **more)


RUNS = ("own_task", "cost", "paths")

if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    folder.mkdir(exist_ok=True)
    os.chdir(tempfile.mkdtemp())
    for name in RUNS:
        train(name, name)
        with suppress(KeyboardInterrupt):
            train(name, f"unfinished_{name}", callbacks=[Stop()])
    frames = {"task.frames": 2, "_benchmark.cases": 2}
    thzjrc.train("deepbf_tracker", model={"width": 8, "layers": 1}, data=SMALL, out="tracker", **frames, **KEYS)
    thzjrc.evaluate({"mine": "own_task"}, task=Sum(), logger="csv", out="submitted")
    with tarfile.open(folder / "files.tar.xz", "w:xz") as archive:
        for file in sorted(Path().rglob("*")):
            if file.is_file() and file.suffix not in (".png", ".html") and file.parts[0] != "data":
                archive.add(file)
