"""Paths in a table of text: one row for each path, with a `sample` column."""

import math
import re
from array import array
from pathlib import Path

import numpy as np
from tqdm import tqdm

from thzjrc.errors import UserError, require
from thzjrc.io.options import FileOptions
from thzjrc.io.path_names import (
    DEEPMIMO,
    NAMINGS,
    OLDER_NAMES,
    SIONNA,
    Traced,
    check_complete,
    in_own_unit,
    name_and_unit,
)
from thzjrc.io.source import MAX_ROWS
from thzjrc.io.tables import TextTable, find_table, number, read_lines
from thzjrc.physics.propagation import MAX_PATHS

MAX_TABLE_BYTES = 2**29
ALIASES = {f"a_{word}": "a_real" for word in ("re", "r")} | {f"a_{word}": "a_imag" for word in ("im", "i")}
ALIASES |= {f"{word}_{axis}": axis for word in ("position", "pos", "rx") for axis in "xyz"}
ALIASES |= OLDER_NAMES
ALIASES |= {word + end: "tx" for word in ("tx", "bs", "transmitter") for end in ("", "_id", "_idx", "_index")}
KNOWN = {*SIONNA, *DEEPMIMO, "a_real", "a_imag", "sample", "tx", *"xyz"}
# Rows that differ in one of these are not paths of one channel.
SPLITS_CHANNELS = (
    r"(time(_?step)?|step|snapshot|frame|scene|freq(uency)?|(sub)?carrier|pol(ari[sz]ation)?|rx|ue|user|receiver"
    r"|(.*_)?(ant|antenna|element|port))(_id|_idx|_index|_[gm]?hz)?"
)
UNUSED = ("", "nan", "na", "n/a")


def find_path_table(path: Path) -> TextTable | None:
    try:
        lines = read_lines(path, MAX_TABLE_BYTES)
    except UserError as error:
        if "not a text file" in str(error):
            return None
        raise
    return find_table(path, lines, lambda cells: found if len(found := _columns(cells)) >= 3 else {})


def read_path_table(table: TextTable, options: FileOptions) -> Traced:
    found, path = _columns(table.header), table.path
    for name, places in found.items():
        require(len(places) == 1, f"Row {table.number} of {path} has {len(places)} {name} columns. Keep one.")
    in_parts = {"a_real", "a_imag"} <= found.keys()
    tool = check_complete({*found, *["a"] * in_parts}, path)
    require("sample" in found, f"{path} lacks the column sample, which says whose path each row is. Add it.")
    wanted = [*(("a_real", "a_imag") if in_parts and tool == "Sionna" else NAMINGS[tool][:1]), *NAMINGS[tool][1:]]
    if {*"xyz"} <= found.keys():
        wanted += "xyz"
    require(options.polarisation is None, f"{path} holds one polarisation. Leave out polarisation=.")
    unread = {at: name for at, name in enumerate(table.header) if name and [at] not in found.values()}
    suspects = [at for at, name in unread.items() if re.fullmatch(SPLITS_CHANNELS, _name_and_unit(name)[0])]
    transmitter, values_by_sample = _transmitter(table, found, options), dict[str, list[str]]()

    labels, numbers, cells_read = [], array("q"), {name: array("d") for name in wanted}
    rows = tqdm(table.rows(found["sample"][0]), "reading paths", len(table.lines), unit="row", delay=2, leave=False)
    for row, cells in rows:
        cells += [""] * (len(table.names) - len(cells))
        if transmitter is not None and _label(cells[found["tx"][0]]) != transmitter:
            continue
        labels.append(cells[found["sample"][0]])
        for at, first in zip(
            suspects, values_by_sample.setdefault(labels[-1], [cells[at] for at in suspects]), strict=True
        ):
            require(
                cells[at] == first,
                f"Row {row} of {path} has another {unread[at]} than the rest of its sample, and would be added to "
                f"them. Keep one {unread[at]}, or give each its own sample.",
            )
        require(labels[-1], f"Row {row} of {path} has no sample. Fill it in on every row.")
        numbers.append(row)
        for name, values in cells_read.items():
            cell = cells[found[name][0]]
            parts = _complex(cell) if name == "a" else (number(cell),)
            if math.isnan(parts[0]) and cell.lower() not in UNUSED:
                raise UserError(f"Row {row} of {path} has {name} = {cell[:40]}, which is not a number.")
            values.extend(parts)
    require(labels, f"{path} holds no paths. Put one on each row.")

    samples, notes = _sample_numbers(labels)
    order = np.argsort(samples, kind="stable")
    slots = np.empty_like(samples)
    slots[order] = np.arange(len(samples)) - np.searchsorted(samples[order], samples[order])
    require(slots.max() < MAX_PATHS, f"A sample of {path} has over {MAX_PATHS:,} paths. Keep the strongest.")

    def grid(values: np.ndarray) -> np.ndarray:
        out = np.full((samples.max() + 1, slots.max() + 1), np.nan, values.dtype)
        out[samples, slots] = values
        return out

    units = {name: _name_and_unit(table.names[found[name][0]])[1] for name in cells_read}
    header = f"Row {table.number} of {path}"
    columns = {
        name: grid(in_own_unit(np.array(values).view(complex if name == "a" else float), name, units[name], header))
        for name, values in cells_read.items()
    }
    if "a_real" in columns:
        columns["a"] = columns["a_real"] + 1j * columns["a_imag"]
    position = np.stack(
        [columns[axis][:, 0] if axis in columns else np.full(samples.max() + 1, np.nan) for axis in "xyz"], -1
    )
    lines = grid(np.array(numbers, float))
    if unread:
        notes.append(f"the column(s) {', '.join(list(unread.values())[:8])} are not read.")
    is_older = tool == "DeepMIMO" and table.header[found["aod_az"][0]].lower().startswith("dod")
    form = f"{tool}'s {'older ' if is_older else ''}names"
    return Traced(tool, columns, position, lambda *at: f"Row {lines[at]:.0f} of {path}", form, notes, units)


def _transmitter(table: TextTable, found: dict[str, list[int]], options: FileOptions) -> str | None:
    """The label of the one whose rows are read, if there is a column for it."""
    if "tx" not in found:
        options.chosen_transmitter(["0"])
        return None
    labels = list(dict.fromkeys(_label(cells[found["tx"][0]]) for _, cells in table.rows(found["tx"][0])))
    return labels[options.chosen_transmitter(labels)] if labels else None


def _label(cell: str) -> str:
    """A spreadsheet may write 1 as 1.0."""
    return cell if math.isnan(number(cell)) else f"{number(cell):.15g}"


def _columns(cells: list[str]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for index, cell in enumerate(cells):
        if (name := _name_and_unit(cell)[0]) in KNOWN:
            found.setdefault(name, []).append(index)
    return found


def _name_and_unit(cell: str) -> tuple[str, str]:
    name, unit = name_and_unit(cell)
    return ALIASES.get(name, name), unit


def _complex(cell: str) -> tuple[float, float]:
    """As Python, MATLAB or a spreadsheet prints one."""
    try:
        value = complex(
            re.sub(r"i(?=\)?$)", "j", cell.lower().replace(" ", "").replace(",", ".").replace("+-", "-").lstrip("'"))
        )
    except ValueError:
        return math.nan, math.nan
    return value.real, value.imag


def _sample_numbers(labels: list[str]) -> tuple[np.ndarray, list[str]]:
    """Whole numbers keep their order and their gaps, which are blocked positions. Other labels count as they come."""
    distinct = {label: number(label) for label in dict.fromkeys(labels)}
    values = np.array(list(distinct.values()))
    if np.all(values == values.round()) and np.ptp(values) < min(MAX_ROWS, 100 * len(values)):
        notes = [f"row 0 of the results is sample {values.min():.0f}."] if values.min() else []
        return (np.array([distinct[label] for label in labels]) - values.min()).astype(int), notes
    places = {label: place for place, label in enumerate(distinct)}
    return np.array([places[label] for label in labels]), ["the results follow the samples as they first appear."]
