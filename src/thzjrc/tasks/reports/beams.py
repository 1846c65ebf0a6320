"""What a report on designs adds to its task."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.data_gen.dataset import Split
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.board import GIVEN
from thzjrc.evaluation.cases import Trial
from thzjrc.evaluation.entries import Entry, Finder
from thzjrc.evaluation.plots import GAIN, MOST_CURVES, RATE, STYLE, as_png, compared_beampatterns, look
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Result
from thzjrc.evaluation.setup import Evaluation
from thzjrc.models import Beamformer, Network
from thzjrc.models.batches import BeamBatch
from thzjrc.physics import azimuth_cut, beampattern, rate_after_combining
from thzjrc.physics.metrics import link_rate
from thzjrc.solvers import Design, Method, Problem
from thzjrc.solvers.checks import is_digital
from thzjrc.statistics import estimated, mean_and_interval
from thzjrc.tasks.beams import BeamTask
from thzjrc.tasks.reports.label_curve import label_curve
from thzjrc.training.data import Batches

SNR_AXIS_DB = tuple(range(-20, 31, 5))


class BeamReport(BeamTask[Any]):
    evaluation: Evaluation

    @property
    def min_gain_db(self) -> float | None:
        return self.evaluation.link.min_gain_db

    def batches(self, split: Split) -> Batches:
        return cast(Batches, self.evaluation.batches())

    def run(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> Design:
        """A row with a finder aims at what that finds."""
        entry = self.on_its_wiring(method)
        if isinstance(entry.finder, Finder):
            found = self.evaluation.conditions.find(
                entry.finder.on(cases.trial.array), cases.truth.targets, cases.number
            )
            cases = replace(cases, known=cases.known.with_comm(cases.known.comm, targets=found))
        return BeamTask.run(self, entry, cases)

    def scores(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> dict[str, Tensor]:
        entry = self.on_its_wiring(method)
        design = self.run(entry, cases)
        scores = self._scores_of(design, cases)
        wired = self.system.wired(entry.structure) if entry.structure else self.system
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
        entry, case, repeats = self.on_its_wiring(method), self.first_trial.believed, self.effort.timing_repeats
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
                method, self.system.wired(wired.structure) if wired.structure else self.system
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
        pictures = [rate_and_gain(results), beampatterns(sent, results, trial.truth)]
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
def rate_and_gain(results: Mapping[str, Result]) -> Section:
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
