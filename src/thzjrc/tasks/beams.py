"""What the two tasks whose answer is a design share."""

from dataclasses import replace
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.errors import require
from thzjrc.evaluation.entries import seconds_per_design
from thzjrc.evaluation.plots import over_azimuth
from thzjrc.models.network import BeamBatch
from thzjrc.physics import azimuth_cut, beampattern
from thzjrc.solvers import Design, Method
from thzjrc.solvers.baselines import digital_design
from thzjrc.solvers.checks import check_design, is_digital
from thzjrc.solvers.real_array import as_built
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.training.metrics import BEAM_METRICS, Metric, beam_metric

BEAM_KEYS = ("eta", "snr_db", "propagation", *(f"data.{k}" for k in ("generate", "root", "channels", "scenes", "seed")))


class BeamTask(BuiltInTask):
    task_metrics = BEAM_METRICS

    def score_metric(self) -> Metric:
        return beam_metric(self.min_gain_db)

    def as_method(self, method: Any) -> Method:
        """A network or a baseline, as a function of a problem that comes as close to the floor as it can."""
        raise NotImplementedError

    def sent(self, design: Design, cases: BeamBatch, method: Any) -> Design:
        """What the array makes of a design, once the hardware's check has passed it."""
        name = getattr(method, "own_name", None) or getattr(method, "title", "this method")
        digital = is_digital(method)
        require(not (digital and self.benchmark), f"{name} is fully digital, and so needs other hardware.")
        check_design(design, cases.known, name, digital)
        return as_built(design, cases.errors, digital)

    def scores(self, method: Any, cases: BeamBatch) -> dict[str, Tensor]:
        """Some metrics stand against the labels' solver, given the true channel."""
        design = self.run(method, cases)
        if cases.label is None:
            cases.label = LABEL_SOLVER(cases.truth.behind(cases.known.system)).precoder
        solvers = as_built(digital_design(cases.label), cases.errors, digital=True)
        return {metric.name: metric(design, cases.truth, solvers) for metric in self.all_metrics}

    def seconds_per_case(self, method: Any, cases: BeamBatch) -> float:
        """From one case's input to F_RF and F_BB, without our check of them."""
        return seconds_per_design(self.as_method(method), replace(cases.known[:1]))

    def picture(self, network: Any, cases: BeamBatch) -> tuple[str, Figure]:
        assert cases.label is not None
        targets = cases.truth.targets[0].cpu()
        azimuths = torch.linspace(-90, 90, 721)
        cut = azimuth_cut(azimuths, float(targets[0, 1]) if len(targets) else 90.0)
        precoders = {"solver": cases.label[0], "network": network.design(cases.known[:1]).precoder[0]}
        curves = {name: beampattern(cases.truth.system, f.cpu(), cut).clamp_min(-20) for name, f in precoders.items()}
        return "beampattern", over_azimuth(azimuths, curves, targets, "gain (dB)")
