"""The `tracking` task."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from thzjrc.data_gen.dataset import Split
from thzjrc.effort import FULL
from thzjrc.estimation.hedging import PathBatch, tuned
from thzjrc.estimation.listening import Listening
from thzjrc.estimation.prior import Aperture
from thzjrc.estimation.tracking import Tracker
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Result
from thzjrc.models import Network, load_network
from thzjrc.models.losses import rate_loss
from thzjrc.physics import Rays, System
from thzjrc.schema import Bounded
from thzjrc.tasks.built_in import OnDemand
from thzjrc.tasks.contract import Cases, Task
from thzjrc.tasks.tracking.link import RouteLink
from thzjrc.tasks.tracking.loop import SETTLED_FRAME, Follower, Outcome, frames_of
from thzjrc.tasks.tracking.maps import SHARPNESS, Maps, ModuleFollowing
from thzjrc.tasks.tracking.pictures import animation, by_frame
from thzjrc.tasks.tracking.rivals import HedgedTracker, RefiningSweep, Snapshots
from thzjrc.tasks.tracking.routes import drawn_routes, read_routes
from thzjrc.tasks.tracking.setup import TrackingScorer, TrackingSetup, surveyed, tracked_paths
from thzjrc.training.metrics import Metric
from thzjrc.training.setup import setup_of

SYSTEM = System(plane="yz", subarray=(1, 1))
TUNING_ROUTES = 192


def _mean_of(name: str, first_frame: int = 0) -> Callable[[Outcome, RouteLink], Tensor]:
    return partial(_mean, name, first_frame)


def _mean(name: str, first_frame: int, outcome: Outcome, link: RouteLink) -> Tensor:
    return getattr(outcome, name)[:, min(first_frame, link.frames - 1) :].mean(1)


class TrackingTask(Task):
    """A method is a plain module ``(inputs, state) → (outputs, state)``, or anything with `follow(users)`."""

    @dataclass(frozen=True)
    class Config(Bounded):
        """See ``conf/task/moving_user.yaml``."""

        _group = "task"
        frames: Annotated[int, Field(ge=1, le=1024)] = 32
        routes: Path | None = None
        listens: bool = False
        min_gain_db: float = 17.5

    name = "tracking"
    system = SYSTEM
    _setup_class = TrackingSetup
    _scorer_class = TrackingScorer
    metrics = (
        Metric("score", _mean_of("score")),
        Metric("rate", _mean_of("rate")),
        Metric("gain_db", _mean_of("gain_db")),
        Metric("settled_rate", _mean_of("rate", SETTLED_FRAME)),
        Metric("settled_gain_db", _mean_of("gain_db", SETTLED_FRAME)),
    )

    @cached_property
    def maps(self) -> Maps:
        with torch.device("cpu"):  # also while a module's parameters are only being counted
            return Maps(Aperture(self.system))

    @cached_property
    def input_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return 2, *self.maps.shape

    @cached_property
    def output_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return 2 if self.config.listens else 1, *self.maps.shape

    def draw(self, split: Split, numbers: range, rng: np.random.Generator) -> Cases:
        """A file's routes are a test set. Training and validation always use random sites."""
        if self.config.routes and split == "test":
            rays = self._file_routes[numbers.start : numbers.stop]
        else:
            rays = drawn_routes(self.system, len(numbers), self.config.frames, rng)
        link = RouteLink.of(self.maps.aperture, rays, self.config.min_gain_db, rng)
        return Cases(known=None, truth=link, group=[f"{split} {number}" for number in numbers])

    def any_routes(self, count: int, rng: np.random.Generator) -> RouteLink:
        """Drawn afresh, or picked from the file."""
        if not self.config.routes:
            return self.draw("train", range(count), rng).truth
        rays = self._file_routes[rng.integers(len(self._file_routes), size=count)]
        return RouteLink.of(self.maps.aperture, rays, self.config.min_gain_db, rng)

    def run(self, method: object, cases: Cases) -> Outcome:
        link = cases.truth
        frames = [link.scores_of_beams(beams, frame) for frame, (_, beams) in enumerate(self._frames(method, link))]
        return Outcome.of(frames)

    def training_loss(self, network: Network, cases: Cases | PathBatch) -> Tensor:
        """Minus the rate of the beams, before the direct solver, which has no gradient."""
        if isinstance(cases, PathBatch):
            return rate_loss(cases.rate(self.maps.aperture, network(cases.found)))
        link = cases.truth
        rates = [link.beam_rate(beams, frame) for frame, (_, beams) in enumerate(self._frames(network, link))]
        return rate_loss(torch.stack(rates))

    def baselines(self) -> Mapping[str, Any]:
        makers = {
            "bayes_tracker": self._hedged_tracker,
            "any_site_averaged": lambda: Snapshots(load_network("any_site"), memory=0.8),
            "any_site_held": lambda: Snapshots(load_network("any_site"), memory=0.0),
            "refining_sweep": lambda: RefiningSweep(self._tracker.grid),
        }
        return OnDemand(makers)

    @torch.no_grad()
    def sections(self, results: Mapping[str, Result]) -> Iterable[Section]:
        shown = [each for each in results.values() if each.entry.details["kind"] not in ("untrained", "bound")]
        if not shown:
            return []
        link = RouteLink.joined([cases.truth for cases in setup_of(self).batches("test")])
        outcomes = {each.entry.label: Outcome(*torch.tensor(each.values["by_frame"]).unbind(1)) for each in shown}
        first = shown[0].entry
        frames = list(self._frames(first.method, link[:1]))
        return [*by_frame(outcomes, link), animation(first.label, link[:1], frames, outcomes[first.label].rate[0])]

    def follower(self, method: object, users: int) -> Follower:
        if hasattr(method, "follow"):
            return method.follow(users)
        device = getattr(method, "weights_device", "cpu")
        return ModuleFollowing(method, self.maps, self.usual_listening.to(device), users)  # type: ignore[arg-type]

    @cached_property
    def usual_listening(self) -> Tensor:
        """The map of where paths tend to leave an array, for a module that leaves the probes to the task."""
        grid = self._tracker.grid
        maps = self.maps
        slow = (maps.slow @ grid.slow.mH).abs().square()
        fast = (maps.fast @ grid.fast.mH).abs().square()
        chances = slow @ grid.chances.unflatten(0, (len(grid.slow), -1)) @ fast.T
        return chances.log() / SHARPNESS

    def _frames(self, method: object, link: RouteLink) -> Iterable[tuple[list[Listening], Tensor]]:
        slots_at_once = method.slots_at_once if isinstance(method, Snapshots) else 1
        return frames_of(self.follower(method, len(link)), link, slots_at_once)

    @cached_property
    def _file_routes(self) -> Rays:
        return read_routes(self.config.routes, self.system)

    @property
    def _tracker(self) -> Tracker:
        return surveyed(self.system)[1]

    def _hedged_tracker(self) -> HedgedTracker:
        """The hedge is tuned on the same kind of routes as the network is trained on."""
        link = self.draw("train", range(TUNING_ROUTES), np.random.default_rng(0)).truth
        return HedgedTracker(
            self._tracker, tuned(self.maps.aperture, tracked_paths(self._tracker, link), FULL.hedge_steps)
        )
