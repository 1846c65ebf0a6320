"""Scoring designs, and what a report on them adds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.board import GIVEN
from thzjrc.evaluation.cases import Trial
from thzjrc.evaluation.entries import Entry, Finder, as_entry
from thzjrc.evaluation.plots import GAIN, MOST_CURVES, RATE, STYLE, as_png, compared_beampatterns, look
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Oracle, Result
from thzjrc.evaluation.setup import Evaluation
from thzjrc.evaluation.tables import BEAM_COLUMNS
from thzjrc.models import Beamformer, Network
from thzjrc.models.batches import BeamBatch
from thzjrc.physics import azimuth_cut, beampattern, rate_after_combining
from thzjrc.physics.metrics import link_rate
from thzjrc.solvers import Design, Direct, Method, Problem, rate_bound
from thzjrc.solvers.baselines import digital_design
from thzjrc.solvers.checks import is_digital
from thzjrc.solvers.real_array import as_built
from thzjrc.statistics import estimated, mean_and_interval
from thzjrc.tasks.reports import BuiltInScorer
from thzjrc.tasks.reports.label_curve import label_curve

if TYPE_CHECKING:
    from thzjrc.tasks.beams import BeamTask

SNR_AXIS_DB = tuple(range(-20, 31, 5))


class BeamScorer(BuiltInScorer):
    task: "BeamTask"
    row_keys = (
        *("by_snr", "rate_by_snr", "rate_gap", "rate_mmse", "weakest_user_rate"),
        *("bits_per_joule", "shifters", "phase_shifters", "finder", "outer"),
    )
    titles = BEAM_COLUMNS | {
        "rate_share": "Share of the solver's rate",
        "gain_gap_db": "Gain over the solver's (dB)",
        "weakest_user_rate": "Weakest user",
    }

    def scores(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> dict[str, Tensor]:
        return self._scores_of(self.task.run(method, cases), cases)

    def _scores_of(self, design: Design, cases: BeamBatch) -> dict[str, Tensor]:
        """Some metrics stand against the labels' solver, given the true channel."""
        if cases.label is None:
            cases.label = LABEL_SOLVER(cases.truth.behind(cases.known.system)).precoder
        solvers = as_built(digital_design(cases.label), cases.errors, digital=True)
        return self.metrics_of(design, cases.truth, solvers)

    def seconds_per_case(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> float:
        """From one case's input to F_RF and F_BB, without our check of them."""
        return self.on_its_wiring(method).seconds(cases.known[:1])

    def entry(self, name: str, label: str, method: Any, kind: str) -> Entry:
        require(
            not self.has_other_hardware(method),
            f"{label} needs other hardware than this task has. Compare it without task=.",
        )
        return super().entry(name, label, method, kind)

    def has_other_hardware(self, method: Beamformer | Method | Entry) -> bool:
        wired = self.on_its_wiring(method)
        return is_digital(wired.method) or wired.structure not in (None, self.task.system.structure)

    def on_its_wiring(self, method: Any) -> Entry:
        return as_entry(method, self.task._as_method(method))

    def ceilings(self) -> dict[str, Oracle]:
        if self.task.min_gain_db is None or not self.task.benchmark:
            return {}
        found = {"ceiling": Oracle("The truth, as a module's outputs", self._through_interface)}
        if self.task.system.subcarriers == 1:
            found["bound"] = Oracle("The bound", self._bound)
        if self.task.benchmark.reference:
            found["true_channel"] = Oracle("Direct, given the true channel", self._given_the_truth)
        return found

    def ideal_design(self, cases: BeamBatch) -> Design:
        """What the task makes of the outputs that a module would give if it knew the truth."""
        raise NotImplementedError

    def _through_interface(self, cases: BeamBatch) -> dict[str, Tensor]:
        return self._scores_of(as_built(self.ideal_design(cases).at_full_power(), cases.errors), cases)

    def _given_the_truth(self, cases: BeamBatch) -> dict[str, Tensor]:
        return self._scores_of(as_built(Direct(self.task.min_gain_db).search(cases.truth), cases.errors), cases)

    def _bound(self, cases: BeamBatch) -> dict[str, Tensor]:
        """That of a fully digital array which knows the channel; for several users, of users who pool their signals."""
        assert self.task.min_gain_db is not None
        pooled = replace(cases.truth, system=replace(self.task.system, users=None))
        rate = rate_bound(replace(pooled, channel=pooled.leading_rows), self.task.min_gain_db)
        return {"score": rate, "rate": rate, "gain_db": torch.full_like(rate, self.task.min_gain_db)}


@dataclass(frozen=True)
class BeamReport(BeamScorer):
    task: "BeamTask"
    evaluation: Evaluation

    def batches(self) -> Iterator[BeamBatch]:
        return self.evaluation.batches()

    def run(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> Design:
        """A row with a finder aims at what that finds."""
        entry = self.on_its_wiring(method)
        if isinstance(entry.finder, Finder):
            found = self.evaluation.conditions.find(
                entry.finder.on(cases.trial.array), cases.truth.targets, cases.number
            )
            cases = replace(cases, known=cases.known.with_comm(cases.known.comm, targets=found))
        return self.task.run(entry, cases)

    def scores(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> dict[str, Tensor]:
        entry = self.on_its_wiring(method)
        design = self.run(entry, cases)
        scores = self._scores_of(design, cases)
        wired = self.task.system.wired(entry.structure) if entry.structure else self.task.system
        digital = is_digital(entry.method)
        scores["bits_per_joule"] = self.evaluation.conditions.power.bits_per_joule(wired, scores["rate"], digital)
        shifters = design.f_rf.count_nonzero((1, 2))[:, None]
        scores["shifters"] = torch.zeros_like(shifters) if digital else shifters
        return scores | link_scores(cases.truth, design.precoder)

    def summary(self, result: Result, results: Mapping[str, Result]) -> Row:
        """Where MMO-AltMin has a row, it is the solver that the others stand against, case by case."""
        values = result.values
        row: Row = {"phase_shifters": int(values["shifters"][0, 0]) or None}
        row["rate_by_snr"], row["rate_by_snr_ci"] = zip(
            *(mean_and_interval(each, result.groups) for each in values["by_snr"].T), strict=True
        )
        if solver := results.get("mmo"):
            gap = values["rate"] - solver.values["rate"]
            row |= estimated("rate_gap", gap, result.groups)
            row |= estimated("rate_share", 1 + gap / max(solver.values["rate"].mean(), 1e-30), result.groups)
            row |= estimated("gain_gap_db", values["gain_db"] - solver.values["gain_db"], result.groups)
        return row

    def seconds_per_case(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> float:
        entry, case, repeats = self.on_its_wiring(method), self.first_trial.believed, self.task.effort.timing_repeats
        if not isinstance(entry.finder, Finder):
            return entry.seconds(case, repeats)
        return entry.seconds(case, repeats) + self.evaluation.conditions.seconds_to_find(
            entry.finder, case.targets, repeats
        )

    def entry(self, name: str, label: str, method: Any, kind: str) -> Entry:
        """A row with other hardware is shown, but not ranked."""
        wired = self.on_its_wiring(method)
        if isinstance(method, Network):
            self.evaluation.link.check_fits(
                method, self.task.system.wired(wired.structure) if wired.structure else self.task.system
            )
        elif wired.needs_covariance and self.evaluation.conditions.channel_error_db is not None:
            label, kind = f"{label}, given the true covariance", "reference"
        elif kind == "classical" and self.has_other_hardware(method):
            kind = "reference"
        return Entry(name, label, method, details={"kind": kind})

    def on_its_wiring(self, method: Beamformer | Method | Entry) -> Entry:
        entry = super().on_its_wiring(method)
        keeps_own = isinstance(method, Network) and self.evaluation.own_wiring
        return replace(entry, structure=method.system.structure) if keeps_own else entry  # type: ignore[union-attr]

    def sections(self, results: Mapping[str, Result]) -> list[Section]:
        trained = [name for name, each in results.items() if each.entry.details["kind"] in GIVEN]
        shown = [name for name in results if name in (*trained[:1], "mmo", "direct", "comm_only")] or list(results)[:4]
        trial = self.first_trial
        cases = BeamBatch(trial.believed, trial.truth, None, trial.array.errors, trial)
        sent = {name: self.run(results[name].entry.method, cases).precoder[0] for name in shown}
        pictures = [rate_and_gain_section(results), beampatterns(sent, results, trial.truth)]
        return [*label_curve(results, self.evaluation.networks), *pictures]

    @cached_property
    def first_trial(self) -> Trial:
        return self.evaluation.cases.first_on_array()


def link_scores(truth: Problem, precoder: Tensor) -> dict[str, Tensor]:
    link = truth.channel @ precoder
    identity = torch.eye(link.shape[-1], dtype=link.dtype, device=link.device).expand(link.shape[1], -1, -1)
    by_snr = torch.stack([link_rate(truth.system, link, identity, snr) for snr in SNR_AXIS_DB], -1)
    scores = {"by_snr": by_snr}
    if truth.system.users:
        return scores | {"weakest_user_rate": truth.user_rates(precoder).amin(-1)}
    return scores | {"rate_mmse": rate_after_combining(truth.channel, precoder, truth.snr_db)}


@matplotlib.rc_context(STYLE)
def rate_and_gain_section(results: Mapping[str, Result]) -> Section:
    figure = Figure(figsize=(10, 4.6))
    by_snr, gains = figure.subplots(1, 2)
    shown = list(results.values())[:MOST_CURVES]
    for number, result in enumerate(shown):
        style = look(number)
        by_snr.plot(SNR_AXIS_DB, result.values["by_snr"].mean(0), linewidth=1, markevery=(number % 4, 4), **style)
        gain_db, interval = np.nan_to_num(mean_and_interval(result.values["gain_db"], result.groups))
        gains.bar_label(gains.barh(number, gain_db, xerr=interval, color=style["color"]), [f"{gain_db:.1f}"], padding=3)
    by_snr.set(xlabel="SNR (dB)", ylabel=RATE, title="Rate, in the colours of the bars")
    gains.set(xlabel=GAIN, title="Target gain", yticks=range(len(shown)), yticklabels=[x.entry.label for x in shown])
    gains.margins(x=0.18)
    gains.invert_yaxis()
    text = "Read the two together: a design can win one by giving up the other."
    return Section(
        "Rate and target gain", text, png=as_png(figure), name="rate_and_gain", numbers={"snr_axis_db": SNR_AXIS_DB}
    )


def beampatterns(precoders: Mapping[str, Tensor], results: Mapping[str, Result], truth: Problem) -> Section:
    targets = truth.targets[0]
    azimuths = torch.linspace(-180, 180, 1441)
    elevation = float(targets[:, 1].mean()) if len(targets) else 90.0
    cuts = {name: beampattern(truth.system, f.cpu(), azimuth_cut(azimuths, elevation)) for name, f in precoders.items()}
    pattern = {
        "azimuth": azimuths.tolist(),
        "elevation": elevation,
        "targets": targets.tolist(),
        "gain_db": {name: cut.double().round(decimals=2).tolist() for name, cut in cuts.items()},
        "labels": {name: results[name].entry.label for name in cuts},
    }
    text = "The first case. Peaks away from the targets serve the receiver."
    return Section(
        "Beampattern",
        text,
        png=as_png(compared_beampatterns(pattern)),
        name="beampattern",
        numbers={"beampattern": pattern},
    )
