"""A dataset in a plain torch loop, which learns each label from F_C and F_R, port by port."""

import matplotlib.pyplot as plt
import torch
from torch.utils.data import DataLoader

import thzjrc
from thzjrc.physics import System
from thzjrc.physics.precoders import joint_precoder


def main(system=System(), count=100):
    dataset = thzjrc.generate("data/loop", system=system, channels=count, scenes=16, workers=1)
    size = 2 * system.streams
    model = torch.nn.Sequential(torch.nn.Linear(size, 32), torch.nn.GELU(), torch.nn.Linear(32, size))
    optimizer = torch.optim.Adam(model.parameters(), 0.01)

    def error(batch):
        start = joint_precoder(batch["comm"], batch["radar"], 0.5, batch["comm"])
        start, label = (torch.view_as_real(each).flatten(-2) * system.tx_ports**0.5 for each in (start, batch["label"]))
        return (model(start) - label).square().sum() / label.square().sum()

    held_out = next(iter(DataLoader(dataset.as_torch("test"), batch_size=64, shuffle=True)))
    errors = []
    for batch in DataLoader(dataset.as_torch("train"), batch_size=16, shuffle=True):
        optimizer.zero_grad()
        error(batch).backward()
        optimizer.step()
        errors.append(error(held_out).item())

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.plot(errors)
    axes.set(xlabel="step", ylabel="relative squared error on held-out channels")
    figure.savefig("your_own_loop.png")


if __name__ == "__main__":
    main()
