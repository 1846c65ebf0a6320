"""Data modules for the networks that work from measurements: pilots on a site, and echoes of every kind."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from thzjrc.data_gen import Purpose
from thzjrc.data_gen.sampling import Draw, generator
from thzjrc.estimation import Site
from thzjrc.models import DeepBFPilots
from thzjrc.models.network import EchoBatch
from thzjrc.models.pilots import PilotBatch
from thzjrc.physics import sample_targets
from thzjrc.physics.echoes import waveforms
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.training.data import Batches, Cases, Echoes, StoredBeams

DB_PER_DECADE = 7.0  # what ten times fewer snapshots cost: between 5 dB for faint echoes and 10 for strong ones


class SitePilots(StoredBeams):
    """A store's training positions, with new phases on their paths and new noise at every step.

    The held-out ones are scored as they are stored, on the hardware, against their labels.
    """

    site: Site
    outputs: int

    def settled(self, network: DeepBFPilots, build: Callable[..., Any], is_new: bool) -> DeepBFPilots:
        """Read the site, and fit the network to it. A new one is built again, with as many modes as the site needs."""
        self.site = self.dataset.site(self.settings.positions, network.options["modes"])
        network = build(modes=self.site.basis.shape[1]) if is_new else network
        network.settle(self.site, None if is_new else network.basis.clone())
        self.outputs = network.sounding.slots * network.system.rf_chains
        return network

    def train_dataloader(self) -> Batches:
        return Cases.train_dataloader(self)

    def batch(self, purpose: Purpose, cases: range) -> Any:
        if purpose != Purpose.TRAINING:
            return super().batch(purpose, cases)
        rng = self._rng(purpose, cases)
        channel = self.site.draw(rng.integers(len(self.site), size=len(cases)), rng)
        return PilotBatch(channel, complex_gaussian(rng, len(cases), self.outputs), self.scenario.snr_db)

    def conclude(self, network: Any) -> None:
        network.remember(self.site)


class VariedEchoes(Echoes):
    """Scenes that differ in their number of targets and of snapshots, and in the strength of each echo."""

    def batch(self, purpose: Purpose, cases: range) -> EchoBatch:
        settings, scene, rng, size = self.settings, self.scenario.scene, self._rng(purpose, cases), len(cases)
        counts = rng.integers(settings.least_targets or scene.count, scene.count + 1, size)
        targets = np.full((size, scene.count, 2), np.nan, np.float32)
        for row, case, count in zip(targets, cases, counts.tolist(), strict=True):
            own = generator(self.scenario.seed, purpose, Draw.TARGETS, case, 0)
            row[:count] = sample_targets(replace(scene, count=count), own)

        fewest, most = np.log([settings.least_snapshots or settings.snapshots, settings.snapshots])
        snapshots = np.exp(rng.uniform(fewest, most, size)).round()
        boost_db = DB_PER_DECADE * np.log10(settings.snapshots / snapshots) * rng.random(size) ** 0.3
        spread_db = settings.echo_spread_db * rng.uniform(-1, 1, (size, scene.count)) * (rng.random((size, 1)) < 0.5)
        snr_db = (rng.uniform(*settings.echo_snr_db, size) + boost_db)[:, None] + spread_db
        amplitude = torch.from_numpy(10 ** (snr_db / 20) * np.isfinite(targets[..., 0])).float()

        coherent = torch.from_numpy(rng.random(size) < settings.coherent_share)
        echoes = amplitude[..., None] * waveforms(rng, size, scene.count, settings.snapshots, coherent)
        noise = complex_gaussian(rng, size, self.scenario.system.rf_chains, settings.snapshots)
        looks = torch.from_numpy(snapshots).long()
        sources = torch.cat([echoes, noise], 1) * (torch.arange(settings.snapshots) < looks[:, None, None])
        return EchoBatch.heard(
            self.receiver, torch.from_numpy(targets), looks, sources @ sources.mH / looks[:, None, None]
        )
