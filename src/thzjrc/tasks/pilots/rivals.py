"""The classical methods that work from the same pilots as a network."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from thzjrc.data_gen import Scenario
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
from thzjrc.estimation.hedging import HedgedPursuit
from thzjrc.estimation.pursuit import Pursuit
from thzjrc.estimation.somp import SimultaneousPursuit
from thzjrc.physics import Probes, Sounding, System
from thzjrc.solvers.from_pilots import Estimator
from thzjrc.tasks.pilots.priors import prior_pursuit, tuned_hedge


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


def rival(
    name: str,
    sites: Scenario,
    sounding: Sounding,
    site: Callable[[], Site],
    effort: Effort,
    pursuit: Pursuit | None = None,
) -> Estimator:
    """One of `RIVALS`. `sites` are the random ones that give a prior, and `site` reads the known one."""
    if name in ("pursuit", "hedged_pursuit", "somp"):
        return rivals_without_site(sites, sounding, pursuit, effort, name)[name]
    if name == "hedged_scattered":
        pursuit = Pursuit(prior_pursuit(sites, sounding.slots, effort).grid, scattered_probes(site(), sounding))
        return rivals_without_site(sites, sounding, pursuit, effort)["hedged_pursuit"]
    known = site() if RIVALS[name].needs_store else None
    return _makers(known.system if known else sites.system, known, sounding, sites.snr_db, effort)[name]()


def pilot_rivals(
    system: System, site: Site | None, sounding: Sounding, snr_db: float = 10.0, effort: Effort = FULL
) -> dict[str, Estimator]:
    """By their names in a report. All but the first know the `site`; `snr_db` is where rates are scored."""
    return {name: make() for name, make in _makers(system, site, sounding, snr_db, effort).items()}


def _makers(
    system: System, site: Site | None, sounding: Sounding, snr_db: float, effort: Effort
) -> dict[str, Callable[[], Estimator]]:
    makers: dict[str, Callable[[], Estimator]] = {
        "omp_random": lambda: MatchingPursuit(system, Probes.random(system, sounding))
    }
    if site is None:
        return makers
    return makers | {
        "sweep": lambda: BeamSweep(system, sweep_probes(site, sounding)),
        "linear": lambda: LinearEstimate(site, matched_probes(site, sounding)),
        "omp_site": lambda: MatchingPursuit(system, scattered_probes(site, sounding), site),
        "lookup_matched": lambda: LookUp(site, matched_probes(site, sounding), snr_db, effort.tuning_positions),
        "lookup": lambda: LookUp(site, scattered_probes(site, sounding), snr_db, effort.tuning_positions),
    }


def rivals_without_site(
    sites: Scenario, sounding: Sounding, pursuit: Pursuit | None = None, effort: Effort = FULL, only: str | None = None
) -> dict[str, Estimator]:
    """They know only the prior of random `sites`. With a network's `pursuit` they hear the very same pilots."""
    if sites.system.array != "gosa":
        return {}
    search = pursuit or prior_pursuit(sites, sounding.slots, effort)
    makers: dict[str, Callable[[], Any]] = {"pursuit": partial(HedgedPursuit, search)}
    makers["hedged_pursuit"] = partial(tuned_hedge, search, sites, effort)
    if search.probes.subcarriers:  # on a band, the hedge is tuned for the very SNR that it meets
        makers["hedged_pursuit"] = partial(tuned_hedge, search, sites, effort, (sounding.snr_db, sounding.snr_db))
        makers["somp"] = partial(SimultaneousPursuit, search.grid, search.probes)
    rivals = {name: copy.copy(make()) for name, make in makers.items() if only in (None, name)}
    for each in rivals.values():
        each.probes = replace(search.probes, snr_db=sounding.snr_db)
    return rivals
