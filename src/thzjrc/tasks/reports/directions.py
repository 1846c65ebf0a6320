"""A report on direction finders, with how faint the echoes and how few the snapshots may be."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.data_gen.dataset import Split
from thzjrc.estimation import all_found, cramer_rao_bound
from thzjrc.estimation.combiner import separating_receiver
from thzjrc.estimation.directions import check_resolvable
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import LABELS, Entry, Finder, classical_finders
from thzjrc.evaluation.figures.drawing import chart_section
from thzjrc.evaluation.figures.sensing import SHARE, SNR
from thzjrc.evaluation.figures.spec import Chart, Panel, Point
from thzjrc.evaluation.plots import MOST_CURVES, STYLE, as_png, look, plain_log_ticks
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Result
from thzjrc.evaluation.setup import Evaluation
from thzjrc.models import SpectrumNetwork
from thzjrc.physics import RadarReceiver, Scene
from thzjrc.solvers.real_array import RealArray
from thzjrc.tasks.directions import DirectionsTask, Scenes, as_finder
from thzjrc.training.data import Batches

SNRS_DB = (-35, -30, -25, -20, -15, -10, 0, 10)
SNAPSHOTS = (1, 2, 5, 10, 30, 100)
FEW_SNAPSHOTS_SNR_DB = -10.0


class DirectionsReport(DirectionsTask):
    evaluation: Evaluation

    def batches(self, split: Split) -> Batches:
        return cast(Batches, (Scenes(x, self.evaluation.conditions, x.number) for x in self.evaluation.batches()))

    def scores(self, method: SpectrumNetwork | Finder, cases: Any) -> dict[str, Tensor]:
        scores, finder, conditions = super().scores(method, cases), cases.on_array(as_finder(method)), cases.conditions
        if finder.angles and not conditions.coherent:
            with suppress(torch.linalg.LinAlgError):  # two of the targets are one to this array
                echoes = conditions.echo_snr_db, conditions.snapshots, finder.angles == 2
                scores["bound"] = cramer_rao_bound(finder.receiver, cases.truth, *echoes)
        return scores

    def rivals(self, entries: Sequence[Entry]) -> list[Entry]:
        """They listen through the best network's combiner, unless a row names another."""
        scene = self.scenario.scene
        check_resolvable(scene.count, self.system.rf_chains)
        best = entries[0].method if entries else None
        finders = classical_finders(
            best.receiver if best else RadarReceiver.seeded(self.system), scene, getattr(best, "refines", False)
        )
        if self.evaluation.controls and isinstance(best, SpectrumNetwork) and best.combiner_kind != "random":
            finders = [*finders, *behind_other_combiners(best, scene)]
        return [Entry(each.name, each.label, each, details={"kind": "classical"}) for each in finders]

    def sections(self, results: Mapping[str, Result]) -> list[Section]:
        evaluation = self.evaluation
        best = next(iter(results.values())).entry.method
        if not (evaluation.curve_trials and isinstance(best, SpectrumNetwork)):
            return [error_spread(results)]
        array = evaluation.cases.array or RealArray(self.system)
        finders = [as_finder(each.entry.method, name, each.entry.label).on(array) for name, each in results.items()]
        curves = sensing_sections(best, finders, self.scenario, evaluation.conditions, evaluation.curve_trials)
        return [error_spread(results), *curves]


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


def behind_other_combiners(network: SpectrumNetwork, scene: Scene) -> list[Finder]:
    """Maximum likelihood behind each simpler combiner, which shows what the network's own is worth."""
    receivers = {"random": RadarReceiver.seeded(network.system)}
    if network.combiner_turn is not None:
        system = network.system
        grid = network.grid
        receivers = {
            "separating": separating_receiver(system, grid.azimuth, grid.elevation),
            "matched": RadarReceiver.matched(system, grid.directions.flatten(0, 1)),
        } | receivers
    return [
        replace(
            classical_finders(receiver, scene, True)[1], name=f"ml_{kind}", label=f"{LABELS['ml']}, {kind} combiner"
        )
        for kind, receiver in receivers.items()
    ]
