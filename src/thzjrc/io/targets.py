"""Target directions, inline or from a CSV file."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from thzjrc.errors import UserError, require
from thzjrc.io.tables import NumberedCells, TextTable, find_table, number, read_lines, split, without_comments
from thzjrc.missing import MissingKeys
from thzjrc.physics import System
from thzjrc.physics.arrays import rotation
from thzjrc.physics.system import MAX_TARGETS
from thzjrc.schema import as_plain

NAMES = {"azimuth": r"az|azi|azim|azimuth?|phi|φ", "elevation": r"el|ele|elev|elevation|zenith|theta|θ"}
UNITS = r"deg|degs|degrees?|rad|radians?|angle|target|in"
OTHER_UNITS = r"[(\[] *(in )?(mrad|mils?|gon|grad|[mμunp]?s|db[mw]?|[mck]?m|m?w) *[)\]]"
HORIZON = 90.0
NEAR_ZENITH = 30.0
Target = tuple[str, list[float]]  # where it stands, and its one or two angles


@dataclass(frozen=True)
class TargetConventions:
    """The keys that say how the targets' numbers are meant, where a header does not."""

    target_unit: Literal["deg", "rad"] | None = None
    elevation_from: Literal["zenith", "horizon"] | None = None


def read_targets(
    source: Any, system: System, keys: TargetConventions = TargetConventions(), missing: MissingKeys | None = None
) -> np.ndarray:
    """``[target, 2]`` in degrees, with the elevation from the zenith. An azimuth alone is on the horizon."""
    if isinstance(source, str | Path):
        rows, keys = _from_file(Path(source), keys)
    else:
        rows = _inline([] if source is None else as_plain(source))
    require(len(rows) <= MAX_TARGETS, f"There are {len(rows):,} targets; the limit is {MAX_TARGETS}. Give fewer.")
    with MissingKeys() if missing is None else missing as missing:
        if not keys.target_unit and _could_be_radians([angles for _, angles in rows]):
            keys = replace(keys, target_unit="rad")
            missing.add("target_unit=rad", "the targets' angles are all under 2π: rad for radians, or deg for degrees.")
        if keys.target_unit == "rad":
            rows = [(where, np.degrees(angles).round(4).tolist()) for where, angles in rows]
        elevations = [angle for _, angles in rows for angle in angles[1:]]
        if not keys.elevation_from and min(elevations, default=HORIZON) < NEAR_ZENITH and _is_upright(system):
            keys = replace(keys, elevation_from="horizon")
            missing.add(
                "elevation_from=horizon",
                f"an elevation of {min(elevations):g}° is far above an upright array, as ours count from the zenith, "
                "with the horizon at 90°. horizon counts up from the horizon, and zenith keeps them as they are.",
            )
        return np.array([_direction(*row, keys) for row in rows], np.float32).reshape(-1, 2)


def _could_be_radians(rows: list[list[float]]) -> bool:
    """Whole azimuths alone, such as 5, are degrees."""
    angles = [angle for row in rows for angle in row]
    fit = all(abs(angle) <= most + 1e-2 for row in rows for angle, most in zip(row, (math.tau, math.pi), strict=False))
    return fit and any(angles) and (len(angles) > len(rows) or any(angle % 1 for angle in angles))


def _is_upright(system: System) -> bool:
    normal = next(place for place, axis in enumerate("xyz") if axis not in system.plane)
    return abs(rotation(torch.tensor(system.orientation))[2, normal].item()) < 0.7


def _inline(values: Any) -> list[Target]:
    values = values if isinstance(values, list) else [values]
    if len(values) == 2 and not any(isinstance(value, list) for value in values):
        first, second = values
        raise UserError(
            f"targets={values} is ambiguous. Write [[{first},{second}]] for one, [[{first}],[{second}]] for two."
        )
    rows = (value if isinstance(value, list) else [value] for value in values)
    return [_target([number(str(v)) for v in row], row, f"Target {count}") for count, row in enumerate(rows, 1)]


def _from_file(path: Path, keys: TargetConventions) -> tuple[list[Target], TargetConventions]:
    """With the conventions that its header adds."""
    lines = read_lines(path)
    if table := find_table(path, lines, _columns):
        targets, keys = _with_header(table, keys)
    else:
        targets = _without_header(path, without_comments(path, lines))
    require(targets, f"{path} holds no targets. Put one on each row: azimuth, elevation.")
    return targets, keys


def _with_header(table: TextTable, keys: TargetConventions) -> tuple[list[Target], TargetConventions]:
    names, columns, where = table.names, _columns(table.header), f"Row {table.number} of {table.path}"
    for angle, found in columns.items():
        require(len(found) == 1, f"{where} has {len(found)} {angle} columns. Keep one.")
    require("azimuth" in columns, f"{where} has no azimuth column. Name one azimuth.")
    require(
        "elevation" in columns or not any(suspect.lower().startswith("el") for suspect in names),
        f"{where}: is one of {', '.join(names)} the elevation? Name it elevation, or remove it.",
    )
    picked, targets = [columns[angle][0] for angle in NAMES if angle in columns], []
    for name in (names[at] for at in picked):
        require(not re.search(OTHER_UNITS, name.lower()), f"{where} has {name}. Give degrees or radians.")
    rows = list(table.rows(max(picked)))
    units = [_unit(f"{names[at]} {rows[0][1][at] if rows else ''}") for at in picked]
    stated = next(filter(None, units), None)
    require(
        not (stated and keys.target_unit) or keys.target_unit in units,
        f"{where} gives the unit. Leave out target_unit.",
    )
    factors = [math.degrees(1) if (unit or stated) == "rad" else 1 for unit in units]
    for row, cells in rows:
        angles = [factor * number(cells[at]) for at, factor in zip(picked, factors, strict=True)]
        targets.append(_target(angles, cells, f"Row {row} of {table.path}"))
    if any("zenith" in names[at].lower() for at in picked):
        require(keys.elevation_from != "horizon", f"{where} names a zenith angle. Leave out elevation_from.")
        keys = replace(keys, elevation_from="zenith")
    return targets, replace(keys, target_unit="deg") if stated else keys


def _unit(text: str) -> str | None:
    return "rad" if re.search(r"(?<![a-z])rad", text.lower()) else "deg" if re.search("deg|°", text.lower()) else None


def _without_header(path: Path, lines: list[tuple[int, str]]) -> list[Target]:
    titles = []
    while lines and not re.search(r"""(^|[,;\t|])\s*["']?[-+.]?\d""", lines[0][1]):
        titles.append(lines.pop(0))
    delimiter = _delimiter([line for _, line in lines])
    rows: list[NumberedCells] = [(row, split(line, delimiter)) for row, line in lines]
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
        targets.append(_target([number(cell) for cell in cells], cells, where))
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


def _target(angles: list[float], cells: list[Any], where: str) -> Target:
    shown = ", ".join(map(str, cells))[:60]
    require(
        1 <= len(angles) <= 2 and not any(map(math.isnan, angles)),
        f"{where} ({shown}) is not an azimuth and an elevation in degrees. Give two numbers.",
    )
    return where, angles


def _direction(where: str, angles: list[float], keys: TargetConventions) -> list[float]:
    azimuth, *rest = angles
    require(-180 <= azimuth <= 360, f"{where} has azimuth {azimuth:g}, outside [-180, 360] degrees.")
    if not rest:
        return [azimuth, HORIZON]
    if keys.elevation_from == "horizon":
        require(abs(rest[0]) <= 90, f"{where} has elevation {rest[0]:g}, over 90 degrees from the horizon.")
        return [azimuth, HORIZON - rest[0]]
    require(
        0 <= rest[0] <= 180 + 1e-2,
        f"{where} has elevation {rest[0]:g}, outside [0, 180] degrees. It counts from the zenith, with the horizon at "
        "90. If yours count up from the horizon, give elevation_from=horizon.",
    )
    return [azimuth, rest[0]]
