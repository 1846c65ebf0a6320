"""The joint task's page, with its pictures."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from thzjrc.evaluation.plots import GAIN, MOST_CURVES, RATE, STYLE, as_png, compared_beampatterns, look, plain_log_ticks
from thzjrc.evaluation.report import Section, write_page
from thzjrc.files import write_bytes, write_csv, write_json
from thzjrc.solvers.score import RATE_PER_MISSING_DB
from thzjrc.tasks.joint.tables import tables
from thzjrc.tasks.joint.task import SNR_AXIS_DB

MOST_IN_LEGEND = 6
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


def report_pictures(results: dict[str, Any]) -> dict[str, bytes]:
    drawings = {"rate_and_gain": _rate_and_gain, "beampattern": compared_beampatterns, "time": _time}
    if results["directions"]:
        drawings["direction_error"] = _direction_error
    with matplotlib.rc_context(STYLE):
        return {name: as_png(draw(results)) for name, draw in drawings.items()}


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
