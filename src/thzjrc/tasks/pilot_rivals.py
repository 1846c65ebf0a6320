"""The classical methods that work from the same pilots as a network, and the prior of random sites that they use."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.effort import FULL, Effort
from thzjrc.estimation import (
    BeamSweep,
    LinearEstimate,
    LookUp,
    MatchingPursuit,
    Site,
    matched_probes,
    scattered_probes,
    sweep_probes,
)
from thzjrc.estimation.hedging import PILOT_SNR_DB, HedgedPursuit, PathBatch
from thzjrc.estimation.pilots import SimultaneousPursuit
from thzjrc.estimation.prior import Aperture, PriorGrid, prior_probes
from thzjrc.estimation.pursuit import Pursuit
from thzjrc.estimation.site import Factors
from thzjrc.physics import Paths, Probes, Propagation, Sounding, System
from thzjrc.physics.sites import RandomSites
from thzjrc.solvers.from_pilots import Estimator


class Rival(NamedTuple):
    probes: str
    needs_store: bool


RIVALS = {
    "omp_random": Rival("random", False),
    "sweep": Rival("swept", True),
    "linear": Rival("matched", True),
    "omp_site": Rival("scattered", True),
    "lookup_matched": Rival("matched", True),
    "lookup": Rival("scattered", True),
    "pursuit": Rival("prior", False),
    "hedged_pursuit": Rival("prior", False),
    "somp": Rival("prior", False),
    "hedged_scattered": Rival("scattered", False),  # on the probes that a plain module gets by default
}
SITE_PROBES = {"swept": sweep_probes, "matched": matched_probes, "scattered": scattered_probes}


@dataclass(frozen=True)
class Rivals:
    """`sites` are the random ones that give a prior, and `site` reads the known one.

    With a network's `pursuit`, those that search for paths hear the very same pilots.
    """

    system: System
    sites: Scenario
    sounding: Sounding
    site: Callable[[], Site]
    effort: Effort = FULL
    pursuit: Pursuit | None = None

    def named(self, name: str) -> Estimator:
        if name == "omp_random":
            return MatchingPursuit(self.system, Probes.random(self.system, self.sounding))
        if not RIVALS[name].needs_store:
            return self._without_site(name)
        site = self.site()
        probes = SITE_PROBES[RIVALS[name].probes](site, self.sounding)
        if name == "sweep":
            return BeamSweep(self.system, probes)
        if name == "linear":
            return LinearEstimate(site, probes)
        if name == "omp_site":
            return MatchingPursuit(self.system, probes, site)
        return LookUp(site, probes, self.sites.snr_db, self.effort.tuning_positions)

    def _without_site(self, name: str) -> Estimator:
        search = self.pursuit or prior_pursuit(self.sites, self.sounding.slots, self.effort)
        if name == "hedged_scattered":
            search = Pursuit(search.grid, scattered_probes(self.site(), self.sounding))
        if name == "somp":
            rival: Any = SimultaneousPursuit(search.grid, search.probes)
        elif name == "pursuit":
            rival = HedgedPursuit(search)
        else:  # on a band, the hedge is tuned for the very SNR that it meets
            snr_db = (self.sounding.snr_db,) * 2 if search.probes.subcarriers else PILOT_SNR_DB
            rival = copy.copy(tuned_hedge(search, self.sites, self.effort, snr_db))
        rival.probes = replace(search.probes, snr_db=self.sounding.snr_db)
        return rival


def prior_sample(scenario: Scenario, count: int) -> Paths:
    """On the carrier alone."""
    return training_paths(replace(scenario, system=scenario.system.narrowband), range(count))


def training_paths(scenario: Scenario, numbers: Sequence[int]) -> Paths:
    """A site's are scaled on the carrier, as their power over a band takes long to find."""
    narrowband = replace(scenario, system=scenario.system.narrowband)

    def drawn(block: Sequence[int]) -> Paths:
        if scenario.propagation.traced:
            return narrowband.rays(Purpose.TRAINING, block).on(scenario.system)
        return scenario.paths(Purpose.TRAINING, block)

    return Paths.joined([drawn(numbers[first : first + 512]) for first in range(0, len(numbers), 512)])


def drawn_site(scenario: Scenario, positions: int, modes: int | None) -> Site:
    scenario = replace(scenario, system=scenario.system.narrowband)

    def read(numbers: np.ndarray) -> Factors:
        return Factors.of_paths(scenario.system, scenario.paths(Purpose.TRAINING, numbers.tolist()))

    return Site.survey(scenario.system, read, positions, modes)


def any_site(system: System, snr_db: float, wideband: bool = False) -> Scenario:
    return Scenario(system if wideband else system.narrowband, Propagation(sites=RandomSites()), snr_db=snr_db)


@lru_cache(8)
def prior_pursuit(scenario: Scenario, slots: int, effort: Effort = FULL) -> Pursuit:
    aperture = Aperture(scenario.system)
    grid = PriorGrid(aperture, aperture.prior(prior_sample(scenario, effort.prior_sites)))
    heard = tuple(range(scenario.system.subcarriers)) if scenario.system.subcarriers > 1 else ()
    return Pursuit(
        grid, replace(prior_probes(grid, slots, steps=effort.probe_steps, wideband=bool(heard)), subcarriers=heard)
    )


@lru_cache(8)
def tuned_hedge(pursuit: Pursuit, scenario: Scenario, effort: Effort, snr_db: tuple[float, float]) -> HedgedPursuit:
    """On the same sites as a network would be trained on."""
    paths = training_paths(scenario, range(effort.tuning_sites))
    rng = np.random.default_rng(0)
    return HedgedPursuit(pursuit, PathBatch.of(pursuit, paths, snr_db, scenario.snr_db, rng), effort.hedge_steps)
