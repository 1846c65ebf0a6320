"""One training run in one folder."""

import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pytorch_lightning as pl
from filelock import FileLock, Timeout
from pytorch_lightning.callbacks import EarlyStopping, TQDMProgressBar
from pytorch_lightning.loggers import CSVLogger, Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from thzjrc.errors import UserError, first_line, require
from thzjrc.files import PARTIAL_SUFFIX, write_json
from thzjrc.models.callbacks import Checkpoints, Pictures, WholeFiles
from thzjrc.models.checkpoint import load_tensors, save_network
from thzjrc.models.curves import write_curves
from thzjrc.models.modules import Task
from thzjrc.settings import differences, flatten

FREE_ON_RESUME = ("trainer.enable_progress_bar", "trainer.log_every_n_steps")
LOCK = ".thzjrc-lock"


@dataclass(frozen=True)
class Monitor:
    """The validation score that picks the best network, stops a run early, and is returned to a sweeper."""

    metric: str = "val/loss"
    mode: Literal["min", "max"] = "min"
    patience: int | None = None
    keep: Literal["best", "last"] = "best"

    def __post_init__(self) -> None:
        require(self.patience is None or self.patience >= 1, f"monitor.patience={self.patience} must be 1 or more.")


@dataclass(frozen=True)
class Run:
    """A run's folder. `run.json` holds its settings, its W&B id and its status."""

    folder: Path
    name: str
    monitor: Monitor = Monitor()
    checkpoint_every: int = 50
    trainer: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require(self.checkpoint_every >= 1, f"checkpoint_every={self.checkpoint_every} must be 1 or more.")
        require(Path(self.name).name == self.name, f"model.name={self.name} must be a plain file name.")

    @property
    def result(self) -> Path:
        return self.folder / f"{self.name}.ckpt"

    @property
    def record(self) -> dict[str, Any]:
        file = self.folder / "run.json"
        try:
            return json.loads(file.read_bytes()) if file.exists() else {}
        except ValueError as error:
            raise UserError(f"{file} is damaged. Choose another out=.") from error

    def note(self, **changes: Any) -> None:
        write_json(self.folder / "run.json", self.record | changes)

    def check_free(self, settings: dict[str, Any], resume: bool) -> None:
        """Refuse to overwrite a run, or to resume it with other settings."""
        record = self.record
        if not record:
            taken = [file.name for file in (self.result, self.folder / "metrics.csv") if file.exists()]
            require(not taken, f"{self.folder} already holds {' and '.join(taken)}. Choose another out=.")
            return
        has_work = record.get("status") == "finished" or any(self.folder.glob("checkpoints/*.ckpt"))
        if not has_work:
            return
        require(
            resume,
            f"{self.folder} holds a run that is {record.get('status')}. Choose another out=, or add resume=true.",
        )
        free = dict.fromkeys(FREE_ON_RESUME)
        changed = differences(flatten(record["settings"]) | free, flatten(settings) | free)
        require(not changed, f"{self.folder} was started with other settings: {changed}. Match them, or change out=.")

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other jobs out, and record a failure or an interruption."""
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            lock = FileLock(self.folder / LOCK).acquire(blocking=False)
        except Timeout:
            raise UserError(f"Another job is training in {self.folder}. Choose another out=.") from None
        with lock:
            for partial in self.folder.glob(f"checkpoints/.*{PARTIAL_SUFFIX}"):
                partial.unlink()
            try:
                yield
            except BaseException as error:
                failed = isinstance(error, Exception)
                self.note(status="failed" if failed else "interrupted", reason=first_line(error) if failed else None)
                raise

    def fit(
        self,
        task: Task,
        data: pl.LightningDataModule,
        loggers: Sequence[Logger] = (),
        extra: Sequence[pl.Callback] = (),
    ) -> dict[str, float]:
        """Train, from the saved state if there is one. Saves the best network and returns its scores."""
        best, last = self.folder / "checkpoints" / "best.ckpt", self.folder / "checkpoints" / "last.ckpt"
        checkpoints = Checkpoints(best, last, self.checkpoint_every, self.monitor.metric, self.monitor.mode)
        callbacks = [*extra, Pictures(self.folder), checkpoints]
        if self.monitor.patience:
            metric, patience, mode = self.monitor.metric, self.monitor.patience, self.monitor.mode
            callbacks.insert(0, EarlyStopping(metric, patience=patience, mode=mode, check_on_train_epoch_end=False))
        if self.trainer.get("enable_progress_bar", True):
            callbacks.append(TQDMProgressBar(refresh_rate=1 if os.isatty(1) else 20))
        trainer = self.make_trainer(logger=[CSVLogger(self.folder, "logs"), *loggers], callbacks=callbacks)
        try:
            trainer.fit(task, data, ckpt_path=last if last.exists() else None, weights_only=True)
            trainer.optimizers = []
            task.zero_grad()
            trainer.strategy.barrier()
            if best.exists() and self.monitor.keep == "best":
                task.network.load_state_dict(load_tensors(best)["state_dict"])  # not a second network: it may not fit
            scores = dict(trainer.test(task, data, verbose=False)[0]) if trainer.limit_test_batches else {}
        finally:
            if trainer.is_global_zero:
                write_curves(self.folder)
        scores[self.monitor.metric] = checkpoints.best_score
        if trainer.is_global_zero:
            save_network(task.network, self.result)
            self.note(status="finished", steps=trainer.global_step, scores=scores, reason=None)
            shutil.rmtree(last.parent, ignore_errors=True)
        return scores

    def check_trainer(self) -> None:
        """Refuse bad trainer settings before any work is done."""
        self.make_trainer(logger=False)

    def make_trainer(self, **parts: Any) -> pl.Trainer:
        fixed: Any = {"enable_checkpointing": False, "use_distributed_sampler": False, "default_root_dir": self.folder}
        defaults: dict[str, Any] = {"num_sanity_val_steps": 0, "enable_model_summary": False, "inference_mode": False}
        # With one device there is nothing to coordinate, whatever cluster the job happens to run in.
        alone = self.trainer.get("devices") == 1 and self.trainer.get("num_nodes", 1) == 1
        plugins: list[Any] = [WholeFiles(), *[LightningEnvironment()] * alone]
        try:
            return pl.Trainer(**(defaults | self.trainer | fixed | parts), plugins=plugins)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise UserError(f"The trainer settings cannot be used: {first_line(error)}") from error
