"""What an evaluation gives back: its tables, and one self-contained page."""

import base64
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from thzjrc import __version__
from thzjrc.errors import require
from thzjrc.evaluation.plots import compared_beampatterns
from thzjrc.evaluation.tables import Table, as_csv, as_latex, as_markdown, as_text
from thzjrc.files import write_bytes, write_json

CHARTS = ("speed", "users", "pilots", "found", "labels")  # each has its numbers in a CSV file
PICTURES = (
    "score_against_time",
    "rate_and_gain",
    "beampattern",
    "direction_error",
    "user_beams",
    "scene",
    "site_map",
)
REPORT_FILES = (
    *("report.html", "metrics.json", "submission.json", "table.csv", "table.tex", "table.md"),
    *(f"{name}.png" for name in (*CHARTS, *PICTURES)),
    *(f"{name}.csv" for name in CHARTS),
)


@dataclass(frozen=True)
class Section:
    """A part of a page. With a `name`, its picture and its `rows` are files too. `numbers` join ``metrics.json``."""

    title: str
    text: str = ""
    table: Table | None = None
    png: bytes | None = None
    links: Mapping[str, str] | None = None
    name: str | None = None
    rows: Sequence[Mapping[str, Any]] = ()
    numbers: Mapping[str, Any] = field(default_factory=dict)


def write_page(path: Path, title: str, facts: Sequence[str], sections: Sequence[Section]) -> None:
    environment = jinja2.Environment(autoescape=True)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = environment.from_string((files("thzjrc.evaluation") / "report.html").read_text("utf-8"))
    page = template.render(title=title, facts=facts, sections=sections, version=__version__)
    write_bytes(path, page.encode(errors="replace"))


@dataclass(frozen=True, repr=False)
class Report(Mapping[str, Table]):
    """The tables by title, each a list of rows of text, which `pandas.DataFrame` takes.

    Attributes:
        metrics: the numbers behind them, as in ``metrics.json``.
        page: ``report.html``.
    """

    tables: dict[str, Table]
    metrics: dict[str, Any]
    notes: list[str]
    page: Path
    pictures: Sequence[Path] = ()

    def __getitem__(self, title: str) -> Table:
        return self.tables[title]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tables)

    def __len__(self) -> int:
        return len(self.tables)

    def __repr__(self) -> str:
        return "\n".join([*(f"{title}\n{as_text(table)}\n" for title, table in self.tables.items()), *self.notes])

    def to_csv(self, path: str | Path | None = None) -> str:
        """The first table as text, which is also written to `path` if that is given."""
        return self._exported(as_csv, path)

    def to_latex(self, path: str | Path | None = None) -> str:
        """The first table as a `tabular`, which needs the package booktabs."""
        return self._exported(as_latex, path)

    def to_markdown(self, path: str | Path | None = None) -> str:
        return self._exported(as_markdown, path)

    def write_numbers(self) -> None:
        """The first table in each format, and last of all ``metrics.json``, which marks the report as whole."""
        for suffix, export in {"csv": self.to_csv, "tex": self.to_latex, "md": self.to_markdown}.items():
            export(self.page.with_name(f"table.{suffix}"))
        write_json(self.page.with_name("metrics.json"), {"format_version": 1} | self.metrics)

    def _exported(self, form: Callable[[Table], str], path: str | Path | None) -> str:
        require(self.tables, "This report has no table. Leave out figures=.")
        text = form(self.tables[next(iter(self.tables))])
        if path:
            write_bytes(Path(path), text.encode(errors="replace"))
        return text

    def plot_beampattern(self) -> Figure:
        """The main methods on the first case."""
        require(
            "beampattern" in self.metrics,
            "This report has no beampattern. Evaluate without figures= and without a named task.",
        )
        return compared_beampatterns(self.metrics["beampattern"])
