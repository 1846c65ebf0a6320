"""Target directions, inline or from a CSV file."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from thzjrc.errors import UserError, require
from thzjrc.io.tables import Row, Table, find_table, number, read_lines, split, without_comments
from thzjrc.settings import as_plain

RANGES = {"azimuth": (-180, 360), "elevation": (0, 180)}
NAMES = {"azimuth": r"az|azi|azim|azimuth?|phi|φ", "elevation": r"el|ele|elev|elevation|zenith|theta|θ"}
UNITS = r"deg|degs|degrees?|rad|radians?|angle|target|in"
OTHER_UNITS = r"[(\[] *(in )?(mrad|mils?|gon|grad|[mμunp]?s|db[mw]?|[mck]?m|m?w) *[)\]]"
IN_PLANE = 90.0


def read_targets(source: Any) -> np.ndarray:
    """``[target, 2]`` in degrees. An azimuth alone is at elevation 90°."""
    targets = (
        _from_file(Path(source))
        if isinstance(source, str | Path)
        else _inline([] if source is None else as_plain(source))
    )
    return np.array(targets, np.float32).reshape(-1, 2)


def _inline(values: Any) -> list[list[float]]:
    values = values if isinstance(values, list) else [values]
    if len(values) == 2 and not any(isinstance(value, list) for value in values):
        first, second = values
        raise UserError(
            f"targets={values} is ambiguous. Write [[{first},{second}]] for one, [[{first}],[{second}]] for two."
        )
    rows = (value if isinstance(value, list) else [value] for value in values)
    return [_direction([number(str(v)) for v in row], row, f"Target {count}") for count, row in enumerate(rows, 1)]


def _from_file(path: Path) -> list[list[float]]:
    lines = read_lines(path)
    table = find_table(path, lines, _columns)
    targets = _with_header(table) if table else _without_header(path, without_comments(path, lines))
    require(targets, f"{path} holds no targets. Put one on each row: azimuth, elevation.")
    return targets


def _with_header(table: Table) -> list[list[float]]:
    names, columns, where = table.names, _columns(table.header), f"Row {table.number} of {table.path}"
    for angle, found in columns.items():
        require(len(found) == 1, f"{where} has {len(found)} {angle} columns. Keep one.")
    require("azimuth" in columns, f"{where} has no azimuth column. Name one azimuth.")
    require(
        "elevation" in columns or not any(suspect.lower().startswith("el") for suspect in names),
        f"{where}: is one of {', '.join(names)} the elevation? Name it elevation, or remove it.",
    )
    picked, targets = [columns[angle][0] for angle in RANGES if angle in columns], []
    for name in (names[at] for at in picked):
        require(not re.search(OTHER_UNITS, name.lower()), f"{where} has {name}. Give degrees or radians.")
    in_radians = [re.search(r"(?<![a-z])rad", names[at].lower()) for at in picked]
    for row, cells in table.rows(max(picked)):
        angles = [
            math.degrees(number(cells[at])) if rad else number(cells[at])
            for at, rad in zip(picked, in_radians, strict=True)
        ]
        targets.append(_direction(angles, cells, f"Row {row} of {table.path}"))
    return targets


def _without_header(path: Path, lines: list[tuple[int, str]]) -> list[list[float]]:
    titles = []
    while lines and not re.search(r"""(^|[,;\t|])\s*["']?[-+.]?\d""", lines[0][1]):
        titles.append(lines.pop(0))
    delimiter = _delimiter([line for _, line in lines])
    rows: list[Row] = [(row, split(line, delimiter)) for row, line in lines]
    if titles and rows and len(split(titles[-1][1], delimiter)) == len(rows[0][1]) > 1 and delimiter != " ":
        raise UserError(
            f"Row {titles[-1][0]} of {path} names columns that we do not know. Name them azimuth, elevation."
        )
    targets = []
    for row, cells in rows:
        where = f"Row {row} of {path}"
        require(
            len(cells) == len(rows[0][1]) <= 2,
            f"{where} has {len(cells)} value(s), which is ambiguous: is a comma a decimal mark, and which column is "
            "which? Add a header row naming azimuth and elevation, and use semicolons with decimal commas.",
        )
        targets.append(_direction([number(cell) for cell in cells], cells, where))
    return targets


def _delimiter(lines: list[str]) -> str:
    text = re.sub(r'"[^"]*"', "", "\n".join(lines))
    spaced = re.search(r"\d +[-+]?\d", text)
    return next((mark for mark in ";\t|" if mark in text), " " if spaced else ",")


def _columns(cells: list[str]) -> dict[str, list[int]]:
    """The columns whose name is an angle's, apart from its unit."""
    columns: dict[str, list[int]] = {}
    for index, cell in enumerate(cells):
        words = [word for word in re.findall(r"[^\W_]+", cell.lower()) if not re.fullmatch(UNITS, word)]
        for angle, pattern in NAMES.items():
            if len(words) == 1 and re.fullmatch(f"({pattern})({UNITS})?", words[0]):
                columns.setdefault(angle, []).append(index)
    return columns


def _direction(angles: list[float], cells: list[Any], where: str) -> list[float]:
    shown = ", ".join(map(str, cells))[:60]
    require(
        1 <= len(angles) <= 2 and not any(map(math.isnan, angles)),
        f"{where} ({shown}) is not an azimuth and an elevation in degrees.",
    )
    direction = [*angles, IN_PLANE][:2]
    for (name, (low, high)), value in zip(RANGES.items(), direction, strict=True):
        hint = " It is measured from the z axis: the horizon is 90." if name == "elevation" else ""
        require(low <= value <= high, f"{where} has {name} {value:g}, outside [{low}, {high}] degrees.{hint}")
    return direction
