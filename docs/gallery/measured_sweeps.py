"""Which beam does a car at this position need? python measured_sweeps.py [file.npz], or it simulates a file."""

import io
import sys

import numpy as np
import torch
from torch import nn

import thzjrc


def simulated(rng):  # 20 drives of 60 frames, past 32 beams. A file of your own needs the same three arrays.
    position = np.c_[np.tile(np.linspace(-1, 1, 60), 20), rng.uniform(0.4, 1, 20).repeat(60)]
    sine = position[:, :1] / np.linalg.norm(position, axis=1, keepdims=True)
    power = np.sinc(8 * (sine - np.linspace(-1, 1, 32))) ** 2 + rng.exponential(0.05, (1200, 32))
    np.savez(file := io.BytesIO(), position=rng.normal(position, 0.02), power=power, drive=np.arange(20).repeat(60))
    return io.BytesIO(file.getvalue())


def power_db(logits, power):  # of the chosen beam, against the best one
    return 10 * (power.gather(1, logits.argmax(1, keepdim=True))[:, 0] / power.amax(1)).log10()


class Sweeps(thzjrc.Task):
    metrics = [thzjrc.Metric("power_db", power_db), thzjrc.Metric("top_1", lambda x, y: x.argmax(1) == y.argmax(1))]

    def __init__(self, file):
        super().__init__()
        self.position, self.power = (torch.tensor(file[key]).float() for key in ("position", "power"))
        self.drive = np.unique(file["drive"], return_inverse=True)[1]
        splits = np.array(["train", "test", "validation", "train", "train"])[self.drive % 5]
        self.rows = {split: np.flatnonzero(splits == split) for split in ("train", "validation", "test")}
        self.sizes = {split: len(rows) for split, rows in self.rows.items()}
        self.input_shape, self.output_shape = tuple(self.position.shape[1:]), tuple(self.power.shape[1:])

    def draw(self, split, numbers, rng):
        rows = self.rows[split][list(numbers)]
        return thzjrc.Cases(known=self.position[rows], truth=self.power[rows], group=self.drive[rows])

    def run(self, method, cases):
        return method(cases.known)

    def training_loss(self, network, cases):  # the choice of one beam has no gradient
        return nn.functional.cross_entropy(self.run(network, cases), cases.truth.argmax(1))

    def baselines(self):
        known = self.rows["train"]
        return {"nearest": lambda position: self.power[known][torch.cdist(position, self.position[known]).argmin(1)]}


if __name__ == "__main__":
    task = Sweeps(np.load(sys.argv[1] if sys.argv[1:] else simulated(np.random.default_rng(0))))
    thzjrc.check_task(task)
    net = nn.Sequential(nn.LazyBatchNorm1d(), nn.LazyLinear(64), nn.GELU(), nn.Linear(64, *task.output_shape))
    mine = thzjrc.train(net, task=task, optimizer={"lr": 0.02}, trainer={"max_epochs": 10})
    print(thzjrc.evaluate({"mine": mine}, task=task))
