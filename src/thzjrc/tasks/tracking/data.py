"""What the tracker finds along routes, to train a hedge on. Where it listens does not depend on the hedge."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.estimation.hedging import PathBatch
from thzjrc.estimation.pursuit import Found
from thzjrc.estimation.tracking import Tracker
from thzjrc.models.tracker import TrackerNetwork
from thzjrc.tasks.contract import Cases
from thzjrc.tasks.tracking.link import SNR_DB, RouteLink
from thzjrc.training.data import DataSettings, SampleCount, TaskData

IN_CACHE = 16  # routes at a time
KEPT_FRAMES = 2  # one in so many: neighbours teach nearly the same
ROUTES_PER_SAMPLE = 2  # of a batch, in a block
STEPS_PER_BLOCK = 160  # tracking costs more than a step, so each frame is used several times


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

    def __init__(
        self, seed: int, settings: DataSettings, network: TrackerNetwork, draw: Callable[..., Cases], usual: TaskData
    ) -> None:
        super().__init__(Scenario(seed=seed), settings)
        self.network = network
        self.draw = draw
        self.usual = usual
        self._block: tuple[int, PathBatch] | None = None

    def sample_count(self) -> SampleCount:
        """A sample is a route."""
        blocks = -(-self.position * self.place[1] // STEPS_PER_BLOCK)
        return SampleCount(blocks * ROUTES_PER_SAMPLE * self.settings.batch_size, None)

    def batch(self, purpose: Purpose, cases: range) -> object:
        if purpose != Purpose.TRAINING:
            return self.usual.batch(purpose, cases)
        number = cases.start // (STEPS_PER_BLOCK * self.settings.batch_size)
        if not self._block or self._block[0] != number:
            count = ROUTES_PER_SAMPLE * self.settings.batch_size
            routes = range(number * count, (number + 1) * count)
            self._block = None
            link = self.draw(routes, self._rng(purpose, routes)).truth
            self._block = number, tracked_paths(self.network.tracker, link)
        examples = self._block[1]
        rng = np.random.default_rng([self.scenario.seed, cases.start])
        return examples[torch.from_numpy(rng.integers(len(examples), size=len(cases)))]
