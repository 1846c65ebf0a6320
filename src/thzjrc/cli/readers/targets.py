"""Target directions, inline or from a CSV file."""

import csv
import math
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np

from thzjrc.cli.readers.text import read_text
from thzjrc.errors import UserError, require

RANGES = {"azimuth": (-180, 360), "elevation": (0, 180)}
NAMES = {"azimuth": r"az|azi|azim|azimuth?|phi|φ", "elevation": r"el|ele|elev|elevation|zenith|theta|θ"}
UNITS = r"deg|degs|degrees?|rad|radians?|angle|target|in"
SPREADSHEET_ERROR = r"#\W?[A-Z][A-Z/0]*[!?]?(?= *([,;\t|]|$))"  # #DIV/0! or #N/A, which is no comment
IN_PLANE = 90.0
Row = tuple[int, list[str]]


def read_targets(source: Any) -> np.ndarray:
    """``[target, 2]`` in degrees. An azimuth alone is at elevation 90°."""
    targets = _from_file(Path(source)) if isinstance(source, str) else _inline([] if source is None else source)
    return np.array(targets, np.float32).reshape(-1, 2)


def _inline(values: Any) -> list[list[float]]:
    values = values if isinstance(values, list) else [values]
    if len(values) == 2 and not any(isinstance(value, list) for value in values):
        first, second = values
        raise UserError(
            f"targets={values} is ambiguous. Write [[{first},{second}]] for one, [[{first}],[{second}]] for two."
        )
    rows = (value if isinstance(value, list) else [value] for value in values)
    return [_direction([_number(str(v)) for v in row], row, f"Target {number}") for number, row in enumerate(rows, 1)]


def _from_file(path: Path) -> list[list[float]]:
    text = unicodedata.normalize("NFKC", read_text(path).replace("º", "°")).replace("−", "-")
    lines = [(n, line.strip(" ")) for n, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')]
    lines = [(n, line) for n, line in lines if not line.lower().strip('"').startswith("sep=")]
    headers = [i for i, (_, line) in enumerate(lines) if _columns(_split(line, _delimiter([line])))]
    if headers:
        header, lines = lines[headers[0]], lines[headers[0] + 1 :]
    for number, line in lines:
        if error := re.match(SPREADSHEET_ERROR, line):
            raise UserError(f"Row {number} of {path} holds the spreadsheet error {error[0]}. Mend or remove the row.")
    lines = [(n, line) for n, line in lines if not line.startswith("#")]
    targets = _with_header(path, header, lines) if headers else _without_header(path, lines)
    require(targets, f"{path} holds no targets. Put one on each row: azimuth, elevation.")
    return targets


def _with_header(path: Path, header: tuple[int, str], lines: list[tuple[int, str]]) -> list[list[float]]:
    delimiter = _delimiter([header[1]])
    names = _split(header[1], delimiter)
    columns = _columns(names)
    for angle, found in columns.items():
        require(len(found) == 1, f"Row {header[0]} of {path} has {len(found)} {angle} columns. Keep one.")
    require("azimuth" in columns, f"Row {header[0]} of {path} has no azimuth column. Name one azimuth.")
    require(
        "elevation" in columns or not any(suspect.lower().startswith("el") for suspect in names),
        f"Row {header[0]} of {path}: is one of {', '.join(names)} the elevation? Name it elevation, or remove it.",
    )
    targets = []
    for number, line in lines:
        cells, where = _split(line, delimiter if len(names) > 1 else ";"), f"Row {number} of {path}"
        if cells == names:
            continue
        require(
            max(found[0] for found in columns.values()) < len(cells) <= len(names),
            f"{where} has {len(cells)} values under {len(names)} column names. "
            "With decimal commas, separate by semicolons.",
        )
        picked = [(names[columns[angle][0]], _number(cells[columns[angle][0]])) for angle in RANGES if angle in columns]
        angles = [math.degrees(v) if re.search(r"(?<![a-z])rad", name.lower()) else v for name, v in picked]
        targets.append(_direction(angles, cells, where))
    return targets


def _without_header(path: Path, lines: list[tuple[int, str]]) -> list[list[float]]:
    titles = []
    while lines and not re.search(r"""(^|[,;\t|])\s*["']?[-+.]?\d""", lines[0][1]):
        titles.append(lines.pop(0))
    delimiter = _delimiter([line for _, line in lines])
    rows: list[Row] = [(number, _split(line, delimiter)) for number, line in lines]
    if titles and rows and len(_split(titles[-1][1], delimiter)) == len(rows[0][1]) > 1 and delimiter != " ":
        raise UserError(
            f"Row {titles[-1][0]} of {path} names columns that we do not know. Name them azimuth, elevation."
        )
    targets = []
    for number, cells in rows:
        where = f"Row {number} of {path}"
        require(
            len(cells) == len(rows[0][1]) <= 2,
            f"{where} has {len(cells)} value(s), which is ambiguous: is a comma a decimal mark, and which column is "
            "which? Add a header row naming azimuth and elevation, and use semicolons with decimal commas.",
        )
        targets.append(_direction([_number(cell) for cell in cells], cells, where))
    return targets


def _delimiter(lines: list[str]) -> str:
    text = re.sub(r'"[^"]*"', "", "\n".join(lines))
    spaced = re.search(r"\d +[-+]?\d", text) or (not re.search(r"[,(\[]", text) and len(_columns(text.split())) == 2)
    return next((mark for mark in ";\t|" if mark in text), " " if spaced else ",")


def _split(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _columns(cells: list[str]) -> dict[str, list[int]]:
    """The columns whose name is an angle's, apart from its unit."""
    columns: dict[str, list[int]] = {}
    for index, cell in enumerate(cells):
        words = [word for word in re.findall(r"[^\W_]+", cell.lower()) if not re.fullmatch(UNITS, word)]
        for angle, pattern in NAMES.items():
            if len(words) == 1 and re.fullmatch(f"({pattern})({UNITS})?", words[0]):
                columns.setdefault(angle, []).append(index)
    return columns


def _number(cell: str) -> float:
    match = re.fullmatch(r"'?([-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?) ?(°|deg)?", cell.lower())
    return float(match[1].replace(",", ".")) if match else math.nan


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
