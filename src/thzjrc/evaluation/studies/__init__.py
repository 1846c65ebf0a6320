"""The parts of a report that only some jobs have: about pilots, faint echoes and several users."""

from collections.abc import Iterable
from pathlib import Path

from thzjrc.evaluation.figures.drawing import draw, summarise
from thzjrc.evaluation.figures.spec import Chart, Point
from thzjrc.evaluation.report import Section
from thzjrc.files import write_csv


def charted(chart: Chart, points: Iterable[Point], text: str, folder: Path) -> dict[str, Section]:
    """The chart as a section of the report. Its numbers go to a CSV file."""
    rows = summarise(chart, points)
    write_csv(folder / f"{chart.name}.csv", rows)
    return {chart.name: Section(chart.title, text, png=draw(chart, rows))}
