"""Shuffled training samples a second, against reading rows one by one: python benchmarks/loader.py STORE"""

import resource
import sys
import time

import numpy as np

from thzjrc.data_gen import open_dataset
from thzjrc.training.data import DataSettings, StoredBeams

SAMPLES, ROWS = 120_000, 300

if __name__ == "__main__":
    dataset, settings = open_dataset(sys.argv[1]), DataSettings()
    start = time.perf_counter()
    for index in np.random.default_rng(0).integers(len(dataset), size=ROWS):
        dataset[index]
    by_row = ROWS / (time.perf_counter() - start)

    delivered, start = 0, time.perf_counter()
    for batch in StoredBeams(dataset, settings).train_dataloader():
        delivered += len(batch.known.radar)  # F_C and the label are ready; F_R is built on first use
        if delivered >= SAMPLES:
            break
    speed = delivered / (time.perf_counter() - start)
    size_mb = len(dataset) * dataset.config.row_bytes("samples") / 1e6
    print(f"loader {speed:,.0f} samples/s over {delivered:,}; row by row {by_row:,.0f}; ratio {speed / by_row:.0f}×")
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"store {size_mb:,.0f} MB, buffer {settings.buffer_mb:g} MB, peak of the process {peak_mb:,.0f} MB")
