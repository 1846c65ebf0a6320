"""Pilots from one site, or from a new one for every sample."""

from typing import Any

import numpy as np
import torch

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.estimation import Site
from thzjrc.estimation.hedging import PathBatch, first_port, path_factors
from thzjrc.estimation.prior import Aperture
from thzjrc.models.any_site import PursuitNetwork
from thzjrc.models.from_pilots import PilotBatch, SiteNetwork
from thzjrc.parallel import one_thread
from thzjrc.physics import Sounding
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.tasks.channel_data import FreshBeams, StoredBeams
from thzjrc.tasks.pilot_rivals import training_paths
from thzjrc.training.data import Batches, DataSettings, SampleCount, TaskData


class PilotCases(FreshBeams):
    """Held-out cases are sounded at `sounding.snr_db`, and scored on the hardware against the solver."""

    sounding: Sounding

    @property
    def snr_range_db(self) -> tuple[float, float]:
        """Of training's pilots. It always reaches the SNR that the network is scored at."""
        ends = (self.sounding.snr_db, *(self.settings.pilot_snr_db or ()))
        return min(ends), max(ends)

    def _levels(self, rng: np.random.Generator, count: int) -> torch.Tensor:
        """Each sample's amplitude, against that at `sounding.snr_db`."""
        louder_db = torch.from_numpy(rng.uniform(*self.snr_range_db, (count, 1))).float() - self.sounding.snr_db
        return 10 ** (louder_db / 20)


class SurveyedPilots(PilotCases):
    """A site's training positions, with new phases on their paths and new noise at every step."""

    site: Site

    def train_dataloader(self) -> Batches:
        return TaskData.train_dataloader(self)

    def batch(self, purpose: Purpose, cases: range) -> Any:
        if purpose != Purpose.TRAINING:
            return super().batch(purpose, cases)
        rng = self._rng(purpose, cases)
        system = self.scenario.system
        errors = self._array(purpose, cases)
        channel = self.site.draw(self._positions(rng, len(cases)), rng)
        noise = complex_gaussian(rng, len(cases), self.sounding.slots * system.rf_chains)
        slope = errors and errors.as_slope(system)
        return PilotBatch(channel, noise, self.scenario.snr_db, slope, self._levels(rng, len(cases)))

    def sample_count(self) -> SampleCount:
        """A sample is a position of the site."""
        seen = np.zeros(len(self.site), bool)
        size = self.settings.batch_size
        for first in range(0, TaskData.sample_count(self).seen, size):
            seen[self._positions(self._rng(Purpose.TRAINING, range(first, first + size)), size)] = True
        return SampleCount(int(seen.sum()), len(seen))

    def _positions(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.integers(len(self.site), size=count)

    def conclude(self, network: SiteNetwork) -> None:
        network.remember(self.site)


class SitePilots(SurveyedPilots, StoredBeams):
    """The site is a store's training split."""


class PursuedPilots(PilotCases):
    """What a pursuit finds on random sites. That costs more than a step, so each batch serves several."""

    MOST_WORKERS = 0

    def __init__(self, scenario: Scenario, settings: DataSettings, network: PursuitNetwork) -> None:
        super().__init__(scenario, settings, dense=True)
        self.network = network
        self.sounding = network.sounding
        self.uses, self.kept = (12, 96) if network.subcarriers else (5, 32)  # of each batch, and batches in memory

    def train_dataloader(self) -> Batches:
        kept: dict[int, PathBatch] = {}

        def batch_at(position: int) -> PathBatch:
            newest, repeat = divmod(position, self.uses)
            # Each comes back at even intervals, so that a resumed run meets the same.
            number = (newest - repeat * (self.kept // self.uses)) % (newest + 1)
            for old in [each for each in kept if each < newest - self.kept]:
                del kept[old]
            if number not in kept:
                with one_thread():  # or NumPy's idle threads spin on the cores that the next steps need
                    kept[number] = self._pursued(self._cases_at(number))
            return kept[number]

        return self._stream(batch_at, self._epoch_batches())

    def sample_count(self) -> SampleCount:
        batches = -(-self.position // self.uses)
        return SampleCount(batches * self.settings.batch_size * self.place[1], None)

    def _pursued(self, cases: range) -> PathBatch:
        scenario = self.scenario
        errors = self._array(Purpose.TRAINING, cases)
        paths = training_paths(scenario, cases)
        rng = self._rng(Purpose.TRAINING, cases)
        slope = errors and errors.as_slope(scenario.system)
        network = self.network
        if network.subcarriers:
            network = network.hearing(_some_subcarriers(scenario.system.subcarriers, rng))
        return PathBatch.of(network.pursuit, paths, self.snr_range_db, scenario.snr_db, rng, slope)


class BandPilots(PilotCases):
    """For a plain module that hears every subcarrier: a new site for each sample, as paths."""

    basis: torch.Tensor

    def batch(self, purpose: Purpose, cases: range) -> Any:
        if purpose != Purpose.TRAINING:
            return super().batch(purpose, cases)
        scenario, rng, errors = self.scenario, self._rng(purpose, cases), self._array(purpose, cases)
        aperture, paths = Aperture(scenario.system), training_paths(scenario, cases)
        receive, frequencies = path_factors(aperture, paths, over_band=True)
        slow, fast = (aperture.line(-frequencies[..., axis], axis) for axis in (0, 1))
        channel = receive @ ((slow[..., None] * fast[..., None, :]).flatten(-2) @ self.basis)
        band = first_port(aperture, paths, range(scenario.system.subcarriers))
        noise = complex_gaussian(rng, len(cases), self.sounding.slots * band.shape[1] * scenario.system.rf_chains)
        slope = errors and errors.as_slope(scenario.system)
        return PilotBatch(channel, noise, scenario.snr_db, slope, self._levels(rng, len(cases)), band)


def _some_subcarriers(count: int, rng: np.random.Generator) -> range:
    """Mostly all of them, and otherwise a comb between guards."""
    comb = int(rng.choice([1, 2, 4, 8], p=[0.6, 0.15, 0.2, 0.05]))
    guard = int(rng.integers(count // 8 + 1))
    return range(count) if comb == 1 or count < 4 * comb else range(guard, count - guard, comb)
