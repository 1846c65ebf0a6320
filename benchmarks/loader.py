"""Shuffled training samples a second, against reading rows one by one: python benchmarks/loader.py STORE"""

import resource
import sys
import time
from itertools import islice

import numpy as np
from torch.utils.data import DataLoader

import thzjrc
from thzjrc.data_gen import open_dataset
from thzjrc.tasks.setups.channel import StoredBeams
from thzjrc.training.data import DataSettings

SAMPLES, ROWS, BATCHES = 120_000, 300, 200


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


if __name__ == "__main__":
    dataset, settings = open_dataset(sys.argv[1]), DataSettings()
    start = time.perf_counter()
    for index in np.random.default_rng(0).integers(len(dataset), size=ROWS):
        dataset[index]
    by_row = ROWS / (time.perf_counter() - start)

    for options in ({}, {"num_workers": 2}, {"dense": True}):
        samples = dataset.as_torch(dense=options.get("dense", False))
        loader = DataLoader(samples, batch_size=64, shuffle=True, num_workers=options.get("num_workers", 0))
        start = time.perf_counter()
        speed = sum(len(batch["label"]) for batch in islice(loader, BATCHES)) / (time.perf_counter() - start)
        print(f"DataLoader {options} {speed:,.0f} samples/s; ratio {speed / by_row:.0f}×; peak {peak_mb():,.0f} MB")

    delivered, start = 0, time.perf_counter()
    for batch in StoredBeams(thzjrc.task("channel", dataset)).train_dataloader():
        delivered += len(batch.known.radar)  # F_C and the label are ready; F_R is built on first use
        if delivered >= SAMPLES:
            break
    speed = delivered / (time.perf_counter() - start)
    size_mb = len(dataset) * dataset.config.row_bytes("samples") / 1e6
    print(f"loader {speed:,.0f} samples/s over {delivered:,}; row by row {by_row:,.0f}; ratio {speed / by_row:.0f}×")
    print(f"store {size_mb:,.0f} MB, buffer {settings.buffer_mb:g} MB, peak of the process {peak_mb():,.0f} MB")
