"""DeepMIMO's scenarios. Version 4 has a file for each quantity, and version 3 a matrix of paths for each receiver."""

import json
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy

from thzjrc.errors import UserError, require
from thzjrc.io.containers import list_arrays
from thzjrc.io.options import FileOptions
from thzjrc.io.path_arrays import read_path_arrays
from thzjrc.io.path_names import DEEPMIMO, Traced
from thzjrc.io.stored import reading
from thzjrc.io.text import read_text

FILE_NAME = re.compile(r"(\w+)_(t\d+_tx\d+)_(r\d+)\.(npz|mat|npy)")
MAX_PARAMS_BYTES = 2**26
VERSION_3_NAME = re.compile(r"BS(\d+)_UE_(\d+)-(\d+)\.mat")
ROWS = ("phase", "delay", "power", "aoa_az", "aoa_el", "aod_az", "aod_el")


def is_scenario(path: Path) -> bool:
    return path.is_dir() and (_is_scene(path) or bool(_scenes(path)))


def read_scenario(options: FileOptions) -> Traced:
    """`transmitter` picks among the transmitters, and `variable` among the sets of receivers.

    The scenes of a scenario in time follow each other as samples.
    """
    if _is_scene(options.channel):
        return _read_scene(options)
    folders = _scenes(options.channel)
    scenes = [_read_scene(replace(options, channel=folder)) for folder in folders]
    require(
        all(scene.band == scenes[0].band for scene in scenes),
        f"The folders in {options.channel} differ in their carrier. Give one of them, such as {folders[0]}.",
    )
    columns = {name: stacked_paths([scene.columns[name] for scene in scenes]) for name in scenes[0].columns}
    order = (
        f"the {len(scenes)} scenes follow each other as samples. To read one, give its folder, such as {folders[0]}."
    )
    return replace(
        scenes[0],
        columns=columns,
        position=np.concatenate([scene.position for scene in scenes]),
        where=lambda sample, slot: f"Path {slot} of sample {sample} (from 0) in {options.channel}",
        notes=[*scenes[0].notes, order],
    )


def stacked_paths(parts: list[np.ndarray]) -> np.ndarray:
    """``[sample, path]`` tables below each other, padded with NaN to the widest."""
    slots = max(part.shape[1] for part in parts)
    padding = [((0, 0), (0, slots - part.shape[1])) for part in parts]
    return np.concatenate(
        [np.pad(part.astype(float), pad, constant_values=np.nan) for part, pad in zip(parts, padding, strict=True)]
    )


def _is_scene(folder: Path) -> bool:
    return any(FILE_NAME.fullmatch(file.name) for file in folder.iterdir())


def _scenes(folder: Path) -> list[Path]:
    """Whatever their names. Numbers in those sort by their value."""
    scenes = [each for each in folder.iterdir() if each.is_dir() and _is_scene(each)]
    return sorted(scenes, key=lambda each: re.sub(r"\d+", lambda digits: digits[0].zfill(20), each.name))


def _read_scene(options: FileOptions) -> Traced:
    folder, files = options.channel, defaultdict[str, dict[str, dict[str, Path]]](lambda: defaultdict(dict))
    for file in sorted(folder.iterdir()):
        if (named := FILE_NAME.fullmatch(file.name)) and named[1] in (*DEEPMIMO, "rx_pos"):
            files[named[2]][named[3]][named[1]] = file
    require(files, f"{folder} holds none of {', '.join(DEEPMIMO)}. Copy or convert the scenario again.")
    transmitter = list(files)[options.chosen_transmitter(list(files))]
    sets = files[transmitter]
    require(
        options.variable in sets if options.variable else len(sets) == 1,
        f"{folder} holds the sets of receivers {', '.join(sets)}. Pick one, such as variable={next(iter(sets))}.",
    )
    arrays = {}
    for name, file in sets[options.variable or next(iter(sets))].items():
        held = list_arrays(file)
        require(name in held or len(held) == 1, f"{file} does not hold {name}. Copy or convert the scenario again.")
        arrays[name] = held.get(name) or next(iter(held.values()))
    traced = read_path_arrays(arrays, {name: name for name in arrays}, replace(options, transmitter=None))
    traced.form = f"DeepMIMO's names, from {transmitter}"
    traced.units = {"power": "dbw", "phase": "deg"}
    _add_parameters(traced, folder)
    return traced


def _add_parameters(traced: Traced, folder: Path) -> None:
    """A scene without a params.json of its own has its scenario's."""
    file = folder / "params.json"
    if not file.is_file():
        file = folder.resolve().parent / "params.json"
    if not file.is_file():
        return
    text = read_text(file, MAX_PARAMS_BYTES)
    try:
        parameters = json.loads(text)["rt_params"]
        traced.band["carrier_ghz"] = float(parameters["frequency"]) / 1e9
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{file} lacks rt_params.frequency, or is damaged. Mend it, or remove it.") from error
    # DeepMIMO's exporter stores the angle of Sionna's Paths.a, which leaves out the carrier's phase.
    traced.carrier_phase = "add" if "sionna" in str(parameters.get("raytracer_name", "")).lower() else "keep"


def is_version_3(path: Path) -> bool:
    return path.is_dir() and any(VERSION_3_NAME.fullmatch(file.name) for file in path.iterdir())


def read_version_3(options: FileOptions) -> Traced:
    """`transmitter` picks a base station by its number, which counts from 1."""
    folder, files = options.channel, defaultdict[int, list[tuple[int, Path]]](list)
    for file in folder.iterdir():
        if named := VERSION_3_NAME.fullmatch(file.name):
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
