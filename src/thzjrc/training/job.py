"""A checked run: its network, its folder and its dashboards."""

import logging
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from pytorch_lightning import Callback
from pytorch_lightning.utilities.exceptions import SIGTERMException

from thzjrc.data_gen import Dataset
from thzjrc.errors import require
from thzjrc.models import Network
from thzjrc.models.recipes import is_json
from thzjrc.notes import report_progress
from thzjrc.solvers.real_array import RealArray
from thzjrc.training.dashboards import Dashboards
from thzjrc.training.distributed import is_main_process
from thzjrc.training.loggers import LoggerSettings
from thzjrc.training.optimizers import OptimizerSettings
from thzjrc.training.run import Run
from thzjrc.training.setup import TrainingSetup
from thzjrc.training.signals import Requeue, Stopped, listening_for_requeue, requeue, slurm_job, was_terminated

LIGHTNING_CHATTER = ("is smaller than the logging interval", "LeafSpec", "exists and is not empty", "You're resuming")


@dataclass(frozen=True)
class Job:
    """It is sent to each DDP process. `build` takes model options that only the data can settle."""

    setup: TrainingSetup
    build: Callable[..., Network]
    run: Run
    optimizer: OptimizerSettings
    loggers: LoggerSettings
    origin: dict[str, Any]
    callbacks: Sequence[Callback] = ()
    keeps_initial_state: bool = False
    resume: bool = False
    array: RealArray | None = None  # whose calibration is applied to the files for the hardware

    @contextmanager
    def claimed(self) -> Iterator[bool]:
        """Whether there is work left. The first process keeps the folder, and records how the run ends."""
        run = self.run
        settings = self.origin["settings"]
        if not is_main_process():
            yield True
            return
        run.check_free(settings, self.resume)
        if run.record.get("status") == "finished":
            require(
                run.result.exists(), f"{run.folder} is finished, but {run.result.name} is gone. Choose another out=."
            )
            yield False
            return
        with run.held():
            run.check_free(settings, self.resume)  # another job may have held the folder just before
            run.note(
                status="running",
                model=run.name,
                settings=settings,
                wandb_id=(self.resume and run.record.get("wandb_id")) or str(self.loggers.id or uuid.uuid4().hex[:8]),
                slurm_job=slurm_job(),
                dataset=self.setup.dataset and str(self.setup.dataset.store.path.absolute()),
                state_folder=run.state_folder(self.callbacks).name,
            )
            yield True

    @contextmanager
    def dashboards(self, network: Network) -> Iterator[Dashboards]:
        """Those of the first process, told what the run starts from."""
        run, dataset = self.run, self.setup.dataset
        settings = self.origin["settings"]
        loggers = self.loggers if is_main_process() else LoggerSettings("disabled")
        if is_main_process():
            report_progress(self.setup.describe(network))
        ids = run.record.get("wandb_id"), run.record.get("mlflow_id") if run.has_work else None
        with loggers.dashboards("train", run.folder, _as_it_runs(settings, network, dataset), *ids) as dashboards:
            if dashboards.mlflow_id:
                run.note(mlflow_id=dashboards.mlflow_id)
            if dashboards.wandb:
                run.note(wandb_id=dashboards.wandb.id)  # a W&B sweep hands out its own
            if dataset:
                dashboards.dataset(dataset, is_input=True)
            if Path(str(settings.get("init"))).is_file():
                dashboards.network(Path(settings["init"]), is_input=True)
            yield dashboards

    def log_result(self, dashboards: Dashboards, scores: dict[str, float]) -> None:
        if dashboards:
            record = self.run.record
            counts = {f"samples/{name}": each for name, each in record["samples"].items() if each}
            dashboards.conclude(scores | counts, record["steps"])
            dashboards.network(self.run.result, is_input=False)


@contextmanager
def stopping_cleanly() -> Iterator[SimpleNamespace]:
    """Whatever stops a run early says how to go on, once the run's `folder` is set on what this yields."""
    run = SimpleNamespace(folder=None)

    def go_on() -> str:
        return f"Add resume=true to go on from {run.folder}." if run.folder else "The run had not begun."

    with listening_for_requeue():
        try:
            yield run
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(go_on())
            raise
        except (SIGTERMException, Exception) as error:
            if isinstance(error, Exception) and not was_terminated():
                raise
            raise Stopped(143, f"Stopped by SIGTERM. {go_on()}") from None
        except Requeue:
            if not is_main_process() or requeue():
                raise Stopped(0, f"Requeued job {slurm_job()}. It will go on from {run.folder}.") from None
            raise Stopped(1, f"scontrol could not requeue the job. {go_on()}") from None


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
