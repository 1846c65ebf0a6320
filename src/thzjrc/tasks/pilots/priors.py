"""What can be known of random sites in general."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.effort import FULL, Effort
from thzjrc.estimation import Site
from thzjrc.estimation.hedging import PILOT_SNR_DB, HedgedPursuit, PathBatch
from thzjrc.estimation.prior import Aperture, PriorGrid, prior_probes
from thzjrc.estimation.pursuit import Pursuit
from thzjrc.estimation.site import Factors
from thzjrc.physics import Paths, Propagation, System
from thzjrc.physics.sites import RandomSites


def prior_sample(scenario: Scenario, count: int) -> Paths:
    blocks = np.array_split(np.arange(count), -(-count // 512))
    drawn = [scenario.paths(Purpose.TRAINING, block.tolist()) for block in blocks]
    return Paths.joined(drawn)


def drawn_site(scenario: Scenario, positions: int, modes: int | None) -> Site:
    def read(numbers: np.ndarray) -> Factors:
        return Factors.of_paths(scenario.system, scenario.paths(Purpose.TRAINING, numbers.tolist()))

    return Site.survey(scenario.system, read, positions, modes)


def any_site(system: System, snr_db: float) -> Scenario:
    return Scenario(
        replace(system, subcarriers=1, null_subcarriers=()), Propagation(sites=RandomSites()), snr_db=snr_db
    )


@lru_cache(8)
def prior_pursuit(scenario: Scenario, slots: int, effort: Effort = FULL) -> Pursuit:
    aperture = Aperture(scenario.system)
    grid = PriorGrid(aperture, aperture.prior(prior_sample(scenario, effort.prior_sites)))
    return Pursuit(grid, prior_probes(grid, slots, steps=effort.probe_steps))


@lru_cache(8)
def tuned_hedge(pursuit: Pursuit, scenario: Scenario, effort: Effort = FULL) -> HedgedPursuit:
    """On the same sites and over the same SNRs as a network would be trained."""
    paths = prior_sample(scenario, effort.tuning_sites)
    rng = np.random.default_rng(0)
    return HedgedPursuit(pursuit, PathBatch.of(pursuit, paths, PILOT_SNR_DB, scenario.snr_db, rng), effort.hedge_steps)
