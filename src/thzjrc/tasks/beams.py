"""What the two tasks whose answer is a design share."""

from dataclasses import replace
from typing import TypeVar

import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.errors import require
from thzjrc.evaluation.entries import seconds_per_design
from thzjrc.evaluation.plots import over_azimuth
from thzjrc.evaluation.scoring import Oracle
from thzjrc.models import Beamformer
from thzjrc.models.batches import BeamBatch
from thzjrc.physics import azimuth_cut, beampattern
from thzjrc.solvers import Design, Direct, Method, rate_bound
from thzjrc.solvers.baselines import digital_design
from thzjrc.solvers.checks import checked_design, is_digital
from thzjrc.solvers.real_array import as_built
from thzjrc.tasks.built_in import BuiltInTask, name_of
from thzjrc.training.metrics import BEAM_METRICS, Metric, beam_metric

BEAM_KEYS = ("eta", "snr_db", "propagation", *(f"data.{k}" for k in ("generate", "root", "channels", "scenes", "seed")))
BeamNet = TypeVar("BeamNet", bound=Beamformer)


class BeamTask(BuiltInTask[BeamNet, Method, BeamBatch]):
    task_metrics = BEAM_METRICS

    def score_metric(self) -> Metric:
        return beam_metric(self.min_gain_db)

    def as_method(self, method: Beamformer | Method) -> Method:
        """A network or a baseline, as a function of a problem that comes as close to the floor as it can."""
        raise NotImplementedError

    def sent(self, design: Design, cases: BeamBatch, method: Beamformer | Method | None) -> Design:
        """What the array makes of a design, once the hardware's check has passed it."""
        name = name_of(method)
        digital = is_digital(method)
        require(
            not (digital and self.benchmark),
            f"{name} is fully digital, but this task has a hybrid array. Compare it without task=.",
        )
        return as_built(checked_design(design, cases.known, name, digital).at_full_power(), cases.errors, digital)

    def scores(self, method: Beamformer | Method, cases: BeamBatch) -> dict[str, Tensor]:
        return self._scores_of(self.run(method, cases), cases)

    def _scores_of(self, design: Design, cases: BeamBatch) -> dict[str, Tensor]:
        """Some metrics stand against the labels' solver, given the true channel."""
        if cases.label is None:
            cases.label = LABEL_SOLVER(cases.truth.behind(cases.known.system)).precoder
        solvers = as_built(digital_design(cases.label), cases.errors, digital=True)
        return {metric.name: metric(design, cases.truth, solvers) for metric in self.all_metrics}

    def seconds_per_case(self, method: Beamformer | Method, cases: BeamBatch) -> float:
        """From one case's input to F_RF and F_BB, without our check of them."""
        return seconds_per_design(self.as_method(method), cases.known[:1].copied())

    def ceilings(self) -> dict[str, Oracle]:
        if self.min_gain_db is None:
            return {}
        found = {"ceiling": Oracle("The truth, as a module's outputs", self._through_interface)}
        if self.system.subcarriers == 1:
            found["bound"] = Oracle("The bound", self._bound)
        if self.required_benchmark().reference:
            found["true_channel"] = Oracle("Direct, given the true channel", self._given_the_truth)
        return found

    def ideal_design(self, cases: BeamBatch) -> Design:
        """What the task makes of the outputs that a module would give if it knew the truth."""
        raise NotImplementedError

    def _through_interface(self, cases: BeamBatch) -> dict[str, Tensor]:
        return self._scores_of(self.sent(self.ideal_design(cases), cases, None), cases)

    def _given_the_truth(self, cases: BeamBatch) -> dict[str, Tensor]:
        return self._scores_of(self.sent(Direct(self.min_gain_db).search(cases.truth), cases, None), cases)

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
