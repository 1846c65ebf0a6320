"""One self-contained page."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from types import MappingProxyType
from typing import Any

import jinja2

from thzjrc import __version__
from thzjrc.evaluation.comparison import SNR_AXIS_DB
from thzjrc.evaluation.plots import report_pictures
from thzjrc.evaluation.tables import Table, tables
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
