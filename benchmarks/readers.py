"""Time and memory to open and read a file, at one size and at ten times that: python benchmarks/readers.py"""

import logging
import tempfile
import time
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import zarr

import thzjrc

SIZES = (500, 5000)


def hdf5(path: Path, channels: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file["H"] = channels


def cells(path: Path, channels: np.ndarray) -> None:
    array = np.empty(len(channels), object)
    array[:] = list(channels)
    scipy.io.savemat(path, {"C": array})


def octave_text(path: Path, channels: np.ndarray) -> None:
    header = f"# name: H\n# type: complex matrix\n# ndims: 3\n 16 64 {len(channels)}"
    np.savetxt(
        path, channels.transpose(0, 2, 1).flatten().view("f4").reshape(-1, 2), " (%g,%g)", header=header, comments=""
    )


def path_table(path: Path, channels: np.ndarray) -> None:
    values = np.random.default_rng(0).uniform(0, 1, (80 * len(channels), 7)) * [1, 1, 1e-7, 3, 3, 3, 3]
    header = "sample,a_real,a_imag,tau,phi_t,theta_t,phi_r,theta_r"
    np.savetxt(path, np.c_[np.arange(len(values)) // 8, values], "%g", ",", header=header, comments="")


FORMS = {
    "H.npy": np.save,
    "parts.npz": lambda path, channels: np.savez(path, H_real=channels.real, H_imag=channels.imag),
    "H.h5": hdf5,
    "H.zarr": lambda path, channels: zarr.create_array(path, data=channels, chunks=(100, 16, 64)),
    "cells.mat": cells,
    "octave.mat": octave_text,
    "paths.csv": path_table,
}


def read(path: Path) -> None:
    channels = thzjrc.read_channels(path, system="desk")
    for rows in channels.blocks():
        channels.read(rows)


def measure(path: Path) -> tuple[float, float]:
    start = time.perf_counter()
    read(path)
    seconds = time.perf_counter() - start
    tracemalloc.start()
    read(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


if __name__ == "__main__":
    logging.getLogger("thzjrc").setLevel(logging.ERROR)
    values = np.random.default_rng(0).standard_normal((SIZES[1], 16, 128), "f4").view("c8")
    for name, save in FORMS.items():
        with tempfile.TemporaryDirectory() as scratch:
            paths = [Path(scratch, f"{size}-{name}") for size in SIZES]
            for path, size in zip(paths, SIZES, strict=True):
                save(path, values[:size])
            read(paths[0])
            small, large = map(measure, paths)
        time_ratio, memory_ratio = np.divide(large, small)
        print(f"{name:12}{large[0]:6.2f} s ({time_ratio:4.1f}×){large[1]:6.0f} MB ({memory_ratio:4.1f}×)", flush=True)
