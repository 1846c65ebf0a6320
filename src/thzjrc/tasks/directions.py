"""The task `directions`: the targets' directions from their echoes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import torch
from torch import Tensor

from thzjrc.data_gen import Purpose
from thzjrc.data_gen.dataset import Split
from thzjrc.data_gen.sampling import Draw, generator
from thzjrc.errors import require
from thzjrc.evaluation.entries import Finder, classical_finders, name_of
from thzjrc.models import SpectrumNetwork
from thzjrc.models.batches import EchoBatch
from thzjrc.models.plain import Truth
from thzjrc.models.plain_directions import DirectionsModule
from thzjrc.models.sector import sparse_bayesian_learning
from thzjrc.physics import RadarReceiver, sample_targets
from thzjrc.physics.echoes import waveforms
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.solvers.checks import check_combiner
from thzjrc.tasks.built_in import BuiltInTask, OnDemand
from thzjrc.tasks.reports.directions import DirectionsScorer
from thzjrc.tasks.scenes import Scenes, as_echo_batch, as_finder
from thzjrc.tasks.setups.directions import DirectionsSetup
from thzjrc.training.data import PURPOSES, on_device
from thzjrc.training.metrics import DIRECTION_METRICS, DIRECTION_SCORE

DB_PER_DECADE = 7.0  # what ten times fewer snapshots cost: between 5 dB for faint echoes and 10 for strong ones


@dataclass(frozen=True, eq=False, repr=False)
class DirectionsTask(BuiltInTask):
    """From the whitened covariance of the echoes to a heat map, whose peaks are refined off the grid."""

    name = "directions"
    metrics = (DIRECTION_SCORE, *DIRECTION_METRICS)
    _setup_class = DirectionsSetup
    _scorer_class = DirectionsScorer
    if TYPE_CHECKING:
        wrapper: ClassVar[DirectionsModule]
    receiver: RadarReceiver | None = None  # that of a network which does not listen as a plain module does
    keeps_sources: bool = False  # so that a combiner which is being learned can hear them again

    def draw(self, split: Split, numbers: Sequence[int], rng: np.random.Generator) -> EchoBatch:  # type: ignore[override]
        """A new scene for every sample, at a random SNR, with coherent echoes in a share of them."""
        settings, receiver = self.data, self.receiver or self.wrapper.receiver
        if settings.varies_echoes or self.errors or self.keeps_sources:
            return self._varied(PURPOSES[split], numbers, rng, receiver)
        targets = self.scenario.targets(PURPOSES[split], ((case, 0) for case in numbers))
        snr_db = torch.from_numpy(rng.uniform(*settings.echo_snr_db, (len(numbers), 1)))
        coherent = torch.from_numpy(rng.random(len(numbers)) < settings.coherent_share)
        echoes = receiver.listen(targets, snr_db, settings.snapshots, coherent, rng)
        return EchoBatch(receiver.covariance(echoes), targets, torch.full((len(numbers),), settings.snapshots))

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

    def baselines(self) -> Mapping[str, Finder]:
        """They listen through the task's combiner, as a plain module does."""
        return OnDemand({name: partial(self._baseline, name) for name in ("sbl", "ml", "music")})

    def training_loss(self, network: SpectrumNetwork, cases: Scenes | EchoBatch) -> Tensor:
        return super().training_loss(network, as_echo_batch(cases, network))

    def _baseline(self, name: str) -> Finder:
        wrapper = self.wrapper
        if name == "sbl":
            network = sparse_bayesian_learning(wrapper)
            return Finder(name, "Sparse Bayesian learning", network.find, network.receiver, grid=network.grid)
        finders = classical_finders(wrapper.receiver, self.scenario.scene, refine=True)
        return next(replace(each, angles=None) for each in finders if each.name == name)

    def _wrapper(self) -> DirectionsModule:
        scene = self.scenario.scene
        sensing = self.sensing
        grid = (list(scene.azimuth), list(scene.elevation), sensing.step, sensing.elevation_step)
        return DirectionsModule(self.system, *grid, sensing.combiner)

    def _pair(self, cases: Scenes | EchoBatch) -> tuple[Tensor, Truth]:
        return super()._pair(as_echo_batch(cases, self.wrapper))

    def _varied(
        self, purpose: Purpose, numbers: Sequence[int], rng: np.random.Generator, receiver: RadarReceiver
    ) -> EchoBatch:
        """Scenes that differ in their number of targets and of snapshots, and in the strength of each echo."""
        settings, scenario, scene = self.data, self.scenario, self.scenario.scene
        errors = self._errors_of(purpose, numbers[0])
        size = len(numbers)
        counts = rng.integers(settings.least_targets or scene.count, scene.count + 1, size)
        targets = np.full((size, scene.count, 2), np.nan, np.float32)
        for row, case, count in zip(targets, numbers, counts.tolist(), strict=True):
            own = generator(scenario.seed, purpose, Draw.TARGETS, case, 0)
            row[:count] = sample_targets(replace(scene, count=count), own)

        fewest, most = np.log([settings.least_snapshots or settings.snapshots, settings.snapshots])
        snapshots = np.exp(rng.uniform(fewest, most, size)).round()
        boost_db = DB_PER_DECADE * np.log10(settings.snapshots / snapshots) * rng.random(size) ** 0.3
        spread_db = settings.echo_spread_db * rng.uniform(-1, 1, (size, scene.count)) * (rng.random((size, 1)) < 0.5)
        snr_db = (rng.uniform(*settings.echo_snr_db, size) + boost_db)[:, None] + spread_db
        amplitude = torch.from_numpy(10 ** (snr_db / 20) * np.isfinite(targets[..., 0])).float()

        coherent = torch.from_numpy(rng.random(size) < settings.coherent_share)
        echoes = amplitude[..., None] * waveforms(rng, size, scene.count, settings.snapshots, coherent)
        noise = complex_gaussian(rng, size, scenario.system.rf_chains, settings.snapshots)
        looks = torch.from_numpy(snapshots).long()
        sources = torch.cat([echoes, noise], 1) * (torch.arange(settings.snapshots) < looks[:, None, None])
        covariance = sources @ sources.mH / looks[:, None, None]
        return EchoBatch.heard(receiver, torch.from_numpy(targets), looks, covariance, errors)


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
