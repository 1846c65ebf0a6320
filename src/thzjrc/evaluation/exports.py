"""A table as CSV, LaTeX or Markdown. Labels may come from users, so each format's own signs are escaped."""

import re

from thzjrc.evaluation.tables import Table
from thzjrc.files import csv_text

NEW = "▶ "  # marks a row that was scored now, which means nothing in a paper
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


def as_csv(table: Table) -> str:
    """Numbers are numbers, and an interval has a column of its own."""
    rows = []
    has_interval = {title for row in table for title, cell in list(row.items())[1:] if " ± " in cell}
    for row in table:
        (first, label), *rest = row.items()
        cells: dict[str, object] = {first: label.removeprefix(NEW)}
        for title, cell in rest:
            value, _, interval = cell.partition(" ± ")
            cells[title] = _number(value)
            if title in has_interval:
                cells[f"{title} ±"] = _number(interval)
        rows.append(cells)
    return csv_text(rows)


def as_latex(table: Table) -> str:
    """A `tabular`, which needs the package booktabs."""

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
