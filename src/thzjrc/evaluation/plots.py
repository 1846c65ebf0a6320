"""The report's pictures. Labels may come from users, so none is read as mathematics."""

import io
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.evaluation.comparison import SNR_AXIS_DB
from thzjrc.files import write_bytes
from thzjrc.physics import System, azimuth_cut, beampattern

STYLE: Any = {"text.parse_math": False, "axes.grid": True, "grid.alpha": 0.25, "font.size": 9, "legend.fontsize": 8,
              "axes.spines.top": False, "axes.spines.right": False, "figure.constrained_layout.use": True}  # fmt: skip
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7B3294", "#8C510A", "#666666", "#A6B800",
           "#000000", "#E7298A", "#1B4F3A", "#B2ABD2", "#F4A582", "#00CED1", "#7F0000")  # fmt: skip
MARKERS = "osD^vP*X<>h"
RATE = "spectral efficiency (bit/s/Hz)"
GAIN = "weakest-target gain (dB)"
MOST_CURVES = 20
MOST_IN_LEGEND = 6


def look(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": MARKERS[number % len(MARKERS)]}


def plain_log_ticks(axis: Any) -> None:
    axis.set_major_formatter(lambda value, _: f"{value:,.0f}" if value >= 1 else f"{value:g}")
    axis.set_minor_formatter("")


def as_png(figure: Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110)
    return file.getvalue()


def report_pictures(results: dict[str, Any]) -> dict[str, bytes]:
    drawings = {"rate_and_gain": _rate_and_gain, "beampattern": _beampattern, "time": _time}
    if results["directions"]:
        drawings["direction_error"] = _direction_error
    with matplotlib.rc_context(STYLE):
        return {name: as_png(draw(results)) for name, draw in drawings.items()}


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        return as_png(self)


def save_beampattern(path: Path, system: System, precoder: Tensor, targets: np.ndarray, title: str) -> None:
    write_bytes(path, as_png(beampattern_figure(system, precoder, targets, title)))


def beampattern_figure(system: System, precoder: Tensor, targets: np.ndarray, title: str) -> Figure:
    """An azimuth cut at each elevation that has a target."""
    azimuths = torch.linspace(-180, 180, 1441)
    if precoder.shape[0] > system.subcarriers:  # the null ones hold zeros
        precoder = precoder[system.live_subcarriers]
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


def compared_beampatterns(results: dict[str, Any]) -> Figure:
    with matplotlib.rc_context(STYLE):
        return _beampattern(results)


def _rate_and_gain(results: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10, 4.6))
    by_snr, gains = figure.subplots(1, 2)
    rows = list(results["methods"].values())[:MOST_CURVES]
    for number, row in enumerate(rows):
        rate = np.array(row["rate_by_snr"])
        interval = np.array(row["rate_by_snr_ci"])
        style = look(number)
        by_snr.plot(SNR_AXIS_DB, rate, linewidth=1, markevery=(number % 4, 4), label=row["label"], **style)
        by_snr.fill_between(SNR_AXIS_DB, rate - interval, rate + interval, color=style["color"], alpha=0.1, linewidth=0)
        bar = gains.barh(
            number, np.nan_to_num(row["gain_db"]), xerr=np.nan_to_num(row["gain_db_ci"]), color=style["color"]
        )
        gains.bar_label(bar, [f"{row['gain_db']:.1f}"], padding=3)
    by_snr.set(xlabel="SNR (dB)", ylabel=RATE, title="Rate")
    if len(rows) <= MOST_IN_LEGEND:  # more would hide the curves, and the bars name the same colours
        by_snr.legend()
    gains.set(xlabel=GAIN, title="Target gain", yticks=range(len(rows)), yticklabels=[row["label"] for row in rows])
    gains.margins(x=0.18)
    gains.invert_yaxis()
    return figure


def _beampattern(results: dict[str, Any]) -> Figure:
    pattern = results["beampattern"]
    names = list(results["methods"])
    figure = Picture(figsize=(10, 3.6))
    axes = figure.add_subplot(xlabel=f"azimuth (degrees) at elevation {pattern['elevation']:.0f}°; targets dotted")
    learned = [name for name in names if "weight_bytes" in results["methods"][name]][:1]
    shown = [name for name in names if name in ("mmo", *learned, "deepmusic_deepbf", "direct", "comm_only")]
    for order, name in enumerate(shown or names[:4]):
        style = {"color": look(names.index(name))["color"], "linewidth": 1.1, "linestyle": "--" if order % 2 else "-"}
        axes.plot(pattern["azimuth"], pattern["gain_db"][name], label=results["methods"][name]["label"], **style)
    for azimuth, _ in pattern["targets"]:
        axes.axvline((azimuth + 180) % 360 - 180, color="black", linestyle=":", linewidth=1)
    axes.set(ylabel="gain (dB)", xlim=(-180, 180), ylim=(-15, None))
    figure.legend(loc="outside upper center", ncols=5)
    return figure


def _direction_error(results: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10, 3.2))
    axes = figure.add_subplot(xlabel="error on a scene's worst target (degrees)", ylabel="scenes (%)", xscale="log")
    for number, row in enumerate(list(results["directions"].values())[:MOST_CURVES]):
        errors = np.maximum(row["worst_error_percentiles_deg"], 1e-3)
        axes.plot(errors, range(101), label=row["label"], markevery=20, **look(number))
    axes.axvline(1, color="black", linestyle=":", linewidth=1)
    plain_log_ticks(axes.xaxis)
    figure.legend(loc="outside right upper")
    return figure


def _time(results: dict[str, Any]) -> Figure:
    rows = list(results["methods"].values())[:MOST_CURVES]
    figure = Figure(figsize=(10, 0.9 + 0.28 * len(rows)))
    axes = figure.add_subplot(
        xlabel="time per design (ms)", yticks=range(len(rows)), yticklabels=[r["label"] for r in rows]
    )
    colours = [look(number)["color"] for number in range(len(rows))]
    axes.bar_label(axes.barh(range(len(rows)), [row["time_ms"] for row in rows], color=colours), fmt="%.1f", padding=3)
    axes.invert_yaxis()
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
