"""What the two tasks whose answer is a design share."""

from dataclasses import replace
from typing import Any, TypeVar

import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.errors import require
from thzjrc.evaluation.cases import Trial
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.plots import over_azimuth
from thzjrc.evaluation.scoring import Oracle
from thzjrc.evaluation.tables import BEAM_COLUMNS
from thzjrc.models import Beamformer
from thzjrc.models.batches import BeamBatch
from thzjrc.physics import azimuth_cut, beampattern
from thzjrc.solvers import Design, Direct, Method, rate_bound
from thzjrc.solvers.baselines import digital_design
from thzjrc.solvers.checks import is_digital
from thzjrc.solvers.real_array import RealArray, as_built
from thzjrc.tasks.built_in import BuiltInTask, name_of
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
        if entry.needs_covariance and known.covariance is None:
            known = replace(known, covariance=trial.believed.covariance)
        return entry.sent(replace(trial, believed=known), closest=True)

    def scores(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> dict[str, Tensor]:
        return self._scores_of(self.run(method, cases), cases)

    def _scores_of(self, design: Design, cases: BeamBatch) -> dict[str, Tensor]:
        """Some metrics stand against the labels' solver, given the true channel."""
        if cases.label is None:
            cases.label = LABEL_SOLVER(cases.truth.behind(cases.known.system)).precoder
        solvers = as_built(digital_design(cases.label), cases.errors, digital=True)
        return {metric.name: metric(design, cases.truth, solvers) for metric in self.all_metrics}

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
        return is_digital(wired.method) or wired.structure not in (None, self.system.structure)

    def on_its_wiring(self, method: Beamformer | Method | Entry) -> Entry:
        if isinstance(method, Entry):
            return method
        return Entry("", name_of(method), self.as_method(method), getattr(method, "structure", None))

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
