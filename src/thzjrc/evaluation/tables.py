"""Rows as tables of text, and those as CSV, LaTeX or Markdown. Labels may come from users, so signs are escaped."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tabulate import tabulate

from thzjrc.files import csv_text

Table = list[dict[str, str]]
Row = Mapping[str, Any]
Cell = Callable[[Row], str]

BEAM_COLUMNS = {"score": "Score", "rate": "Rate (bit/s/Hz)", "gain_db": "Gain (dB)"}
EXPLANATION = (
    "± is a 95% interval over the cases, or over their groups, and [low, high] is Wilson's for a share. The lead is "
    "the mean difference from the best classical row on the same cases. Rows that cannot be told apart share a rank. "
    "A row without a rank knows more than its rivals, has other hardware, or is not as published. Trained networks "
    "stand in the order of their validation scores."
)
NEW = "▶ "  # marks a row that was scored now, which means nothing in a paper
ENDS = re.compile(r"([\d.]+) \[([\d.]+), ([\d.]+)\]")
LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, LaTeX would read it as a length
    "*": "{*}",
    "±": r"$\pm$",
    "°": r"$^\circ$",
    "→": r"$\rightarrow$",
}


def as_table(rows: Sequence[Row], metrics: Mapping[str, str] = BEAM_COLUMNS) -> Table:
    """A report's rows. `metrics` has the title of each number, and a column that says nothing is left out."""
    shared = Counter(row.get("rank") for row in rows)
    estimates = {title: estimate(key, digits_for(rows, key)) for key, title in metrics.items()}
    score, *others = estimates.items()
    digits = digits_for(rows, "score")
    columns: dict[str, Cell] = {
        "Method": lambda row: row["label"],
        "Rank": lambda row: f"{row['rank']}{'=' * (shared[row['rank']] > 1)}" if "rank" in row else "",
        score[0]: score[1],
        "Lead": lambda row: estimate("lead", digits, "+z")(row) if row.get("verdict") else "",
        "Verdict": lambda row: row.get("verdict", "") if "rank" in row else "",
        "Seeds": lambda row: str(row["seeds"]) if row.get("seeds", 1) > 1 else "",
        "Deviation": lambda row: f"{row['score_std']:.{digits}f}" if row.get("seeds", 1) > 1 else "",
        **dict(others),
    }
    if sum(row.get("validation_score") is not None for row in rows) > 1:
        columns["Validation"] = estimate("validation_score", digits)
    if len({row["phase_shifters"] for row in rows if row.get("phase_shifters")}) > 1:
        columns |= {"Shifters": _amount("phase_shifters"), "Gbit/J": _amount("bits_per_joule", 2, 1e-9)}
    columns |= {key: _setting(key) for row in rows for key in row.get("settings", ())}
    columns |= {
        "Listens through": lambda row: row.get("listens", ""),
        "Time (ms)": _amount("time_ms", 1),
        "Weights": _amount("parameters"),
        "Training (s)": _amount("training_s"),
        "Set-up (s)": _amount("setup_s", 1),
        "Not as published": lambda row: row.get("differs", ""),
    }
    return table_of(rows, columns | COUNTS | estimates)  # a metric keeps its title, if one of ours has the same


def table_of(rows: Sequence[Row], columns: Mapping[str, Cell]) -> Table:
    used = {title: cell for title, cell in columns.items() if any(map(cell, rows))}
    return [{title: cell(row) for title, cell in used.items()} for row in rows]


def estimate(key: str, digits: int = 2, sign: str = "z") -> Cell:
    def cell(row: Row) -> str:
        value, interval, low, high = (_finite(row.get(key + end)) for end in ("", "_ci", "_low", "_high"))
        if value is None:
            return ""
        if low is not None:
            return f"{value:.{digits}f} [{low:z.{digits}f}, {high:.{digits}f}]"
        return f"{value:{sign}.{digits}f}" + ("" if interval is None else f" ± {interval:.{digits}f}")

    return cell


def digits_for(rows: Sequence[Row], key: str) -> int:
    """Two, or as many as a column of small numbers needs. A hundredth of a decibel is as good as none."""
    sizes = [] if key.endswith("_db") else sorted(abs(row[key]) for row in rows if _finite(row.get(key)))
    return min(8, max(2, 2 - math.floor(math.log10(sizes[len(sizes) // 2])))) if sizes else 2


def _amount(key: str, digits: int = 0, scale: float = 1) -> Cell:
    """Empty where it rounds to nothing."""
    return lambda row: f"{value:,.{digits}f}" if round(value := scale * (row.get(key) or 0), digits) else ""


def _setting(key: str) -> Cell:
    return lambda row: str(row.get("settings", {}).get(key, ""))


def _finite(value: float | None) -> float | None:
    return value if value is not None and math.isfinite(value) else None


COUNTS: dict[str, Cell] = {
    "Cases": _amount("cases"),
    "Groups": lambda row: _amount("groups")(row) if row.get("groups") != row.get("cases") else "",
}


def as_text(table: Table) -> str:
    rows = [list(table[0]), *(list(row.values()) for row in table)]  # as headers, the titles would be padded wider
    return tabulate(rows, tablefmt="plain", colalign=["left"], stralign="right", disable_numparse=True)


def as_csv(table: Table) -> str:
    """Numbers are numbers, and an interval has a column of its own."""
    rows = []
    cells_of = [(title, cell) for row in table for title, cell in list(row.items())[1:]]
    has_interval = {title for title, cell in cells_of if " ± " in cell}
    has_ends = {title for title, cell in cells_of if ENDS.fullmatch(cell)}
    for row in table:
        (first, label), *rest = row.items()
        cells: dict[str, object] = {first: label.removeprefix(NEW)}
        for title, cell in rest:
            value, _, interval = cell.partition(" ± ")
            cells[title] = _number(value)
            if title in has_ends:
                parts = ends.groups() if (ends := ENDS.fullmatch(cell)) else (value, "", "")
                cells |= zip((title, f"{title} low", f"{title} high"), map(_number, parts), strict=True)
            if title in has_interval:
                cells[f"{title} ±"] = _number(interval)
        rows.append(cells)
    return csv_text(rows)


def as_latex(table: Table) -> str:
    """A `tabular`, which needs the package booktabs. `tabulate` would leave a label's `[` and `*` to LaTeX."""

    def escaped(cell: str) -> str:
        return re.sub(r"^-(?=\d)", "$-$", "".join(LATEX.get(sign, sign) for sign in cell))

    header, *rows = (" & ".join(map(escaped, cells)) + r" \\" for cells in _cells(table))
    columns = "l" + "r" * (len(table[0]) - 1)
    lines = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        header,
        r"\midrule",
        *rows,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def as_markdown(table: Table) -> str:
    def escaped(cell: str) -> str:
        return re.sub(r"([\\|*_`\[\]$~])", r"\\\1", cell.replace("&", "&amp;").replace("<", "&lt;"))

    header, *rows = (f"| {' | '.join(map(escaped, cells))} |" for cells in _cells(table))
    return "\n".join([header, "| --- |" + " ---: |" * (len(table[0]) - 1), *rows]) + "\n"


def _cells(table: Table) -> list[list[str]]:
    lines = [list(table[0]), *(list(row.values()) for row in table)]
    return [[" ".join(cell.removeprefix(NEW).split()) for cell in line] for line in lines]


def _number(cell: str) -> float | str:
    if not re.fullmatch(r"[+-]?[\d,]+(\.\d+)?", cell):
        return cell
    digits = cell.replace(",", "")
    return float(digits) if "." in digits else int(digits)
