"""A DeepMIMO 3 scenario: `BS1_UE_0-100.mat` and its like, with a matrix of paths for each receiver."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np
import scipy

from thzjrc.errors import require
from thzjrc.io.deepmimo_folder import stacked_paths
from thzjrc.io.options import FileOptions
from thzjrc.io.path_names import Traced
from thzjrc.io.stored import reading

FILE_NAME = re.compile(r"BS(\d+)_UE_(\d+)-(\d+)\.mat")
ROWS = ("phase", "delay", "power", "aoa_az", "aoa_el", "aod_az", "aod_el")


def is_version_3(path: Path) -> bool:
    return path.is_dir() and any(FILE_NAME.fullmatch(file.name) for file in path.iterdir())


def read_version_3(options: FileOptions) -> Traced:
    """`transmitter` picks a base station by its number, which counts from 1."""
    folder, files = options.channel, defaultdict[int, list[tuple[int, Path]]](list)
    for file in folder.iterdir():
        if named := FILE_NAME.fullmatch(file.name):
            files[int(named[1])].append((int(named[2]), file))
    stations = sorted(files)
    station = stations[options.chosen_transmitter([str(each) for each in stations])]
    parts = [_read_part(file, options) for _, file in sorted(files[station])]
    receivers = [paths for part, _ in parts for paths in part]
    columns = {name: stacked_paths([paths[None, row] for paths in receivers]) for row, name in enumerate(ROWS)}
    traced = Traced(
        "DeepMIMO",
        columns,
        np.concatenate([positions for _, positions in parts]),
        lambda sample, slot: f"Path {slot} of sample {sample} (from 0) in {folder}",
        f"DeepMIMO 3's form, from base station {station}",
        units={"power": "db", "phase": "deg"},
        carrier_phase="keep",
    )
    require((file := folder / "params.mat").is_file(), f"{folder} lacks params.mat. Copy the whole scenario.")
    with reading(file):
        parameters = scipy.io.loadmat(file)
        traced.band["carrier_ghz"] = float(parameters["carrier_freq"].item()) / 1e9
        columns["power"] -= float(parameters["transmit_power"].item())  # both are in dBm
    return traced


def _read_part(file: Path, options: FileOptions) -> tuple[list[np.ndarray], np.ndarray]:
    """Each receiver's ``[row, path]`` matrix, and their positions."""
    with reading(file):
        held = scipy.io.loadmat(file)
        names = [name for name in held if name.startswith("channels")]
        name = options.variable or "channels"
        require(name in names, f"{file} holds {', '.join(names) or 'no channels'}. Pick one with variable=.")
        return [_matrix(each) for each in held[name].ravel()], held["rx_locs"][:, :3].astype(float)


def _matrix(receiver: np.ndarray) -> np.ndarray:
    """It lies inside a struct, inside a cell. A blocked receiver's is empty."""
    while receiver.dtype.kind in "OV" and receiver.size:
        receiver = np.asarray(receiver.flat[0][0] if receiver.dtype.names else receiver.flat[0])
    return receiver[: len(ROWS)].reshape(len(ROWS), -1) if receiver.size else np.full((len(ROWS), 1), np.nan)
