"""The results as tables of text, for the terminal, the page and W&B alike."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from thzjrc.compat.moved import forwarder

Table = list[dict[str, str]]
Row = Mapping[str, Any]


def estimate(key: str, digits: int = 2, scale: float = 1, sign: str = "") -> Callable[[Row], str]:
    def cell(row: Row) -> str:
        if row.get(key) is None or math.isnan(row[key]):
            return ""
        interval = f" ± {scale * row[f'{key}_ci']:.{digits}f}" if f"{key}_ci" in row else ""
        return f"{scale * row[key]:{sign}.{digits}f}{interval}"

    return cell


def as_text(table: Table) -> str:
    rows = [list(table[0]), *(list(row.values()) for row in table)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows)


def table_of(rows: Mapping[Any, Row], columns: Mapping[str, Callable[[Row], str]]) -> Table:
    used = {title: cell for title, cell in columns.items() if any(map(cell, rows.values()))}
    return [{title: cell(row) for title, cell in used.items()} for row in rows.values()]


__getattr__ = forwarder(__name__)
