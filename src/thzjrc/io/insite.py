"""Wireless InSite's `.paths.p2m`: for each receiver a summary, then for each path its numbers and its points."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from thzjrc.errors import UserError, require
from thzjrc.io.path_names import Traced
from thzjrc.io.path_table import MAX_TABLE_BYTES
from thzjrc.io.source import MAX_ROWS
from thzjrc.io.text import read_text
from thzjrc.physics.propagation import MAX_PATHS
from thzjrc.physics.system import MAX_CHANNEL_ENTRIES

FIELDS = ("power", "phase", "delay", "aoa_el", "aoa_az", "aod_el", "aod_az")  # after a path's number and interactions
NO_PHASES = "the file has no phases, so they come from the delays alone, without what each reflection adds."
Lines = Iterator[tuple[int, list[str]]]


def is_p2m(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() == ".p2m" or b"Receiver Set" in file.read(256)


def read_p2m(path: Path) -> Traced:
    numbered = enumerate(read_text(path, MAX_TABLE_BYTES).split("\n"), 1)
    lines = ((number, line.split()) for number, line in numbered if line.strip() and not line.lstrip().startswith("#"))
    count = _whole(_numbers(lines, 1, path, "the number of receivers")[0], MAX_ROWS, path)
    receivers = [_receiver(lines, path) for _ in tqdm(range(count), "reading paths", delay=2, leave=False)]
    require(next(lines, None) is None, f"{path} goes on after its {count:,} receivers. Give one set at a time.")
    slots = max([1, *(len(paths) for paths, _ in receivers)])
    require(
        0 < count * slots <= MAX_CHANNEL_ENTRIES,
        f"{path} holds no receiver, or more than can be read at once. Check the file, or split it.",
    )
    table = np.full((count, slots, len(FIELDS)), np.nan)
    for row, (paths, _) in zip(table, receivers, strict=True):
        row[: len(paths)] = np.reshape(paths, (-1, len(FIELDS)))
    columns = dict(zip(FIELDS, np.moveaxis(table, -1, 0), strict=True))
    has_phases = not np.isnan(columns["phase"][np.isfinite(columns["power"])]).any()
    if not has_phases:
        columns["phase"] = np.where(np.isnan(columns["power"]), np.nan, 0)
    return Traced(
        "DeepMIMO",
        columns,
        np.array([position for _, position in receivers]),
        lambda sample, slot: f"Path {slot + 1} of receiver {sample + 1} in {path}",
        "Wireless InSite's names",
        [] if has_phases else [NO_PHASES],
        units={"power": "dbm", "phase": "deg"},
        carrier_phase="keep" if has_phases else "add",
    )


def _receiver(lines: Lines, path: Path) -> tuple[list[list[float]], list[float]]:
    count = _whole(_numbers(lines, 2, path, "a receiver's number and its count of paths")[1], MAX_PATHS, path)
    paths, position = [], [math.nan] * 3
    if count:
        _numbers(lines, 3, path, "a receiver's power, mean delay and delay spread")
    for _ in range(count):
        _, interactions, *values = _numbers(lines, (8, 9), path, "a path's nine numbers, or eight without its phase")
        if len(values) < len(FIELDS):
            values.insert(FIELDS.index("phase"), math.nan)
        paths.append(values)
        next(lines, None)  # such as Tx-R-Rx
        for _ in range(_whole(interactions, MAX_PATHS, path) + 2):
            position = _numbers(lines, 3, path, "a point of a path")
    return paths, position


def _numbers(lines: Lines, count: int | tuple[int, ...], path: Path, what: str) -> list[float]:
    number, words = next(lines, (None, []))
    require(number, f"{path} ends where {what} should follow. Copy or save it again.")
    try:
        if len(words) in np.atleast_1d(count):
            return [float(word) for word in words]
    except ValueError:
        pass
    raise UserError(f"Row {number} of {path} should hold {what}. Give InSite's .paths.p2m, as it was saved.")


def _whole(value: float, most: int, path: Path) -> int:
    require(0 <= value <= most and value == int(value), f"{path} has a count of {value:g}; the limit is {most:,}.")
    return int(value)
