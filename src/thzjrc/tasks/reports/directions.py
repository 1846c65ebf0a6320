"""A report on direction finders, with how faint the echoes and how few the snapshots may be."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.errors import require
from thzjrc.estimation import all_found, cramer_rao_bound, direction_errors
from thzjrc.estimation.combiner import separating_receiver
from thzjrc.estimation.directions import check_resolvable
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import LABELS, Entry, Finder, classical_finders
from thzjrc.evaluation.figures.drawing import chart_section
from thzjrc.evaluation.figures.sensing import SHARE, SNR
from thzjrc.evaluation.figures.spec import Chart, Panel, Point
from thzjrc.evaluation.plots import MOST_CURVES, STYLE, as_png, look, plain_log_ticks
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Oracle, Result
from thzjrc.evaluation.setup import Evaluation
from thzjrc.evaluation.tables import BEAM_COLUMNS
from thzjrc.models import Network, SpectrumNetwork
from thzjrc.models.batches import EchoBatch
from thzjrc.models.spectrum import heat_map
from thzjrc.physics import RadarReceiver, Scene
from thzjrc.solvers import MMOAltMin
from thzjrc.solvers.real_array import RealArray, as_built
from thzjrc.statistics import estimated
from thzjrc.tasks.reports import BuiltInScorer
from thzjrc.tasks.scenes import Scenes, as_finder, check_scene

if TYPE_CHECKING:
    from thzjrc.tasks.directions import DirectionsTask


SNRS_DB = (-35, -30, -25, -20, -15, -10, 0, 10)
SNAPSHOTS = (1, 2, 5, 10, 30, 100)
FEW_SNAPSHOTS_SNR_DB = -10.0


class DirectionsScorer(BuiltInScorer):
    task: "DirectionsTask"
    row_keys = ("errors", "rmse_deg", "median_error_deg", "bound", "bound_deg", "rate", "gain_db")
    titles = {
        "score": "Score",
        "direction_error_deg": "Mean error (°)",
        "rmse_deg": "RMSE (°)",
        "bound_deg": "Bound (°)",
    } | {key: title for key, title in BEAM_COLUMNS.items() if key != "score"}

    def scores(self, method: SpectrumNetwork | Finder, cases: Scenes | EchoBatch) -> dict[str, Tensor]:
        found = self.task.run(method, cases)
        scores = self._scores_of(found, cases)
        if isinstance(cases, EchoBatch):
            return scores
        return scores | {"errors": direction_errors(found, cases.truth)}

    def _scores_of(self, found: Tensor, cases: Scenes | EchoBatch) -> dict[str, Tensor]:
        """On a named task's cases, also MMO-AltMin's rate and gain when it aims at what was found."""
        scores = self.metrics_of(found, cases.truth.cpu())
        if isinstance(cases, EchoBatch) or not self.task.benchmark:
            return scores
        known = cases.link.known
        truth = cases.link.truth
        precoder = as_built(
            MMOAltMin()(known.with_comm(known.comm, targets=found.nan_to_num())), cases.link.errors
        ).precoder
        return scores | {"rate": truth.rate(precoder), "gain_db": truth.gain_db(precoder)}

    def seconds_per_case(self, method: SpectrumNetwork | Finder, cases: Scenes) -> float:
        return cases.conditions.seconds_to_find(as_finder(method), cases.truth, self.task.effort.timing_repeats)

    def summary(self, result: Result, results: Mapping[str, Result]) -> Row:
        if (errors := result.values.get("errors")) is None:
            return {}
        bounds = result.values.get("bound")
        return estimated("within_1deg", result.values["score"] / 100, whole=1) | {
            "rmse_deg": math.sqrt(np.square(errors).mean()),
            "bound_deg": math.nan if bounds is None else math.sqrt(abs(bounds.sum(-1).mean())),
            "median_error_deg": float(np.median(errors)),
        }

    def entry(self, name: str, label: str, method: Any, kind: str) -> Entry:
        """A plain function of ``(echoes, count)`` listens through the task's combiner."""
        if not isinstance(method, Network | Finder):
            method = Finder(name, label, method, self.task.wrapper.receiver)
        entry = super().entry(name, label, method, kind)
        if isinstance(method, SpectrumNetwork):
            check_scene(label, method.grid, self.task.scenario.scene)
            require(
                method.system.orientation == self.task.system.orientation,
                f"{label} searches the sector of an array with system.orientation={list(method.system.orientation)}. "
                "Use that orientation, or train again.",
            )
        if not self.task.benchmark:
            return entry
        own, usual = method.receiver.combiner, self.task.wrapper.receiver.combiner
        is_usual = own.shape == usual.shape and own.allclose(usual, atol=1e-3)
        combiner = getattr(method, "combiner_kind", self.task.wrapper.combiner_kind if is_usual else "its own")
        return replace(entry, details=entry.details | {"listens": f"{combiner} combiner"})

    def ceilings(self) -> dict[str, Oracle]:
        if not self.task.benchmark:
            return {}
        return {
            "bound": Oracle("The bound", lambda cases: {"score": torch.full((len(cases),), 100.0)}),
            "ceiling": Oracle("The truth, as a module's outputs", self._through_interface),
        }

    def _through_interface(self, cases: Scenes) -> dict[str, Tensor]:
        """The true heat map, whose peaks are then refined on the echoes like any module's."""
        wrapper = self.task.wrapper
        logits = heat_map(wrapper.grid, cases.truth).logit(1e-6)
        covariance = cases.heard(wrapper).covariance
        return self._scores_of(
            wrapper.targets_from(logits, covariance, cases.conditions.snapshots, cases.truth.shape[1]), cases
        )


@dataclass(frozen=True)
class DirectionsReport(DirectionsScorer):
    task: "DirectionsTask"
    evaluation: Evaluation

    def batches(self) -> Iterator[Scenes]:
        return (Scenes(x, self.evaluation.conditions, x.number) for x in self.evaluation.batches())

    def scores(self, method: SpectrumNetwork | Finder, cases: Any) -> dict[str, Tensor]:
        scores, finder, conditions = super().scores(method, cases), cases.on_array(as_finder(method)), cases.conditions
        if finder.angles and not conditions.coherent:
            echoes = conditions.echo_snr_db, conditions.snapshots, finder.angles == 2
            scores["bound"] = cramer_rao_bound(finder.receiver, cases.truth, *echoes)
        return scores

    def rivals(self, entries: Sequence[Entry]) -> list[Entry]:
        """They listen through the best network's combiner, or else the task's, unless a row names another."""
        scene = self.task.scenario.scene
        check_resolvable(scene.count, self.task.system.rf_chains)
        best = entries[0].method if entries else None
        finders = classical_finders((best or self.task.wrapper).receiver, scene, getattr(best, "refines", False))
        if self.evaluation.controls and isinstance(best, SpectrumNetwork) and best.combiner_kind != "random":
            finders = [*finders, *behind_other_combiners(best, scene)]
        return [Entry(each.name, each.label, each, details={"kind": "classical"}) for each in finders]

    def sections(self, results: Mapping[str, Result]) -> list[Section]:
        evaluation = self.evaluation
        best = next(iter(results.values())).entry.method
        if not (evaluation.curve_trials and isinstance(best, SpectrumNetwork)):
            return [error_spread(results)]
        array = evaluation.cases.array or RealArray(self.task.system)
        finders = [as_finder(each.entry.method, name, each.entry.label).on(array) for name, each in results.items()]
        curves = sensing_sections(best, finders, self.task.scenario, evaluation.conditions, evaluation.curve_trials)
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
