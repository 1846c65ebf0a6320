"""Tables of text, as people, editors and spreadsheets save them."""

import csv
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sized
from dataclasses import dataclass
from pathlib import Path

from thzjrc.errors import UserError, require
from thzjrc.io.text import MAX_TEXT_BYTES, read_text

SPREADSHEET_ERROR = r"#\W?[A-Z][A-Z/0]*[!?]?(?= *([,;\t|]|$))"  # #DIV/0! or #N/A, which is no comment
UNIT = r"[(\[]? *(in )?(°|deg(s|rees?)?|rad(s|ians?)?|[mμunp]?s(ec)?|db[mw]?|[mck]?m|m?w|-|linear)? *[)\]]?"
NUMBER = re.compile(r"'?([-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?) ?(°|deg)?")
OPEN_QUOTE = re.compile(r'(^|[,;\t| ])"[^"]*$')
HEADER_WITHIN = 200  # lines
Line = tuple[int, str]
NumberedCells = tuple[int, list[str]]


@dataclass(frozen=True)
class TextTable:
    """`names` are those of the header in row `number`, each with its unit if a row of units follows."""

    path: Path
    number: int
    names: list[str]
    header: list[str]
    delimiter: str
    lines: list[Line]

    def rows(self, last_needed: int) -> Iterator[NumberedCells]:
        for number, line in self.lines:
            cells = split(line, self.delimiter)
            if cells != self.header:
                require(
                    last_needed < len(cells) <= len(self.names),
                    f"Row {number} of {self.path} has {len(cells)} values under {len(self.names)} column names. "
                    "With decimal commas, separate by semicolons.",
                )
                yield number, cells


def read_lines(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> list[Line]:
    """The lines that hold something, by number. Of a Markdown page, those inside its fences."""
    text = unicodedata.normalize("NFKC", read_text(path, most_bytes).replace("º", "°")).replace("−", "-")
    lines = list(enumerate(text.split("\n"), 1))
    fences = [at for at, (_, line) in enumerate(lines) if line.lstrip().startswith(("```", "~~~"))]
    if fences:
        ends = [*fences[1::2], len(lines)]
        lines = [line for first, end in zip(fences[::2], ends, strict=False) for line in lines[first + 1 : end]]
    kept = ((number, line.strip(" ")) for number, line in _whole_cells(lines, path) if line.strip(' \t,;|"'))
    kept = ((number, line) for number, line in kept if not line.lower().strip('"').startswith("sep="))
    return [(n, line.removeprefix("|")) for n, line in kept if not re.fullmatch(r"[|: -]*---[|: -]*", line)]


def _whole_cells(lines: list[Line], path: Path) -> Iterator[Line]:
    """Join the lines that a break inside a quoted cell has parted."""
    rest = iter(lines)
    for number, line in rest:
        is_open = line.count('"') % 2 and not line.startswith("#") and OPEN_QUOTE.search(line.replace('""', ""))
        while is_open and line.count('"') % 2:
            following = next(rest, None)
            if following is None:
                raise UserError(f"Row {number} of {path} opens a quote that is never closed. Close or remove it.")
            line = f"{line} {following[1]}"
        yield number, line


def find_table(path: Path, lines: list[Line], columns: Callable[[list[str]], Sized]) -> TextTable | None:
    """The rows under the first line in which `columns` knows a name, or two if only spaces part them."""
    for at, (row, line) in enumerate(lines[:HEADER_WITHIN]):
        spaced = not re.search(r"[,(\[]", line) and " " in line.lstrip("# ")
        marks = [mark for mark in ";\t|" if mark in re.sub(r'"[^"]*"', "", line)][:1] or [",", *" " * spaced]
        for delimiter in (mark for mark in marks if len(columns(split(line, mark))) > (mark == " ")):
            header, body = split(line, delimiter), without_comments(path, lines[at + 1 :])
            delimiter = delimiter if len(header) > 1 else ";"
            units = split(body[0][1], delimiter) if body else []
            if not _are_units(units):
                return TextTable(path, row, header, header, delimiter, body)
            names = [
                f"{name} ({unit})" if unit.strip("-") else name
                for name, unit in zip(header, units + [""] * len(header), strict=False)
            ]
            return TextTable(path, row, names, header, delimiter, body[1:])
    return None


def _are_units(cells: list[str]) -> bool:
    known = [cell for cell in cells if cell.strip("-") and re.fullmatch(UNIT, cell.lower())]
    return bool(known or set(cells) - {""} == {"-"}) and all(math.isnan(number(cell)) for cell in cells)


def without_comments(path: Path, lines: list[Line]) -> list[Line]:
    for row, line in lines:
        if line.startswith("#") and (error := re.match(SPREADSHEET_ERROR, line)):
            raise UserError(f"Row {row} of {path} holds the spreadsheet error {error[0]}. Mend or remove the row.")
    return [(row, line) for row, line in lines if not line.startswith("#")]


def split(line: str, delimiter: str) -> list[str]:
    reader = csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(reader, [])]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def number(cell: str) -> float:
    """With a decimal point or comma; NaN for anything else."""
    match = NUMBER.fullmatch(cell.lower())
    return float(match[1].replace(",", ".")) if match else math.nan
