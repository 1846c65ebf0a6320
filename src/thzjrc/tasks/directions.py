"""The task `directions`: the targets' directions from their echoes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.data_gen.dataset import Split
from thzjrc.errors import require
from thzjrc.estimation import SearchGrid, direction_errors
from thzjrc.estimation.directions import check_resolvable
from thzjrc.evaluation.benchmark import Benchmark, Row
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import Entry, Finder, classical_finders
from thzjrc.evaluation.plots import over_azimuth
from thzjrc.evaluation.scoring import Oracle, Result
from thzjrc.evaluation.tables import BEAM_COLUMNS
from thzjrc.models import Network, SpectrumNetwork
from thzjrc.models.batches import BeamBatch, EchoBatch
from thzjrc.models.plain import Truth
from thzjrc.models.plain_directions import DirectionsModule
from thzjrc.models.sector import sparse_bayesian_learning
from thzjrc.models.spectrum import heat_map
from thzjrc.physics import RadarReceiver, Scene
from thzjrc.solvers import MMOAltMin
from thzjrc.solvers.checks import check_combiner
from thzjrc.solvers.real_array import RealArray, as_built
from thzjrc.statistics import estimated
from thzjrc.tasks.built_in import BuiltInTask, OnDemand, name_of
from thzjrc.tasks.contract import benchmark_of
from thzjrc.tasks.echo_data import Echoes, VariedEchoes
from thzjrc.training.data import Batches, TaskData, on_device
from thzjrc.training.metrics import DIRECTION_METRICS, DIRECTION_SCORE, Metric

ECHO_KEYS = ("echo_snr_db", "snapshots", "coherent_share", "least_snapshots", "least_targets", "echo_spread_db")


@dataclass(frozen=True)
class Scenes:
    """Test cases, whose echoes are the same draws behind any combiner. `link` has the channels to aim a design with."""

    link: BeamBatch
    conditions: Conditions
    number: int

    @property
    def truth(self) -> Tensor:
        return self.link.truth.targets

    def __len__(self) -> int:
        return len(self.link)

    def to(self, device: torch.device) -> "Scenes":
        return self  # echoes are simulated on the CPU

    def on_array(self, finder: Finder) -> Finder:
        link = self.link
        return finder.on(link.trial.array if link.trial else RealArray(finder.receiver.system, link.errors))

    def echoes(self, receiver: RadarReceiver) -> Tensor:
        return self.conditions.echoes(self.on_array(Finder("", "", Tensor, receiver)), self.truth, self.number)

    def heard(self, network: SpectrumNetwork) -> EchoBatch:
        """In the form of a training batch."""
        covariance = network.receiver.covariance(self.echoes(network.receiver))
        snapshots = torch.full((len(self),), self.conditions.snapshots)
        device = network.weights_device
        return EchoBatch(covariance.to(device), self.truth.to(device), snapshots.to(device))


class DirectionsTask(BuiltInTask[SpectrumNetwork, Finder, Scenes | EchoBatch]):
    """From the whitened covariance of the echoes to a heat map, whose peaks are refined off the grid."""

    name = "directions"
    task_metrics = DIRECTION_METRICS
    task_columns = {
        "score": "Score",
        "direction_error_deg": "Mean error (°)",
        "rmse_deg": "RMSE (°)",
        "bound_deg": "Bound (°)",
    } | {key: title for key, title in BEAM_COLUMNS.items() if key != "score"}
    keys_from_store = ("system",)
    own_keys = ("sensing", *(f"data.{key}" for key in ECHO_KEYS))
    plain_keys = ("sensing",)
    uses_store = False
    wrapper: DirectionsModule

    def run(self, method: SpectrumNetwork | Finder, cases: Scenes | EchoBatch) -> Tensor:
        """The directions that a network or a `Finder` finds, ``[batch, target, 2]`` in degrees."""
        if isinstance(cases, EchoBatch):
            assert isinstance(method, SpectrumNetwork), "a classical finder needs the echoes themselves"
            return _found_in(method, cases)
        finder = as_finder(method)
        check_combiner(finder.receiver.combiner, self.system, name_of(method))
        on_array = cases.on_array(replace(finder, receiver=RadarReceiver(self.system, finder.receiver.combiner)))
        found = torch.as_tensor(cases.conditions.find(on_array, cases.truth, cases.number)).float()
        require(found.ndim == 3 and found.shape[::2] == (len(cases), 2), "A finder must return [scene, target, 2].")
        return found

    def ceilings(self) -> dict[str, Oracle]:
        if not self.benchmark:
            return {}
        return {
            "bound": Oracle("The bound", lambda cases: {"score": torch.full((len(cases),), 100.0)}),
            "ceiling": Oracle("The truth, as a module's outputs", self._through_interface),
        }

    def _through_interface(self, cases: Scenes) -> dict[str, Tensor]:
        """The true heat map, whose peaks are then refined on the echoes like any module's."""
        wrapper = self.wrapper
        logits = heat_map(wrapper.grid, cases.truth).logit(1e-6)
        covariance = cases.heard(wrapper).covariance
        return self._scores_of(
            wrapper.targets_from(logits, covariance, cases.conditions.snapshots, cases.truth.shape[1]), cases
        )

    def entry(self, name: str, label: str, method: Any, kind: str) -> Entry:
        """A plain function of ``(echoes, count)`` listens through the task's combiner."""
        if not isinstance(method, Network | Finder):
            method = Finder(name, label, method, self.wrapper.receiver)
        entry = super().entry(name, label, method, kind)
        if isinstance(method, SpectrumNetwork):
            check_scene(label, method.grid, self.scenario.scene)
            require(
                method.system.orientation == self.system.orientation,
                f"{label} searches the sector of an array with system.orientation={list(method.system.orientation)}. "
                "Use that orientation, or train again.",
            )
        if not self.benchmark:
            return entry
        own, usual = method.receiver.combiner, self.wrapper.receiver.combiner
        is_usual = own.shape == usual.shape and own.allclose(usual, atol=1e-3)
        combiner = getattr(method, "combiner_kind", self.wrapper.combiner_kind if is_usual else "its own")
        return replace(entry, details=entry.details | {"listens": f"{combiner} combiner"})

    def summary(self, result: Result, results: Mapping[str, Result]) -> Row:
        if (errors := result.values.get("errors")) is None:
            return {}
        bounds = result.values.get("bound")
        return estimated("within_1deg", result.values["score"] / 100, whole=1) | {
            "rmse_deg": math.sqrt(np.square(errors).mean()),
            "bound_deg": math.nan if bounds is None else math.sqrt(abs(bounds.sum(-1).mean())),
            "median_error_deg": float(np.median(errors)),
        }

    def score_metric(self) -> Metric:
        return DIRECTION_SCORE

    def scores(self, method: SpectrumNetwork | Finder, cases: Scenes | EchoBatch) -> dict[str, Tensor]:
        found = self.run(method, cases)
        scores = self._scores_of(found, cases)
        if isinstance(cases, EchoBatch):
            return scores
        return scores | {"errors": direction_errors(found, cases.truth)}

    def _scores_of(self, found: Tensor, cases: Scenes | EchoBatch) -> dict[str, Tensor]:
        """On a named task's cases, also MMO-AltMin's rate and gain when it aims at what was found."""
        scores = {metric.name: metric(found, cases.truth.cpu()) for metric in self.all_metrics}
        if isinstance(cases, EchoBatch) or not self.benchmark:
            return scores
        known = cases.link.known
        truth = cases.link.truth
        precoder = as_built(
            MMOAltMin()(known.with_comm(known.comm, targets=found.nan_to_num())), cases.link.errors
        ).precoder
        return scores | {"rate": truth.rate(precoder), "gain_db": truth.gain_db(precoder)}

    def baselines(self) -> Mapping[str, Finder]:
        """They listen through the task's combiner, as a plain module does."""
        return OnDemand({name: partial(self._baseline, name) for name in ("sbl", "ml", "music")})

    def _baseline(self, name: str) -> Finder:
        wrapper = self.wrapper
        if name == "sbl":
            network = sparse_bayesian_learning(wrapper)
            return Finder(name, "Sparse Bayesian learning", network.find, network.receiver, grid=network.grid)
        finders = classical_finders(wrapper.receiver, self.scenario.scene, refine=True)
        return next(replace(each, angles=None) for each in finders if each.name == name)

    def seconds_per_case(self, method: SpectrumNetwork | Finder, cases: Scenes | EchoBatch) -> float:
        if isinstance(cases, EchoBatch):
            return super().seconds_per_case(method, cases)
        return cases.conditions.seconds_to_find(as_finder(method), cases.truth, self.effort.timing_repeats)

    def batches(self, split: Split) -> Batches:
        """Classical finders need the echoes themselves, so a test split is always `Scenes`."""
        if split != "test" or self.benchmark:
            return super().batches(split)
        conditions = Conditions(echo_snr_db=sum(self.data.echo_snr_db) / 2, snapshots=self.data.snapshots)
        fresh = Benchmark(self.name, conditions=conditions, cases=max(2, self.data.validation_samples), seed=self.seed)
        return self.changed(benchmark=fresh).test_set()

    def test_batch(self, trials: TrialSet, number: int) -> Scenes:
        link = super().test_batch(replace(trials, dense=False), number)
        return Scenes(link, benchmark_of(self).fixed_conditions, number)

    def training_loss(self, network: SpectrumNetwork, cases: Scenes | EchoBatch) -> Tensor:
        return super().training_loss(network, _heard(cases, network))

    def describe_training(self, network: SpectrumNetwork) -> str:
        loss = "your own" if callable(self.own_loss) else "the network's fit to a map of the targets"
        return f"The loss is {loss}. The combiner is {network.combiner_kind}."

    def picture(self, network: SpectrumNetwork, cases: Scenes | EchoBatch) -> tuple[str, Figure]:
        cases = _heard(cases, network)
        directions = network.grid.directions
        spectrum = network.spectrum(network.hear(cases).covariance, cases.snapshots)[0].cpu()
        curves = {"network": spectrum.reshape(directions.shape[:2]).amax(0)}
        targets = cases.targets[0].cpu()
        return "spectrum", over_azimuth(directions[0, :, 0], curves, targets[targets[:, 0].isfinite()], "score")

    def make_wrapper(self) -> DirectionsModule:
        scene = self.scenario.scene
        sensing = self.sensing
        grid = (list(scene.azimuth), list(scene.elevation), sensing.step, sensing.elevation_step)
        return DirectionsModule(self.system, *grid, sensing.combiner)

    def check(self, network: SpectrumNetwork) -> None:
        scene = self.scenario.scene
        name = network.own_name or network.title
        check_resolvable(scene.count, self.system.rf_chains)
        require(
            (self.data.least_targets or 1) <= scene.count,
            f"data.least_targets must not exceed scene.count={scene.count}.",
        )
        require(
            network.grid.angles == 2 or scene.elevation[0] == scene.elevation[1],
            f"{name} searches in azimuth alone. Give scene.elevation two equal ends.",
        )
        check_scene(name, network.grid, scene)

    def make_data(self, network: SpectrumNetwork) -> Echoes:
        kind = VariedEchoes if self.data.varies_echoes or self.errors or network.combiner_turn is not None else Echoes
        data = kind(self.scenario, self.data, RadarReceiver.seeded(self.system))
        if not self.benchmark:
            low, high = self.data.echo_snr_db
            data.conditions = f"echoes from {low:g} to {high:g} dB, {self.data.coherent_share:.0%} of them coherent"
        return data

    def read_data(self, network: SpectrumNetwork) -> TaskData:
        data = self.training_data(network)
        assert isinstance(data, Echoes)
        data.receiver = network.receiver
        return data

    def module_inputs(self, cases: Scenes | EchoBatch) -> Tensor:
        return self._pair(cases)[0]

    def _pair(self, cases: Scenes | EchoBatch) -> tuple[Tensor, Truth]:
        return super()._pair(_heard(cases, self.wrapper))

    def evaluation_keys(self) -> dict[str, Any]:
        """Echoes are at the middle of the range that is trained on."""
        echoes = {"echo_snr_db": sum(self.data.echo_snr_db) / 2, "snapshots": self.data.snapshots}
        return super().evaluation_keys() | echoes


def _heard(cases: Scenes | EchoBatch, network: SpectrumNetwork) -> EchoBatch:
    return cases.heard(network) if isinstance(cases, Scenes) else cases


def _found_in(network: SpectrumNetwork, batch: EchoBatch) -> Tensor:
    """A training batch's scenes differ in their numbers of targets and of snapshots."""
    batch = on_device(batch, network.weights_device)
    covariance = network.hear(batch).covariance
    spectra = network.spectrum(covariance, batch.snapshots).cpu()
    counts = batch.targets[..., 0].isfinite().sum(1).cpu()
    looks = torch.ones_like(counts) if batch.snapshots is None else batch.snapshots.cpu()
    found = torch.full(batch.targets.shape, math.nan)
    for count, snapshots in set(zip(counts.tolist(), looks.tolist(), strict=True)):
        own = (counts == count) & (looks == snapshots)
        found[own, :count] = network.targets_from(spectra[own], covariance.cpu()[own], snapshots, count)
    return found


def as_finder(method: SpectrumNetwork | Finder, name: str = "", label: str = "") -> Finder:
    if isinstance(method, SpectrumNetwork):
        return Finder(name, label, method.find, method.receiver, method.grid.angles, method.grid)
    return replace(method, name=name, label=label)


def check_scene(name: str, grid: SearchGrid, scene: Scene) -> None:
    require(
        grid.covers(scene),
        f"{name} searches azimuths {list(grid.azimuth)} at elevations {list(grid.elevation)}, but scene.azimuth is "
        f"{list(scene.azimuth)} and scene.elevation {list(scene.elevation)}. Use the network's ranges, or train again.",
    )
