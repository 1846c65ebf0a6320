"""How faint the echoes, and how few the snapshots, may be."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.estimation import all_found
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import Finder
from thzjrc.evaluation.figures.drawing import chart_section
from thzjrc.evaluation.figures.sensing import SHARE, SNR
from thzjrc.evaluation.figures.spec import Chart, Panel, Point
from thzjrc.evaluation.plots import MOST_CURVES, STYLE, as_png, look, plain_log_ticks
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Result
from thzjrc.models import SpectrumNetwork

SNRS_DB = (-35, -30, -25, -20, -15, -10, 0, 10)
SNAPSHOTS = (1, 2, 5, 10, 30, 100)
FEW_SNAPSHOTS_SNR_DB = -10.0


def sensing_sections(
    network: SpectrumNetwork,
    finders: Sequence[Finder],
    scenario: Scenario,
    conditions: Conditions,
    trials: int,
) -> list[Section]:
    """`finders` begins with that of `network`."""
    targets = scenario.targets(Purpose.EVALUATION, ((case, 0) for case in range(trials)))
    panels = {
        "snr": Panel(SNR, SHARE, f"{conditions.snapshots} snapshots"),
        "snapshots": Panel("snapshots", SHARE, f"echoes at {FEW_SNAPSHOTS_SNR_DB:g} dB", log="x", ticks=True),
    }
    chart = Chart("found", "Scenes found against SNR and snapshots", panels)
    curves = chart_section(chart, _points(finders, targets, conditions), f"{trials} scenes for each point.")
    return [curves, _scene(network, finders[0], targets[:1], conditions)]


@matplotlib.rc_context(STYLE)
def error_spread(results: Mapping[str, Result]) -> Section:
    figure = Figure(figsize=(10, 3.2))
    axes = figure.add_subplot(xlabel="error on a scene's worst target (degrees)", ylabel="scenes (%)", xscale="log")
    for number, result in enumerate(list(results.values())[:MOST_CURVES]):
        errors = np.percentile(result.values["errors"].max(-1), range(101)).clip(1e-3)
        axes.plot(errors, range(101), label=result.entry.label, markevery=20, **look(number))
    axes.axvline(1, color="black", linestyle=":", linewidth=1)
    plain_log_ticks(axes.xaxis)
    figure.legend(loc="outside right upper")
    text = "The share of scenes in which no target is further off than this."
    return Section("Direction error", text, png=as_png(figure), name="direction_error")


def _points(finders: Sequence[Finder], targets: Tensor, conditions: Conditions) -> Iterator[Point]:
    steps = [("snr", snr_db, replace(conditions, echo_snr_db=snr_db)) for snr_db in SNRS_DB]
    steps += [("snapshots", n, replace(conditions, echo_snr_db=FEW_SNAPSHOTS_SNR_DB, snapshots=n)) for n in SNAPSHOTS]
    for panel, at, step in tqdm(steps, "curves", unit="point", delay=2, leave=False):
        for finder in finders:
            found = all_found(step.find(finder, targets, 0), targets)
            yield from (Point(panel, finder.label, at, 100.0 * each) for each in found.tolist())


@torch.no_grad()
def _scene(network: SpectrumNetwork, finder: Finder, targets: Tensor, conditions: Conditions) -> Section:
    covariance = network.receiver.covariance(conditions.echoes(finder, targets, 0))
    directions = network.grid.directions
    found = conditions.find(finder, targets, 0)[0]
    scores = network.spectrum(covariance, torch.tensor([conditions.snapshots])).reshape(directions.shape[:2])
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 3.4))
        axes = figure.add_subplot(xlabel="azimuth (degrees)", ylabel="elevation (degrees)")
        if network.grid.angles == 2:
            axes.grid(False)
            figure.colorbar(axes.pcolormesh(*directions.unbind(-1), scores), label="the network's score")
            true_heights = targets[0, :, 1]
            found_heights = found[:, 1]
        else:
            axes.plot(directions[0, :, 0], scores[0], linewidth=1)
            axes.set_ylabel("the network's score")
            true_heights, found_heights = (scores.max().expand(len(each)) + 1 for each in (targets[0], found))
        axes.plot(
            targets[0, :, 0], true_heights, "o", color="red", markerfacecolor="none", markersize=12, label="targets"
        )
        axes.plot(found[:, 0], found_heights, "+", color="black", label="found")
        figure.legend(loc="outside upper center", ncols=2)
        return Section(
            "One scene", "The first scene, under the conditions of the table.", png=as_png(figure), name="scene"
        )
