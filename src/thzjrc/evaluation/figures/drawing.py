"""From trials to a table of means, and from that to a picture."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np

from thzjrc.evaluation.figures.spec import Chart, Figure, Panel, Point
from thzjrc.evaluation.plots import COLOURS, STYLE, as_png, look, plain_log_ticks
from thzjrc.evaluation.report import Section
from thzjrc.statistics import estimated

LEGEND_CHARACTERS = 140  # across the canvas
Row = dict[str, Any]


def summarise(figure: Figure | Chart, points: Iterable[Point]) -> list[Row]:
    """One row for each plotted point, with the ends of its 95% confidence interval."""
    groups: dict[tuple[str, str, float], list[tuple[float, float]]] = defaultdict(list)
    for point in points:
        groups[point[:3]].append((point.at if point.x is None else point.x, math.nan if point.y is None else point.y))
    rows = []
    for (panel, series, at), pairs in groups.items():
        xs, ys = np.transpose(pairs)
        found = estimated(
            "y", ys, whole=100 if "%" in figure.panels[panel].ylabel and np.isin(ys, (0, 100)).all() else None
        )
        mean, interval = found["y"], found["y_ci"]
        values = np.array([mean, found.get("y_low", mean - interval), found.get("y_high", mean + interval)])
        y, low, high = np.sqrt(values.clip(0)) if figure.panels[panel].root else values
        numbers = {
            name: float(f"{value:.6g}") for name, value in {"x": xs.mean(), "y": y, "low": low, "high": high}.items()
        }
        rows.append({"panel": panel, "series": series, "at": at} | numbers | {"trials": len(ys)})
    return rows


def draw(figure: Figure | Chart, rows: Sequence[Row]) -> bytes:
    count = len(figure.panels)
    columns = 3 if count % 3 == 0 else min(count, 2)
    names = list(dict.fromkeys(row["series"] for row in rows))
    with matplotlib.rc_context(STYLE):
        canvas = matplotlib.figure.Figure(figsize=(10, 1.1 + 3 * (count // columns)))
        canvas.suptitle(figure.title)
        handles: dict[str, Any] = {}
        for number, (key, panel) in enumerate(figure.panels.items(), 1):
            axes = canvas.add_subplot(
                count // columns, columns, number, xlabel=panel.xlabel, ylabel=panel.ylabel, title=panel.title
            )
            series: dict[str, list[Row]] = defaultdict(list)
            for row in (row for row in rows if row["panel"] == key):
                series[row["series"]].append(row)
            if panel.kind == "image":
                _image(axes, panel, series)
            else:
                handles |= _lines(axes, panel, series, names)
        if handles:
            across = int(np.clip(LEGEND_CHARACTERS // (8 + max(map(len, handles))), 1, 4))
            canvas.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=across)
        return as_png(canvas)


def _lines(axes: Any, panel: Panel, series: dict[str, list[Row]], names: list[str]) -> dict[str, Any]:
    handles = {}
    for name, rows in series.items():
        x, y, low, high = (np.array([row[key] for row in rows]) for key in ("x", "y", "low", "high"))
        style = {"color": "black", "linestyle": "--"} if name == "bound" else look(names.index(name))
        if panel.kind == "curve":
            style["marker"] = ""
        if names.index(name) >= len(COLOURS):  # the colours have come round
            style["linestyle"] = ":"
        (handles[name],) = axes.plot(x, y, linewidth=1.1, markersize=4, markerfacecolor="none", **style)
        low = np.maximum(low, y / 3) if "y" in panel.log else low  # an interval that reaches zero has no logarithm
        axes.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
    for axis in panel.log:
        axes.set(**{f"{axis}scale": "log"})
        plain_log_ticks(getattr(axes, f"{axis}axis"))
    for direction, style_name in (*((mark, ":") for mark in panel.marks), (panel.receiver, "--")):
        if direction:
            axes.axvline(direction[0], color="black", linestyle=style_name, linewidth=0.8)
    if panel.ticks:
        axes.set_xticks(sorted({row["x"] for rows in series.values() for row in rows}))
    axes.set_ylim(bottom=panel.floor)
    return handles


def _image(axes: Any, panel: Panel, series: dict[str, list[Row]]) -> None:
    azimuths = [row["x"] for row in next(iter(series.values()))]
    values = [[row["y"] for row in rows] for rows in series.values()]
    axes.grid(False)
    axes.figure.colorbar(axes.pcolormesh(azimuths, list(map(float, series)), values, vmin=panel.floor))
    for directions, marker in ((panel.marks, "o"), ([panel.receiver], "s")):
        axes.plot(*zip(*directions, strict=True), marker, color="red", markerfacecolor="none", markersize=11)


def chart_section(chart: Chart, points: Iterable[Point], text: str) -> Section:
    rows = summarise(chart, points)
    return Section(chart.title, text, png=draw(chart, rows), name=chart.name, rows=rows)
