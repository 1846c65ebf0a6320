"""A run's logged numbers as one CSV file and one plot."""

import csv
from pathlib import Path

from matplotlib.figure import Figure

from thzjrc.files import atomic, write_csv

COUNTERS = ("step", "epoch")


def write_curves(run: Path, draw: bool = True) -> None:
    """Merge the logs of every attempt. Where a resumed run repeats a step, the later attempt counts."""
    by_step: dict[int, dict[str, str]] = {}
    for log in sorted(run.glob("logs/version_*/metrics.csv"), key=lambda path: int(path.parent.name.split("_")[1])):
        with log.open(newline="") as file:
            for row in csv.DictReader(file):
                if row.get("step") and None not in (*row, *row.values()):  # a kill can cut the last line short
                    by_step.setdefault(int(row["step"]), {}).update({k: v for k, v in row.items() if v})
    rows = [by_step[step] for step in sorted(by_step)]
    names = sorted({name for row in rows for name in row} - set(COUNTERS))
    if not names:
        return
    write_csv(run / "metrics.csv", ({k: _number(row.get(k)) for k in (*COUNTERS, *names)} for row in rows))
    if draw:
        _draw(rows, [name for name in names if not name.startswith("test/")], run / "curves.png")


def _draw(rows: list[dict[str, str]], names: list[str], path: Path) -> None:
    lines = max(1, -(-len(names) // 4))
    figure = Figure(figsize=(13, 2.8 * lines))
    figure.subplots_adjust(0.07, 0.2 / lines, 0.99, 1 - 0.13 / lines, wspace=0.35, hspace=0.5)
    for number, name in enumerate(names):
        axes = figure.add_subplot(lines, 4, number + 1, xlabel="step")
        # Fixed places for the texts, and few ticks, make it a quarter quicker to draw.
        axes.set_title(name, y=1)
        axes.xaxis.set_label_coords(0.5, -0.17)
        axes.yaxis.set_label_coords(0, 0)
        axes.locator_params(nbins=4)
        axes.plot(*zip(*((int(row["step"]), float(row[name])) for row in rows if name in row), strict=True), ".-")
    with atomic(path) as partial:
        figure.savefig(partial, format="png", dpi=90)


def _number(text: str | None) -> float | None:
    return None if text is None else int(text) if text.isdigit() else float(text)
