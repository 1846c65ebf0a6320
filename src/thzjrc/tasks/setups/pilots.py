"""Training on pilots from one site, or from a new one for every sample."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from thzjrc.data_gen import Purpose
from thzjrc.errors import require
from thzjrc.estimation import Site
from thzjrc.estimation.hedging import PathBatch, first_port, path_factors
from thzjrc.estimation.prior import Aperture
from thzjrc.evaluation.entries import name_of
from thzjrc.models import Network
from thzjrc.models.any_site import PursuitNetwork
from thzjrc.models.from_pilots import PilotBatch, PilotNetwork, SiteNetwork
from thzjrc.models.recipes import parameters_of, takes_any_keyword
from thzjrc.parallel import one_thread
from thzjrc.physics import Sounding
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.tasks.pilot_rivals import prior_sample, training_paths
from thzjrc.tasks.setups.channel import BeamSetup, FreshBeams, StoredBeams
from thzjrc.training.data import Batches, SampleCount, TaskData

if TYPE_CHECKING:
    from thzjrc.tasks.pilots import PilotsTask


class PilotsSetup(BeamSetup):
    task: "PilotsTask"

    def model_options(self, kind: type[Network], options: Mapping[str, Any]) -> dict[str, Any]:
        wanted = {"slots": self.task.sounding.slots, "snr_db": self.task.sounding.snr_db}
        passed_on = takes_any_keyword(kind) and self.task.sounding != Sounding()
        return {key: x for key, x in wanted.items() if key not in options and (key in parameters_of(kind) or passed_on)}

    def check(self, network: PilotNetwork) -> None:
        own = network.sounding
        asked = self.task.sounding
        require(
            own == asked,
            f"{network.own_name or network.title} listens for {own.slots} slot(s) at {own.snr_db:g} dB, but "
            f"sounding.slots={asked.slots} and sounding.snr_db={asked.snr_db:g}. Match them, or let its constructor "
            "take slots and snr_db.",
        )

    def why_store(self, kind: type[Network] | None) -> str | None:
        learns_site = kind is None or issubclass(kind, SiteNetwork)
        return "learns one site" if learns_site and not self.task.scenario.propagation.sites else None

    def loss_in_words(self, network: PilotNetwork) -> str:
        return "minus the rate of the beams, before the direct solver"

    def describe(self, network: PilotNetwork) -> str:
        known = f", and the network knows {len(self.task.site()):,} positions" if network.learns_site else ""
        return f"{super().describe(network)} The probes are {network.probes_kind}{known}."

    def data_module(self, network: PilotNetwork) -> TaskData:
        task = replace(self.task, dense=True)
        if isinstance(network, PursuitNetwork):
            require(not task.dataset, f"{name_of(network)} draws its own sites. Leave out data.path and data.generate.")
            return PursuedPilots(task, network)
        if isinstance(network, SiteNetwork) and not network.subcarriers:
            return (SitePilots if task.dataset else SurveyedPilots)(task, network)
        if isinstance(network, SiteNetwork) and not task.dataset:
            return BandPilots(task, network)
        return StoredBeams(task) if task.dataset else FreshBeams(task)

    def prepare(self, build: Callable[..., PilotNetwork], is_new: bool) -> tuple[PilotNetwork, TaskData]:
        """A new network that leaves its number of modes open is built again, with as many as the site needs."""
        task, network = self.task, build()
        if is_new and network.options.get("modes", 0) is None and isinstance(network, SiteNetwork):
            network = build(modes=task.site().basis.shape[1])
        data = self.data(network)
        if isinstance(network, SiteNetwork):
            modes = network.basis.shape[1]
            site = network.adopt(task.site() if modes == task.site().basis.shape[1] else task.site(modes), is_new)
            if isinstance(data, SurveyedPilots):
                data.site = site
        elif is_new and isinstance(network, PursuitNetwork):
            network.survey(prior_sample(task.scenario, task.effort.prior_sites), task.effort.probe_steps)
        return network, data

    def provenance(self, network: Network, earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """With the site that is learned, for the rivals."""
        if not self.dataset:
            return super().provenance(network, earlier)
        dataset = self.dataset
        imported = self.dataset.config.imported
        site = {
            "path": str(dataset.store.path.absolute()),
            "positions": len(dataset.training_positions(self.task.data.positions)),
            "file": imported and imported.fingerprint,
        }
        return super().provenance(network, earlier) | {"site": site}


class PilotCases(FreshBeams):
    """Held-out cases are sounded at `sounding.snr_db`, and scored on the hardware against the solver."""

    def __init__(self, task: "PilotsTask", network: Any) -> None:
        super().__init__(task)
        self.network, self.scenario, self.sounding = network, task.scenario, network.sounding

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

    @cached_property
    def site(self) -> Site:
        return self.task.site()

    def train_dataloader(self) -> Batches:
        return TaskData.train_dataloader(self)

    def batch(self, purpose: Purpose, cases: range) -> Any:
        if purpose != Purpose.TRAINING:
            return super().batch(purpose, cases)
        rng = self._rng(purpose, cases)
        system = self.scenario.system
        errors = self.task._errors_of(purpose, cases.start)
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

    def __init__(self, task: "PilotsTask", network: PursuitNetwork) -> None:
        super().__init__(task, network)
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
        errors = self.task._errors_of(Purpose.TRAINING, cases.start)
        paths = training_paths(scenario, cases)
        rng = self._rng(Purpose.TRAINING, cases)
        slope = errors and errors.as_slope(scenario.system)
        network = self.network
        if network.subcarriers:
            network = network.hearing(_some_subcarriers(scenario.system.subcarriers, rng))
        return PathBatch.of(network.pursuit, paths, self.snr_range_db, scenario.snr_db, rng, slope)


class BandPilots(PilotCases):
    """For a plain module that hears every subcarrier: a new site for each sample, as paths."""

    @cached_property
    def basis(self) -> torch.Tensor:
        return self.network.basis.cpu()

    def batch(self, purpose: Purpose, cases: range) -> Any:
        if purpose != Purpose.TRAINING:
            return super().batch(purpose, cases)
        scenario, rng, errors = self.scenario, self._rng(purpose, cases), self.task._errors_of(purpose, cases.start)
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
