"""A checked run: its network, its data and its tracking, put together in each process."""

import logging
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pytorch_lightning import Callback
from pytorch_lightning.utilities.exceptions import SIGTERMException

from thzjrc.data_gen import Dataset
from thzjrc.errors import require
from thzjrc.models import Network
from thzjrc.models.recipes import is_json
from thzjrc.models.weights import snapshot
from thzjrc.notes import report_progress
from thzjrc.training.distributed import is_main_process, run_on_ranks
from thzjrc.training.learner import Learner
from thzjrc.training.optimizers import OptimizerSettings
from thzjrc.training.run import Run
from thzjrc.training.signals import Requeue, Stopped, requeue, slurm_job, was_terminated
from thzjrc.training.tracking import Tracking

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task

LIGHTNING_CHATTER = ("is smaller than the logging interval", "LeafSpec", "exists and is not empty", "You're resuming")


@dataclass(frozen=True)
class Job:
    """It is sent to each DDP process. `build` takes model options that only the data can settle."""

    task: "Task"
    build: Callable[..., Network]
    run: Run
    optimizer: OptimizerSettings
    tracking: Tracking
    origin: dict[str, Any]
    callbacks: Sequence[Callback] = ()
    keeps_initial_state: bool = False
    resume: bool = False

    def finish(self) -> None:
        """Train until the run is finished. Whatever stops it earlier says how to go on."""
        go_on = f"Add resume=true to go on from {self.run.folder}."
        try:
            if is_main_process():
                self._lead()
            else:
                run_on_ranks(self.fit, self.run.trainer)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(go_on)
            raise
        except (SIGTERMException, Exception) as error:
            if isinstance(error, Exception) and not was_terminated():
                raise
            raise Stopped(143, f"Stopped by SIGTERM. {go_on}") from None
        except Requeue:
            if not is_main_process() or requeue():
                raise Stopped(0, f"Requeued job {slurm_job()}. It will go on from {self.run.folder}.") from None
            raise Stopped(1, f"scontrol could not requeue the job. {go_on}") from None

    def _lead(self) -> None:
        """The first process keeps the folder."""
        run = self.run
        settings = self.origin["settings"]
        run.check_free(settings, self.resume)
        if run.record.get("status") != "finished":
            with run.held():
                run.check_free(settings, self.resume)  # another job may have held the folder just before
                earlier_id = self.resume and run.record.get("wandb_id")
                run.note(
                    status="running",
                    model=run.name,
                    settings=settings,
                    wandb_id=earlier_id or str(self.tracking.id or uuid.uuid4().hex[:8]),
                    slurm_job=slurm_job(),
                    dataset=self.task.dataset and str(self.task.dataset.store.path.absolute()),
                    state_folder=run.state_folder(self.callbacks).name,
                )
                run_on_ranks(self.fit, run.trainer)
        require(run.result.exists(), f"{run.folder} is finished, but {run.result.name} is gone. Choose another out=.")

    def fit(self) -> None:
        task = self.task
        settings = self.origin["settings"]
        network, data = task.prepare(self.build, is_new=not settings.get("init"))
        network.origin = self.origin
        network.initial_state = snapshot(network) if self.keeps_initial_state else None
        learner = Learner(network if network.training else network.train(), self.optimizer, task.seed, task)
        run = replace(self.run, array=task.array)
        tracking = self.tracking if is_main_process() else Tracking("disabled")
        config = _as_it_runs(settings, network, task.dataset)
        if is_main_process():
            report_progress(task.describe_training(network))
        ids = run.record.get("wandb_id"), run.record.get("mlflow_id") if run.has_work else None
        with quiet_lightning(), tracking.dashboards("train", run.folder, config, *ids) as boards:
            if boards.mlflow_id:
                run.note(mlflow_id=boards.mlflow_id)
            if boards.wandb:
                run.note(wandb_id=boards.wandb.id)  # a W&B sweep hands out its own
            if task.dataset:
                boards.dataset(task.dataset, is_input=True)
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
    built = {key: each for key, each in network.options.items() if key in settings["model"] and is_json(each)}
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
