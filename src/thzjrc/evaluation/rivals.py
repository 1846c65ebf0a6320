"""The classical methods that work from the same information as a network."""

from dataclasses import dataclass, replace
from typing import ClassVar

from thzjrc.errors import require
from thzjrc.estimation import (
    BeamSweep,
    LinearEstimate,
    LookUp,
    MatchingPursuit,
    Site,
    fit_paths,
    matched_probes,
    scattered_probes,
    sweep_probes,
)
from thzjrc.physics import Probes, Sounding, System
from thzjrc.solvers import Design, Direct, MMOAltMin, Problem
from thzjrc.solvers.from_pilots import Estimator


@dataclass(frozen=True)
class PathFit:
    """For a noisy channel estimate: fit a few paths to it, then run the direct solver."""

    min_gain_db: float | None = None
    paths: int = 6
    solver: MMOAltMin = MMOAltMin()
    needs_dense_channel: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require(1 <= self.paths <= 64, f"method.paths={self.paths} must lie between 1 and 64.")

    def __call__(self, problem: Problem) -> Design:
        cleaned = replace(problem, channel=fit_paths(problem.system, problem.channel, self.paths))
        return Direct(self.min_gain_db, solver=self.solver)(cleaned)


def pilot_rivals(system: System, site: Site | None, sounding: Sounding, snr_db: float = 10.0) -> dict[str, Estimator]:
    """By their names in a report. All but the first know the `site`; `snr_db` is where rates are scored."""
    rivals: dict[str, Estimator] = {"omp_random": MatchingPursuit(system, Probes.random(system, sounding))}
    if site is None:
        return rivals
    matched, scattered = matched_probes(site, sounding), scattered_probes(site, sounding)
    return rivals | {
        "sweep": BeamSweep(system, sweep_probes(site, sounding)),
        "linear": LinearEstimate(site, matched),
        "omp_site": MatchingPursuit(system, scattered, site),
        "lookup_matched": LookUp(site, matched, snr_db),
        "lookup": LookUp(site, scattered, snr_db),
    }
