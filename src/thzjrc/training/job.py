"""A checked run: its network, its data and its tracking, put together in each process."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from pytorch_lightning import Callback

from thzjrc.data_gen import Dataset, Scenario
from thzjrc.models import Network
from thzjrc.models.recipes import is_plain
from thzjrc.physics.as_built import DrawnErrors
from thzjrc.solvers.real_array import RealArray
from thzjrc.training.data import Cases, DataSettings
from thzjrc.training.distributed import is_main_process
from thzjrc.training.learner import Learner
from thzjrc.training.optimizers import OptimizerSettings
from thzjrc.training.run import Run
from thzjrc.training.tracking import Tracking

LIGHTNING_CHATTER = ("is smaller than the logging interval", "LeafSpec", "exists and is not empty", "You're resuming")


class Trainable(Protocol):
    """What a run needs of a task."""

    dataset: Dataset | None
    errors: DrawnErrors | None
    array: RealArray | None

    def prepare(self, build: Callable[..., Network], is_new: bool) -> tuple[Network, Cases]: ...

    def learner(self, network: Network, optimizer: OptimizerSettings) -> Learner: ...


@dataclass(frozen=True)
class Job:
    """It is sent to each DDP process. `build` takes model options that only the data can settle."""

    run: Run
    build: Callable[..., Network]
    scenario: Scenario
    data: DataSettings
    dataset_path: Path | None
    optimizer: OptimizerSettings
    tracking: Tracking
    origin: dict[str, Any]
    task: Trainable | None = None
    callbacks: Sequence[Callback] = ()

    def fit(self) -> None:
        assert self.task is not None
        settings = self.origin["settings"]
        network, data = self.task.prepare(self.build, is_new=not settings.get("init"))
        network.origin, data.errors = self.origin, self.task.errors
        learner = self.task.learner(network if network.training else network.train(), self.optimizer)
        run, dataset = replace(self.run, array=self.task.array), self.task.dataset
        tracking = self.tracking if is_main_process() else Tracking("disabled")
        config = _as_it_runs(settings, network, dataset)
        with quiet_lightning(), tracking.dashboards("train", run.folder, config, run.record.get("wandb_id")) as boards:
            if boards.wandb:
                run.note(wandb_id=boards.wandb.id)  # a W&B sweep hands out its own
            if dataset:
                boards.dataset(dataset, is_input=True)
            if Path(str(settings.get("init"))).is_file():
                boards.network(Path(settings["init"]), is_input=True)
            scores = run.fit(learner, data, boards.for_lightning(), self.callbacks)
            if boards:
                counts = {f"samples/{name}": each for name, each in run.record["samples"].items() if each}
                boards.conclude(scores | counts, run.record["steps"])
                boards.network(run.result, is_input=False)


def _as_it_runs(settings: dict[str, Any], network: Network, dataset: Dataset | None) -> dict[str, Any]:
    """With what the store and the network settle, in place of defaults that nothing read."""
    sizes = {key: getattr(dataset.config, key) if dataset else None for key in ("channels", "scenes", "seed")}
    built = {key: each for key, each in network.options.items() if key in settings["model"] and is_plain(each)}
    data = settings["data"] | sizes | {"path": dataset and str(dataset.store.path)}
    return settings | {"data": data, "model": settings["model"] | built}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(package) for package in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            for message in LIGHTNING_CHATTER:
                warnings.filterwarnings("ignore", f".*{message}")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
