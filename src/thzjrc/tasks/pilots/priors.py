"""What can be known of random sites in general."""

from collections.abc import Sequence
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
def tuned_hedge(
    pursuit: Pursuit, scenario: Scenario, effort: Effort = FULL, snr_db: tuple[float, float] = PILOT_SNR_DB
) -> HedgedPursuit:
    """On the same sites as a network would be trained on, and by default over the same SNRs."""
    paths = training_paths(scenario, range(effort.tuning_sites))
    rng = np.random.default_rng(0)
    return HedgedPursuit(pursuit, PathBatch.of(pursuit, paths, snr_db, scenario.snr_db, rng), effort.hedge_steps)
