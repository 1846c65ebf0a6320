"""The report's pictures. Labels may come from users, so none is read as mathematics."""

import io
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.physics import System, azimuth_cut, beampattern

STYLE: Any = {"text.parse_math": False, "axes.grid": True, "grid.alpha": 0.25, "font.size": 9, "legend.fontsize": 8,
              "axes.spines.top": False, "axes.spines.right": False, "figure.constrained_layout.use": True}  # fmt: skip
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#8C510A", "#666666", "#A6B800",
           "#000000", "#E7298A", "#1B4F3A", "#B2ABD2", "#F4A582", "#00CED1", "#7F0000")  # fmt: skip
MARKERS = "osD^vP*X<>h"
RATE = "spectral efficiency (bit/s/Hz)"
GAIN = "weakest-target gain (dB)"
MOST_CURVES = 20


def look(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def plain_log_ticks(axis: Any) -> None:
    """An axis that holds no major tick has its minor ones labelled."""

    def minor(value: float, _: object) -> str:
        low, high = sorted(axis.get_view_interval())
        return "" if any(low <= tick <= high for tick in axis.get_majorticklocs()) else f"{value:g}"

    axis.set_major_formatter(lambda value, _: f"{value:,.0f}" if value >= 1 else f"{value:g}")
    axis.set_minor_formatter(minor)


def as_png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110)
    return file.getvalue()


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def beampattern_figure(system: System, precoder: Tensor, targets: np.ndarray, title: str) -> Figure:
    """An azimuth cut at each elevation that has a target."""
    azimuths = torch.linspace(-180, 180, 1441)
    with matplotlib.rc_context(STYLE):
        figure = Picture(figsize=(9, 4))
        axes = figure.add_subplot(title=title, xlabel="azimuth (degrees); targets dotted", ylabel="gain (dB)")
        for number, elevation in enumerate(np.unique(targets[:, 1]).tolist()[:MOST_CURVES] or [90.0]):
            colour = look(number)["color"]
            pattern = beampattern(system, precoder, azimuth_cut(azimuths, elevation))
            axes.plot(azimuths, pattern, color=colour, linewidth=1, label=f"elevation {elevation:.4g}°")
            for azimuth in targets[targets[:, 1] == elevation, 0]:
                axes.axvline((azimuth + 180) % 360 - 180, color=colour, linestyle=":")
        axes.set_ylim(bottom=-20)
        figure.legend(loc="outside right upper")
    return figure


@matplotlib.rc_context(STYLE)
def compared_beampatterns(pattern: dict[str, Any]) -> Figure:
    figure = Picture(figsize=(10, 3.6))
    axes = figure.add_subplot(xlabel=f"azimuth (degrees) at elevation {pattern['elevation']:.0f}°; targets dotted")
    for number, (name, gain_db) in enumerate(pattern["gain_db"].items()):
        style = {"color": look(number)["color"], "linewidth": 1.1, "linestyle": "--" if number % 2 else "-"}
        axes.plot(pattern["azimuth"], gain_db, label=pattern["labels"][name], **style)
    for azimuth, _ in pattern["targets"]:
        axes.axvline((azimuth + 180) % 360 - 180, color="black", linestyle=":", linewidth=1)
    axes.set(ylabel="gain (dB)", xlim=(-180, 180), ylim=(-15, None))
    figure.legend(loc="outside upper center", ncols=5)
    return figure


def over_azimuth(azimuths: Tensor, curves: dict[str, Tensor], targets: Tensor, ylabel: str) -> Figure:
    figure = Figure(figsize=(6, 3))
    figure.subplots_adjust(0.12, 0.17, 0.98, 0.97)  # a run draws it at each validation, and a layout engine is slow
    axes = figure.subplots()
    for name, values in curves.items():
        axes.plot(azimuths, values.float(), label=name, linewidth=1)
    for azimuth in targets[:, 0].tolist():
        axes.axvline(azimuth, color="grey", linestyle=":")
    axes.set(xlabel="azimuth (degrees); targets dotted", ylabel=ylabel)
    axes.legend(loc="lower right")
    return figure
