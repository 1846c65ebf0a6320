"""Training on simulated echoes."""

from dataclasses import replace
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from thzjrc.data_gen.dataset import Split
from thzjrc.errors import require
from thzjrc.estimation.directions import check_resolvable
from thzjrc.evaluation.benchmark import Benchmark, benchmark_of
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.plots import over_azimuth
from thzjrc.models import SpectrumNetwork
from thzjrc.models.batches import EchoBatch
from thzjrc.tasks.scenes import Scenes, as_echo_batch, check_scene
from thzjrc.tasks.setups import BuiltInSetup
from thzjrc.training.data import Batches, TaskData

if TYPE_CHECKING:
    from thzjrc.tasks.directions import DirectionsTask


class EchoData(TaskData):
    MOST_WORKERS = 4
    PREFERS_PROCESSES = True


class DirectionsSetup(BuiltInSetup):
    task: "DirectionsTask"

    def check(self, network: SpectrumNetwork) -> None:
        scene = self.task.scenario.scene
        name = network.own_name or network.title
        check_resolvable(scene.count, self.task.system.rf_chains)
        require(
            (self.task.data.least_targets or 1) <= scene.count,
            f"data.least_targets must not exceed scene.count={scene.count}.",
        )
        require(
            network.grid.angles == 2 or scene.elevation[0] == scene.elevation[1],
            f"{name} searches in azimuth alone. Give scene.elevation two equal ends.",
        )
        check_scene(name, network.grid, scene)

    def data_module(self, network: SpectrumNetwork) -> EchoData:
        receiver = None if network.weights_device.type == "meta" else network.receiver  # where batches are only counted
        data = EchoData(replace(self.task, receiver=receiver, keeps_sources=network.combiner_turn is not None))
        if not self.task.benchmark:
            (low, high), share = data.settings.echo_snr_db, data.settings.coherent_share
            data.conditions = f"echoes from {low:g} to {high:g} dB, {share:.0%} of them coherent"
        return data

    def batches(self, split: Split) -> Batches:
        """Classical finders need the echoes themselves, so a test split is always `Scenes`."""
        task, data = self.task, self.task.data
        if split != "test" or task.benchmark:
            return super().batches(split)
        conditions = Conditions(echo_snr_db=sum(data.echo_snr_db) / 2, snapshots=data.snapshots)
        cases, seed = max(2, data.validation_samples), task.scenario.seed
        fresh = Benchmark(task.name, conditions=conditions, cases=cases, seed=seed)
        return DirectionsSetup(replace(task, benchmark=fresh)).batches(split)

    def test_batch(self, trials: TrialSet, number: int) -> Scenes:
        link = super().test_batch(replace(trials, dense=False), number)
        return Scenes(link, benchmark_of(self.task).fixed_conditions, number)

    def loss_in_words(self, network: SpectrumNetwork) -> str:
        return "the network's fit to a map of the targets"

    def describe(self, network: SpectrumNetwork) -> str:
        return f"{super().describe(network)} The combiner is {network.combiner_kind}."

    def picture(self, network: SpectrumNetwork, cases: Scenes | EchoBatch) -> tuple[str, Figure]:
        cases = as_echo_batch(cases, network)
        directions = network.grid.directions
        spectrum = network.spectrum(network.hear(cases).covariance, cases.snapshots)[0].cpu()
        curves = {"network": spectrum.reshape(directions.shape[:2]).amax(0)}
        targets = cases.targets[0].cpu()
        return "spectrum", over_azimuth(directions[0, :, 0], curves, targets[targets[:, 0].isfinite()], "score")
