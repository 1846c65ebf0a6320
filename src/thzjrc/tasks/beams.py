"""What the two tasks whose answer is a design share."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.board import GIVEN
from thzjrc.evaluation.cases import Trial
from thzjrc.evaluation.entries import Entry, Finder
from thzjrc.evaluation.plots import over_azimuth
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Oracle, Result
from thzjrc.evaluation.tables import BEAM_COLUMNS
from thzjrc.models import Beamformer, Network
from thzjrc.models.batches import BeamBatch
from thzjrc.physics import azimuth_cut, beampattern
from thzjrc.solvers import Design, Direct, Method, rate_bound
from thzjrc.solvers.baselines import digital_design
from thzjrc.solvers.checks import is_digital
from thzjrc.solvers.real_array import RealArray, as_built
from thzjrc.statistics import estimated, mean_and_interval
from thzjrc.tasks.beam_pictures import beampatterns, link_scores, rate_and_gain
from thzjrc.tasks.built_in import BuiltInTask, name_of
from thzjrc.tasks.label_curve import label_curve
from thzjrc.training.metrics import BEAM_METRICS, Metric, beam_metric

BEAM_KEYS = ("eta", "snr_db", "propagation", *(f"data.{k}" for k in ("generate", "root", "channels", "scenes", "seed")))
BeamNet = TypeVar("BeamNet", bound=Beamformer)


class BeamTask(BuiltInTask[BeamNet, Method | Entry, BeamBatch]):
    task_metrics = BEAM_METRICS
    task_columns = BEAM_COLUMNS | {
        "rate_share": "Share of the solver's rate",
        "gain_gap_db": "Gain over the solver's (dB)",
        "weakest_user_rate": "Weakest user",
    }

    def score_metric(self) -> Metric:
        return beam_metric(self.min_gain_db)

    def as_method(self, method: Beamformer | Method) -> Method:
        """A network or a baseline, as a function of a problem."""
        return method.design if isinstance(method, Beamformer) else method

    def run(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> Design:
        """What the array makes of the method's design, once the hardware's check has passed it."""
        entry = self.on_its_wiring(method)
        trial = cases.trial or Trial(cases.known, cases.truth, RealArray(self.system, cases.errors))
        known = cases.known
        if isinstance(entry.finder, Finder) and self.evaluation:
            found = self.evaluation.conditions.find(entry.finder.on(trial.array), cases.truth.targets, cases.number)
            known = known.with_comm(known.comm, targets=found)
        if entry.needs_covariance and known.covariance is None:
            known = replace(known, covariance=trial.believed.covariance)
        return entry.sent(replace(trial, believed=known), closest=True)

    def scores(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> dict[str, Tensor]:
        design = self.run(method, cases)
        scores = self._scores_of(design, cases)
        if not self.evaluation:
            return scores
        entry = self.on_its_wiring(method)
        wired = self.system.wired(entry.structure) if entry.structure else self.system
        digital = is_digital(entry.method)
        scores["bits_per_joule"] = self.evaluation.conditions.power.bits_per_joule(wired, scores["rate"], digital)
        scores["shifters"] = design.f_rf.count_nonzero((1, 2))[:, None] * (not digital)
        return scores | link_scores(cases.truth, design.precoder)

    def _scores_of(self, design: Design, cases: BeamBatch) -> dict[str, Tensor]:
        """Some metrics stand against the labels' solver, given the true channel."""
        if cases.label is None:
            cases.label = LABEL_SOLVER(cases.truth.behind(cases.known.system)).precoder
        solvers = as_built(digital_design(cases.label), cases.errors, digital=True)
        return {metric.name: metric(design, cases.truth, solvers) for metric in self.all_metrics}

    def summary(self, result: Result, results: Mapping[str, Result]) -> Row:
        """Where MMO-AltMin has a row, it is the solver that the others stand against, case by case."""
        if not self.evaluation:
            return {}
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
        """From one case's input to F_RF and F_BB, without our check of them."""
        entry = self.on_its_wiring(method)
        if not (evaluation := self.evaluation):
            return entry.seconds(cases.known[:1])
        case, repeats = self._first_trial.believed, evaluation.effort.timing_repeats
        searching = (
            evaluation.conditions.seconds_to_find(entry.finder, case.targets, repeats)
            if isinstance(entry.finder, Finder)
            else 0
        )
        return entry.seconds(case, repeats) + searching

    def entry(self, name: str, label: str, method: Any, kind: str) -> Entry:
        """On a named task all have the same hardware. Elsewhere a row with other hardware is shown, but not ranked."""
        wired = self.on_its_wiring(method)
        has_other_hardware = is_digital(wired.method) or wired.structure not in (None, self.system.structure)
        if not (evaluation := self.evaluation):
            require(
                not has_other_hardware, f"{label} needs other hardware than this task has. Compare it without task=."
            )
            return super().entry(name, label, method, kind)
        if isinstance(method, Network):
            evaluation.link.check_fits(method, self.system.wired(wired.structure) if wired.structure else self.system)
        elif wired.needs_covariance and evaluation.conditions.channel_error_db is not None:
            label, kind = f"{label}, given the true covariance", "reference"
        elif has_other_hardware and kind == "classical":
            kind = "reference"
        return Entry(name, label, method, details={"kind": kind})

    def sections(self, results: Mapping[str, Result]) -> list[Section]:
        if not (evaluation := self.evaluation):
            return []
        trained = [name for name, each in results.items() if each.entry.details["kind"] in GIVEN]
        shown = [name for name in results if name in (*trained[:1], "mmo", "direct", "comm_only")] or list(results)[:4]
        trial = self._first_trial
        cases = BeamBatch(trial.believed, trial.truth, None, trial.array.errors, trial)
        sent = {name: self.run(results[name].entry.method, cases).precoder[0] for name in shown}
        pictures = [rate_and_gain(results), beampatterns(sent, results, trial.truth)]
        return [*label_curve(results, evaluation.networks), *pictures]

    def on_its_wiring(self, method: Beamformer | Method | Entry) -> Entry:
        if isinstance(method, Entry):
            return method
        keeps_own = isinstance(method, Network) and self.evaluation and self.evaluation.own_wiring
        structure = getattr(getattr(method, "system", None) if keeps_own else method, "structure", None)
        return Entry("", name_of(method), self.as_method(method), structure)

    @cached_property
    def _first_trial(self) -> Trial:
        assert self.evaluation
        return self.evaluation.cases.first_on_array()

    def ceilings(self) -> dict[str, Oracle]:
        if self.min_gain_db is None or not self.benchmark:
            return {}
        found = {"ceiling": Oracle("The truth, as a module's outputs", self._through_interface)}
        if self.system.subcarriers == 1:
            found["bound"] = Oracle("The bound", self._bound)
        if self.benchmark.reference:
            found["true_channel"] = Oracle("Direct, given the true channel", self._given_the_truth)
        return found

    def ideal_design(self, cases: BeamBatch) -> Design:
        """What the task makes of the outputs that a module would give if it knew the truth."""
        raise NotImplementedError

    def _through_interface(self, cases: BeamBatch) -> dict[str, Tensor]:
        return self._scores_of(as_built(self.ideal_design(cases).at_full_power(), cases.errors), cases)

    def _given_the_truth(self, cases: BeamBatch) -> dict[str, Tensor]:
        return self._scores_of(as_built(Direct(self.min_gain_db).search(cases.truth), cases.errors), cases)

    def _bound(self, cases: BeamBatch) -> dict[str, Tensor]:
        """That of a fully digital array which knows the channel; for several users, of users who pool their signals."""
        assert self.min_gain_db is not None
        pooled = replace(cases.truth, system=replace(self.system, users=None))
        rate = rate_bound(replace(pooled, channel=pooled.leading_rows), self.min_gain_db)
        return {"score": rate, "rate": rate, "gain_db": torch.full_like(rate, self.min_gain_db)}

    def picture(self, network: Beamformer, cases: BeamBatch) -> tuple[str, Figure]:
        assert cases.label is not None
        targets = cases.truth.targets[0].cpu()
        azimuths = torch.linspace(-90, 90, 721)
        cut = azimuth_cut(azimuths, float(targets[0, 1]) if len(targets) else 90.0)
        precoders = {"solver": cases.label[0], "network": network.design(cases.known[:1]).precoder[0]}
        curves = {name: beampattern(cases.truth.system, f.cpu(), cut).clamp_min(-20) for name, f in precoders.items()}
        return "beampattern", over_azimuth(azimuths, curves, targets, "gain (dB)")
