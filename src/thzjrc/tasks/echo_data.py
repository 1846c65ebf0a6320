"""Simulated echoes."""

from dataclasses import replace

import numpy as np
import torch

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.data_gen.sampling import Draw, generator
from thzjrc.models.batches import EchoBatch
from thzjrc.physics import RadarReceiver, sample_targets
from thzjrc.physics.echoes import waveforms
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.training.data import DataSettings, TaskData

DB_PER_DECADE = 7.0  # what ten times fewer snapshots cost: between 5 dB for faint echoes and 10 for strong ones


class Echoes(TaskData):
    """A new scene for every sample, at a random SNR, with coherent echoes in a share of them."""

    MOST_WORKERS = 4
    PREFERS_PROCESSES = True

    def __init__(self, scenario: Scenario, settings: DataSettings, receiver: RadarReceiver) -> None:
        super().__init__(scenario, settings)
        self.receiver = receiver

    def batch(self, purpose: Purpose, cases: range) -> EchoBatch:
        settings = self.settings
        rng = self._rng(purpose, cases)
        targets = self.scenario.targets(purpose, ((case, 0) for case in cases))
        snr_db = torch.from_numpy(rng.uniform(*settings.echo_snr_db, (len(cases), 1)))
        coherent = torch.from_numpy(rng.random(len(cases)) < settings.coherent_share)
        echoes = self.receiver.listen(targets, snr_db, settings.snapshots, coherent, rng)
        return EchoBatch(self.receiver.covariance(echoes), targets, torch.full((len(cases),), settings.snapshots))


class VariedEchoes(Echoes):
    """Scenes that differ in their number of targets and of snapshots, and in the strength of each echo."""

    def batch(self, purpose: Purpose, cases: range) -> EchoBatch:
        settings = self.settings
        scene = self.scenario.scene
        rng = self._rng(purpose, cases)
        size = len(cases)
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
        covariance = sources @ sources.mH / looks[:, None, None]
        return EchoBatch.heard(self.receiver, torch.from_numpy(targets), looks, covariance, self._array(purpose, cases))
