"""The rows of a comparison."""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from thzjrc.effort import FULL
from thzjrc.estimation import DirectionFinder, MaximumLikelihood, Music, SearchGrid
from thzjrc.evaluation.cases import Trial
from thzjrc.parallel import one_thread
from thzjrc.physics import RadarReceiver, Scene
from thzjrc.physics.as_built import front_directions
from thzjrc.physics.system import Structure
from thzjrc.solvers import Design, FromPilots, Method, Problem
from thzjrc.solvers.checks import check_probes, checked_design, is_digital
from thzjrc.solvers.floor import UnderFloor
from thzjrc.solvers.real_array import RealArray, as_built

TIMING_REPEATS = FULL.timing_repeats
TIMING_SECONDS = 1.5
GRID_STEPS = {True: ((0.1, None), (0.25, None)), False: ((0.25, None), (0.5, 1.25))}  # by whether the scene is flat
LABELS = {
    "digital": "Fully digital",
    "digital_joint": "Fully digital, joint",
    "mmo": "MMO-AltMin",
    "direct": "Direct",
    "comm_only": "Communications only",
    "random": "Random",
    "mo_altmin": "MO-AltMin",
    "taltmin": "TAltMin",
    "pe_altmin": "PE-AltMin",
    "zf": "Zero-forcing, digital",
    "hybrid_zf": "Zero-forcing, hybrid",
    "wmmse": "WMMSE, digital",
    "path_fit": "Path fit, then direct",
    "omp_random": "OMP, random probes",
    "pursuit": "Bayesian pursuit",
    "hedged_pursuit": "Bayesian pursuit, hedged",
    "hedged_scattered": "Bayesian pursuit, hedged, scattered probes",
    "somp": "SOMP",
    "any_site": "DeepBF for any site, at equal energy",
    "omp_site": "OMP, scattered probes",
    "sweep": "Beam sweep",
    "linear": "Linear estimate",
    "lookup_matched": "Look-up, matched probes",
    "lookup": "Look-up, scattered probes",
    "bayes_tracker": "Bayesian tracker",
    "any_site_averaged": "DeepBF for any site, averaged",
    "any_site_held": "DeepBF for any site, held",
    "refining_sweep": "Refining sweep",
    "deepbf": "DeepBF",
    "deepmusic": "DeepMUSIC",
    "music": "MUSIC",
    "ml": "Maximum likelihood",
    "sbl": "Sparse Bayesian learning",
}


@dataclass(frozen=True)
class Finder:
    """A way to find directions, and the combiner that it listens through. With `angles`, its bound is shown too."""

    name: str
    label: str
    find: DirectionFinder
    receiver: RadarReceiver
    angles: int | None = None
    grid: SearchGrid | None = None

    def on(self, array: RealArray) -> "Finder":
        """Listening through the array as it is built, with the calibration applied if there is one."""
        if not (array.errors or array.calibration):
            return self
        sector = self.grid.directions.flatten(0, 1) if self.grid else front_directions(array.system)
        setting = array.setting(self.receiver.combiner.mH, array.remounting(sector))
        receiver = RadarReceiver(array.true, (array.errors.realised(setting) if array.errors else setting).mH)
        if not (calibration := array.calibration):
            return replace(self, receiver=receiver)
        return replace(
            self, receiver=receiver, find=lambda echoes, count: self.find(calibration.corrected(echoes.mT).mT, count)
        )


@dataclass(frozen=True)
class Entry:
    """A method, on its own wiring if it has one, and aimed at what a `finder` finds if it has one.

    `details` are further values of its row, among them its `kind`.
    """

    name: str
    label: str
    method: Any
    structure: Structure | None = None
    finder: "Finder | str | None" = None
    details: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(name: str, method: Method) -> "Entry":
        return Entry(name, LABELS.get(name, name), method, getattr(method, "structure", None))

    @property
    def needs_covariance(self) -> bool:
        return bool(getattr(self.method, "needs_covariance", False))

    def __call__(self, problem: Problem) -> Design:
        return self.sent(Trial.of(problem))

    def sent(self, trial: Trial, closest: bool = False) -> Design:
        """What the array makes of the design, which is checked as it is commanded."""
        array = trial.array
        known = self._wired(trial.believed)
        digital = is_digital(self.method)
        if isinstance(self.method, FromPilots):
            w = self.method.estimator.probes.w
            check_probes(w, known.system, len(w), self.label)
        told = known.copied(with_covariance=self.needs_covariance)
        design = array.design(self._search if closest else self.method, told, trial.truth, digital)
        return as_built(checked_design(design, known, self.label, digital).at_full_power(), array.errors, digital)

    def seconds(self, case: Problem, repeats: int = TIMING_REPEATS) -> float:
        """The time for one design, without our check of it."""
        return seconds_per_design(self._search, self._wired(case), repeats)

    @property
    def _search(self) -> Method:
        return self.method.search if isinstance(self.method, UnderFloor) else self.method

    def _wired(self, problem: Problem) -> Problem:
        return problem.wired(self.structure) if self.structure else problem


def seconds_per_call(call: Callable[[], object], repeats: int = TIMING_REPEATS) -> float:
    """The median on one thread, after a call to warm up."""
    times: list[float] = []
    with one_thread():
        call()
        while len(times) < repeats and sum(times) < TIMING_SECONDS:
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
    return statistics.median(times)


def seconds_per_design(method: Method, case: Problem, repeats: int = TIMING_REPEATS) -> float:
    """From H to F_RF and F_BB: `replace` drops whatever the case has already worked out."""
    own = case.copied(with_covariance=True)
    return seconds_per_call(lambda: method(replace(own)), repeats)


def classical_finders(receiver: RadarReceiver, scene: Scene, refine: bool = False) -> list[Finder]:
    """MUSIC and the maximum-likelihood search, over the scene's ranges. With `refine` both end off the grid."""
    flat = scene.elevation[0] == scene.elevation[1]
    fine, coarse = (SearchGrid(scene.azimuth, scene.elevation, *steps) for steps in GRID_STEPS[flat])
    finders: dict[str, DirectionFinder] = {
        "music": Music(receiver, fine, refine),
        "ml": MaximumLikelihood(receiver, fine if flat and not refine else coarse, refine=refine or not flat),
    }
    return [Finder(name, LABELS[name], find, receiver, fine.angles, coarse) for name, find in finders.items()]


def name_of(method: object) -> str:
    """For an error's message."""
    return getattr(method, "own_name", None) or getattr(method, "title", None) or "this method"


def as_entry(method: Any, function: Method) -> Entry:
    """A method as that `function` of a problem, on its own wiring."""
    if isinstance(method, Entry):
        return method
    return Entry("", name_of(method), function, getattr(method, "structure", None))
