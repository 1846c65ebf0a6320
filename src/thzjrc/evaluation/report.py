"""What an evaluation gives back: its tables, and one self-contained page."""

import base64
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from types import MappingProxyType
from typing import Any

import jinja2
from matplotlib.figure import Figure

from thzjrc import __version__
from thzjrc.errors import require
from thzjrc.evaluation.comparison import SNR_AXIS_DB
from thzjrc.evaluation.exports import as_csv, as_latex, as_markdown
from thzjrc.evaluation.plots import compared_beampatterns, report_pictures
from thzjrc.evaluation.tables import Table, as_text, tables
from thzjrc.files import write_bytes, write_csv, write_json
from thzjrc.solvers.score import RATE_PER_MISSING_DB

EXPLANATIONS = {
    "Beamformers": "Means with 95% confidence intervals; the two columns against MMO-AltMin are paired by channel. "
    "Target gain is over an isotropic array, on the weakest target. A row without an arrow is given the directions. "
    f"The score is the rate, less {RATE_PER_MISSING_DB:g} bit/s/Hz for each dB by which a case's weakest target misses "
    "min_gain_db, or without that key the gain that MMO-AltMin reaches on the same case.",
    "Direction finding": "From the same echoes, through the network's analog combiner unless a row names another. The "
    "bound is Cramér and Rao's, behind that combiner.",
    "Ranking of the deepbf checkpoints": "By the score.",
    "Ranking of the deepmusic checkpoints": "By the share of scenes within 1°, then by RMSE.",
}
PICTURES = {
    "rate_and_gain": (
        "Spectral efficiency and target gain",
        "Read the two together: a design can win one by giving up the other.",
    ),
    "beampattern": ("Beampattern", "The first case. Peaks away from the targets serve the receiver."),
    "direction_error": ("Direction error", "The share of scenes in which no target is further off than this."),
    "time": ("Time per design", "From the channel matrix to F_RF and F_BB, for one case on one thread."),
}


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    table: Table | None = None
    png: bytes | None = None
    links: Mapping[str, str] | None = None


def write_page(path: Path, title: str, facts: Sequence[str], sections: Sequence[Section]) -> None:
    environment = jinja2.Environment(autoescape=True)
    environment.filters["base64"] = lambda content: base64.b64encode(content).decode()
    template = environment.from_string((files("thzjrc.evaluation") / "report.html").read_text("utf-8"))
    page = template.render(title=title, facts=facts, sections=sections, version=__version__)
    write_bytes(path, page.encode(errors="replace"))


def write_report(
    folder: Path,
    results: Mapping[str, Any],
    facts: Sequence[str],
    studies: Mapping[str, Section] = MappingProxyType({}),
) -> list[Path]:
    """Write report.html, metrics.csv, the pictures, and last of all metrics.json. Returns the pictures."""
    pictures = report_pictures(dict(results))
    pictures |= {name: section.png for name, section in studies.items() if section.png}
    for name, png in pictures.items():
        write_bytes(folder / f"{name}.png", png)
    sections = [Section(title, EXPLANATIONS.get(title, ""), table) for title, table in tables(results).items()]
    sections += studies.values()
    sections += [Section(*texts, png=pictures[name]) for name, texts in PICTURES.items() if name in pictures]
    write_page(folder / "report.html", "Learned and model-based beamforming", facts, sections)
    keys = ("label", "rate", "rate_ci", "gain_db", "gain_db_ci", "rate_mmse", "phase_shifters", "time_ms", "score")
    write_csv(
        folder / "metrics.csv",
        ({"name": name} | {k: row.get(k) for k in keys} for name, row in results["methods"].items()),
    )
    write_json(folder / "metrics.json", {"format_version": 1, "snr_axis_db": SNR_AXIS_DB} | dict(results))
    return [folder / f"{name}.png" for name in pictures]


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
    main: str | None = None  # the title of the table that is exported; by default the first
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
        """The main table as text, which is also written to `path` if that is given."""
        return self._exported(as_csv, path)

    def to_latex(self, path: str | Path | None = None) -> str:
        """The main table as a `tabular`, which needs the package booktabs."""
        return self._exported(as_latex, path)

    def to_markdown(self, path: str | Path | None = None) -> str:
        return self._exported(as_markdown, path)

    def write_tables(self) -> None:
        """``table.csv``, ``table.tex`` and ``table.md``, beside the page."""
        if self.tables:
            for suffix, export in {"csv": self.to_csv, "tex": self.to_latex, "md": self.to_markdown}.items():
                export(self.page.with_name(f"table.{suffix}"))

    def write_numbers(self) -> None:
        """The tables, and last of all ``metrics.json``, which marks the report as whole."""
        self.write_tables()
        write_json(self.page.with_name("metrics.json"), {"format_version": 1} | self.metrics)

    def _exported(self, form: Callable[[Table], str], path: str | Path | None) -> str:
        require(self.tables, "This report has no table. Leave out figures=.")
        text = form(self.tables[self.main or next(iter(self.tables))])
        if path:
            write_bytes(Path(path), text.encode(errors="replace"))
        return text

    def plot_beampattern(self) -> Figure:
        """The main methods on the first case."""
        require(
            "beampattern" in self.metrics,
            "This report has no beampattern. Evaluate without figures= and without a named task.",
        )
        return compared_beampatterns(self.metrics)
