"""The `directions` task."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.data_gen.dataset import Split
from thzjrc.errors import require
from thzjrc.estimation.directions import check_resolvable
from thzjrc.evaluation.benchmark import Benchmark
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import Finder, classical_finders, seconds_per_call
from thzjrc.evaluation.plots import over_azimuth
from thzjrc.evaluation.scoring import Oracle
from thzjrc.models import SpectrumNetwork
from thzjrc.models.batches import BeamBatch, EchoBatch
from thzjrc.models.plain import Truth
from thzjrc.models.plain_directions import DirectionsModule
from thzjrc.models.sector import sparse_bayesian_learning
from thzjrc.models.spectrum import heat_map
from thzjrc.physics import RadarReceiver, Scene
from thzjrc.solvers import MMOAltMin
from thzjrc.solvers.checks import check_combiner
from thzjrc.solvers.real_array import RealArray, as_built
from thzjrc.tasks.built_in import BuiltInTask, OnDemand, name_of
from thzjrc.tasks.directions.data import Echoes, VariedEchoes
from thzjrc.tasks.directions.study import DirectionStudy, check_scene
from thzjrc.training.data import Batches, TaskData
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

    def echoes(self, receiver: RadarReceiver) -> Tensor:
        finder = Finder("", "", Tensor, RadarReceiver(receiver.system, receiver.combiner)).on(
            RealArray(receiver.system, self.link.errors)
        )
        return self.conditions.echoes(finder, self.truth, self.number)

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
    study_kind = DirectionStudy
    design_input = "echoes"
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
        count = cases.truth.shape[1] if cases.conditions.count_known else None
        combiner = method.receiver.combiner
        check_combiner(combiner, self.system, name_of(method))
        found = torch.as_tensor(method.find(cases.echoes(RadarReceiver(self.system, combiner)), count)).float()
        require(found.ndim == 3 and found.shape[::2] == (len(cases), 2), "A finder must return [scene, target, 2].")
        return found

    def ceilings(self) -> dict[str, Oracle]:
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

    def entry_facts(self, method: SpectrumNetwork | Finder) -> dict[str, Any]:
        wrapper = self.wrapper
        own = method.receiver.combiner
        is_tasks = own.shape == wrapper.receiver.combiner.shape and own.allclose(wrapper.receiver.combiner, atol=1e-3)
        return {
            "listens": f"{getattr(method, 'combiner_kind', wrapper.combiner_kind if is_tasks else 'its own')} combiner"
        }

    def score_metric(self) -> Metric:
        return DIRECTION_SCORE

    def scores(self, method: SpectrumNetwork | Finder, cases: Scenes | EchoBatch) -> dict[str, Tensor]:
        return self._scores_of(self.run(method, cases), cases)

    def _scores_of(self, found: Tensor, cases: Scenes | EchoBatch) -> dict[str, Tensor]:
        """On test cases, also MMO-AltMin's rate and gain when it aims at what was found."""
        scores = {metric.name: metric(found, cases.truth.cpu()) for metric in self.all_metrics}
        if isinstance(cases, EchoBatch):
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
        return seconds_per_call(partial(method.find, cases.echoes(method.receiver)[:1], cases.truth.shape[1]))

    def batches(self, split: Split) -> Batches:
        """Classical finders need the echoes themselves, so a test split is always `Scenes`."""
        if split != "test" or self.benchmark:
            return super().batches(split)
        conditions = Conditions(echo_snr_db=sum(self.data.echo_snr_db) / 2, snapshots=self.data.snapshots)
        fresh = Benchmark(self.name, conditions=conditions, cases=max(2, self.data.validation_samples), seed=self.seed)
        return self.changed(benchmark=fresh).test_set()

    def test_batch(self, trials: TrialSet, number: int) -> Scenes:
        link = super().test_batch(replace(trials, dense=False), number)
        return Scenes(link, self.required_benchmark().fixed_conditions, number)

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
        return kind(self.scenario, self.data, RadarReceiver.seeded(self.system))

    def read_data(self, network: SpectrumNetwork) -> TaskData:
        data = self.training_data(network)
        assert isinstance(data, Echoes)
        data.receiver = network.receiver
        return data

    def module_inputs(self, cases: Scenes | EchoBatch) -> Tensor:
        return self._pair(cases)[0]

    def _pair(self, cases: Scenes | EchoBatch) -> tuple[Tensor, Truth]:
        return super()._pair(_heard(cases, self.wrapper))

    def check_entry(self, label: str, network: SpectrumNetwork) -> None:
        super().check_entry(label, network)
        check_scene(label, network.grid, self.scenario.scene)

    def evaluation_keys(self) -> dict[str, Any]:
        """Echoes are at the middle of the range that is trained on."""
        echoes = {"echo_snr_db": sum(self.data.echo_snr_db) / 2, "snapshots": self.data.snapshots}
        return super().evaluation_keys() | echoes | {"methods": ["mmo"]}

    @staticmethod
    def scenario_of(network: SpectrumNetwork, scene: Scene) -> dict[str, Any]:
        grid = network.grid
        return {} if grid.covers(scene) else {"scene": {"azimuth": grid.azimuth, "elevation": grid.elevation}}


def _heard(cases: Scenes | EchoBatch, network: SpectrumNetwork) -> EchoBatch:
    return cases.heard(network) if isinstance(cases, Scenes) else cases


def _found_in(network: SpectrumNetwork, batch: EchoBatch) -> Tensor:
    """A training batch's scenes differ in their numbers of targets and of snapshots."""
    covariance = network.hear(batch).covariance
    spectra = network.spectrum(covariance, batch.snapshots).cpu()
    counts = batch.targets[..., 0].isfinite().sum(1).cpu()
    looks = torch.ones_like(counts) if batch.snapshots is None else batch.snapshots.cpu()
    found = torch.full(batch.targets.shape, math.nan)
    for count, snapshots in set(zip(counts.tolist(), looks.tolist(), strict=True)):
        own = (counts == count) & (looks == snapshots)
        found[own, :count] = network.targets_from(spectra[own], covariance.cpu()[own], snapshots, count)
    return found
