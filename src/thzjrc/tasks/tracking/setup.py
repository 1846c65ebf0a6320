"""What a run and a report do with the task. A hedge trains on what the tracker finds, which does not depend on it."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from thzjrc.data_gen import Purpose
from thzjrc.estimation.hedging import PathBatch
from thzjrc.estimation.prior import Aperture, PriorGrid
from thzjrc.estimation.pursuit import Found
from thzjrc.estimation.tracking import Tracker, companions
from thzjrc.evaluation.entries import seconds_per_call
from thzjrc.evaluation.scoring import Oracle, Scorer
from thzjrc.evaluation.tables import BEAM_COLUMNS
from thzjrc.models import Network
from thzjrc.models.tracker import TrackerNetwork
from thzjrc.physics import Paths, System
from thzjrc.solvers import Direct, Method, MMOAltMin
from thzjrc.tasks.contract import Cases
from thzjrc.tasks.pilot_rivals import any_site, prior_sample
from thzjrc.tasks.tracking.link import SNR_DB, RouteLink
from thzjrc.tasks.tracking.loop import Outcome
from thzjrc.training.data import Batches, SampleCount, TaskData
from thzjrc.training.setup import TEST_BATCH, TrainingSetup

if TYPE_CHECKING:
    from thzjrc.tasks.tracking.task import TrackingTask

PRIOR_SITES = 8192
IN_CACHE = 16  # routes at a time
KEPT_FRAMES = 2  # one in so many: neighbours teach nearly the same
ROUTES_PER_SAMPLE = 2  # of a batch, in a block
STEPS_PER_BLOCK = 160  # tracking costs more than a step, so each frame is used several times


class TrackingSetup(TrainingSetup):
    task: "TrackingTask"

    def prepare(self, build: Callable[..., Network], is_new: bool) -> tuple[Network, TaskData]:
        network = build()
        if is_new and isinstance(network, TrackerNetwork):
            network.survey(surveyed(self.task.system)[0])
        return network, self.data(network)

    def data(self, network: Any) -> TaskData:
        data = TrackedRoutes(self.task, network) if isinstance(network, TrackerNetwork) else TaskData(self.task)
        data.test_set = self.test_set()
        return data

    def test_set(self) -> Batches | None:
        """A file's routes take the place of the named task's."""
        task = self.task
        if not task.config.routes:
            return super().test_set()
        numbers = range(len(task._file_routes))
        seed = task.benchmark.seed if task.benchmark else task._run_settings.seed
        parts = [numbers[first : first + TEST_BATCH] for first in numbers[::TEST_BATCH]]
        return Batches(lambda k: task.draw("test", parts[k], np.random.default_rng([seed, k])), len(parts))

    def loss_in_words(self, network: Network) -> str:
        return "minus the rate of the beams, before the direct solver puts them on the hardware"


class TrackingScorer(Scorer):
    task: "TrackingTask"
    row_keys = ("by_frame",)

    @property
    def columns(self) -> dict[str, str]:
        settled = {"settled_rate": "Settled rate", "settled_gain_db": "Settled gain (dB)"}
        return super().columns | BEAM_COLUMNS | settled

    def scores(self, method: object, cases: Cases) -> dict[str, Tensor]:
        outcome = self.task.run(method, cases)
        details = {"by_frame": torch.stack([outcome.score, outcome.rate, outcome.gain_db], 1)}
        return self.metrics_of(outcome, cases.truth) | details

    def seconds_per_case(self, method: object, cases: Cases) -> float:
        """One frame of one user, from the pilots to the beams and the next probes. The direct solver is left out."""
        link = cases.truth[:1]
        return seconds_per_call(lambda: list(self.task._frames(method, link))) / link.frames

    def ceilings(self) -> Mapping[str, Oracle]:
        solvers: dict[str, Method] = {"direct": Direct(self.task.config.min_gain_db).search, "mmo": MMOAltMin()}
        labels = {"direct": "Direct solver, given the true channel", "mmo": "MMO-AltMin, given the true channel"}
        return {f"{name}_true": Oracle(labels[name], partial(self._solved, each)) for name, each in solvers.items()}

    def _solved(self, solver: Method, cases: Cases) -> dict[str, Tensor]:
        link = cases.truth
        outcome = Outcome.of([link.scores_of_design(solver(link.problem(k)), k) for k in range(link.frames)])
        return self.metrics_of(outcome, link)


@cache
def surveyed(system: System) -> tuple[Paths, Tracker]:
    """A sample of random sites, and the tracker with their priors."""
    with torch.device("cpu"):
        sites = prior_sample(any_site(system, SNR_DB), PRIOR_SITES)
        aperture = Aperture(system)
        return sites, Tracker(PriorGrid(aperture, aperture.prior(sites)), companions(aperture, sites))


@torch.no_grad()
def tracked_paths(tracker: Tracker, link: RouteLink) -> PathBatch:
    frames = range(link.frames - 1, -1, -KEPT_FRAMES)[::-1]
    firsts = range(0, len(link), IN_CACHE)
    parts = [_found_along(tracker, link[first : first + IN_CACHE], frames) for first in firsts]
    found = Found(*(torch.cat(each).flatten(0, 1) for each in zip(*parts, strict=True)))
    return PathBatch(found, link.receive[:, frames].flatten(0, 1), link.frequencies[:, frames].flatten(0, 1), SNR_DB)


def _found_along(tracker: Tracker, link: RouteLink, frames: range) -> list[Tensor]:
    """The fields of `Found`, each as ``[route, frame, ...]``."""
    belief = tracker.start(len(link))
    found = []
    for frame in range(link.frames):
        listening = tracker.listening(belief)
        belief = tracker.update(belief, listening, link.hear(listening, frame))
        if frame in frames:
            found.append(vars(tracker.found(belief)).values())
    return [torch.stack(each, 1) for each in zip(*found, strict=True)]


class TrackedRoutes(TaskData):
    """Training draws from one block of routes after another. Validation runs the whole loop."""

    def __init__(self, task: "TrackingTask", network: TrackerNetwork) -> None:
        super().__init__(task)
        self.network = network
        self._block: tuple[int, PathBatch] | None = None

    def sample_count(self) -> SampleCount:
        """A sample is a route."""
        blocks = -(-self.position * self.place[1] // STEPS_PER_BLOCK)
        return SampleCount(blocks * ROUTES_PER_SAMPLE * self.settings.batch_size, None)

    def batch(self, purpose: Purpose, cases: range) -> object:
        if purpose != Purpose.TRAINING:
            return super().batch(purpose, cases)
        number = cases.start // (STEPS_PER_BLOCK * self.settings.batch_size)
        if not self._block or self._block[0] != number:
            count = ROUTES_PER_SAMPLE * self.settings.batch_size
            routes = range(number * count, (number + 1) * count)
            self._block = None
            link = self.task.draw("train", routes, self._rng(purpose, routes)).truth
            self._block = number, tracked_paths(self.network.tracker, link)
        examples = self._block[1]
        rng = np.random.default_rng([self.seed, cases.start])
        return examples[torch.from_numpy(rng.integers(len(examples), size=len(cases)))]
