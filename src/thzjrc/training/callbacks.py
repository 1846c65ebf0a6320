"""What a run saves while it trains."""

import copy
import glob
import math
import time
from collections.abc import Sized
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.plugins.io import TorchCheckpointIO

from thzjrc.errors import require
from thzjrc.files import atomic
from thzjrc.folders import own
from thzjrc.models.checkpoint import load_tensors, save_network, save_tensors
from thzjrc.models.upgrade import upgraded_weights
from thzjrc.models.weights import under_own_names
from thzjrc.training.lit_network import LitNetwork
from thzjrc.training.signals import Requeue, requeue_asked, slurm_job

STATE_FORMAT_VERSION = 1


class WholeFiles(TorchCheckpointIO):
    """Training state that is replaced in one rename, and read back with `weights_only`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_tensors(
            checkpoint | {"format": "thzjrc-training-state", "format_version": STATE_FORMAT_VERSION}, Path(path)
        )

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        state = load_tensors(Path(path))
        require(
            (state.get("format"), state.get("format_version")) == ("thzjrc-training-state", STATE_FORMAT_VERSION),
            f"{path} is not training state that this thzjrc can read. Upgrade thzjrc, or choose another out=.",
        )
        return state | {"state_dict": upgraded_weights(state["state_dict"])}


class Checkpoints(pl.Callback):
    """Keeps the best network in `best`, and the state to resume from in `last`.

    Without `on_disk` it writes neither, and holds the best weights in memory.
    """

    def __init__(self, best: Path, last: Path, every_steps: int, metric: str, mode: str, on_disk: bool = True) -> None:
        self.best = best
        self.last = last
        self.every_steps = every_steps
        self.metric = metric
        self.on_disk = on_disk
        self.sign = 1 if mode == "min" else -1
        self.best_score = self.sign * math.inf
        self.validated_step: int | None = None
        self.best_scores = dict[str, float]()
        self.last_scores = dict[str, float]()
        self._weights: dict[str, Any] | None = None
        self._is_due = False
        self._start = time.monotonic()

    def state_dict(self) -> dict[str, Any]:
        names = "best_score", "validated_step", "best_scores", "last_scores", "seconds"
        return {name: getattr(self, name) for name in names}

    @property
    def seconds(self) -> float:
        """Spent on this run, over all its attempts."""
        return time.monotonic() - self._start

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best_score = state["best_score"]
        self.validated_step = state.get("validated_step")
        self.best_scores = state.get("best_scores", {})
        self.last_scores = state.get("last_scores", {})
        self._start = time.monotonic() - state.get("seconds", 0)

    def restore_best(self, network: torch.nn.Module) -> None:
        """Into the network itself, as a second one may not fit in memory."""
        if weights := load_tensors(self.best)["state_dict"] if self.on_disk and self.best.exists() else self._weights:
            network.load_state_dict(under_own_names(upgraded_weights(weights), network))

    def on_validation_end(self, trainer: pl.Trainer, task: Any) -> None:
        if trainer.sanity_checking:
            return
        score = float(trainer.callback_metrics[self.metric])
        self.validated_step = trainer.global_step
        self.last_scores = {
            key: float(each) for key, each in trainer.callback_metrics.items() if key.startswith("val/")
        }
        if self.sign * score < self.sign * self.best_score:
            self.best_score = score
            self.best_scores = self.last_scores
            if not self.on_disk:
                self._weights = copy.deepcopy(task.network.state_dict())
            elif trainer.is_global_zero:
                save_network(task.network, self.best)

    def on_train_batch_end(
        self, trainer: pl.Trainer, task: pl.LightningModule, outputs: object, batch: Sized, index: int
    ) -> None:
        if (index + 1) % trainer.accumulate_grad_batches or trainer.is_last_batch:
            return
        self._is_due |= trainer.global_step % self.every_steps == 0
        terminated = trainer.received_sigterm and trainer.world_size == 1
        # A state from just before a validation would resume without it.
        count = index if trainer.check_val_every_n_epoch else trainer.fit_loop.epoch_loop.total_batch_idx
        interval = trainer.val_check_batch
        if not (trainer.enable_validation and interval and (count + 1) % interval == 0):
            self._save(trainer, self._is_due or terminated)

    def on_train_epoch_end(self, trainer: pl.Trainer, task: pl.LightningModule) -> None:
        self._save(trainer, True)

    def _save(self, trainer: pl.Trainer, is_due: bool) -> None:
        if trainer.should_stop:  # a run that has decided to stop must not leave a state from which it would go on
            return
        leaving = bool(slurm_job()) and trainer.strategy.reduce_boolean_decision(requeue_asked(), all=False)
        if self.on_disk and (is_due or leaving):
            trainer.save_checkpoint(self.last, weights_only=False)
            self._is_due = False
        if leaving:
            raise Requeue


class Pictures(pl.Callback):
    """After each validation, the task's picture of its first case goes to the run's folder and to W&B."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_validation_batch_end(
        self, trainer: pl.Trainer, task: pl.LightningModule, outputs: object, batch: Sized, index: int, loader: int = 0
    ) -> None:
        if index or not trainer.is_global_zero or not isinstance(task, LitNetwork):
            return
        if not (picture := task.picture(batch)):
            return
        name, figure = picture
        path = self.folder / f"{name}.png"
        own(self.folder, "train", [glob.escape(path.name)])
        with atomic(path) as partial:
            figure.savefig(partial, format="png", dpi=90)
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                logger.log_image(f"val/{name}", [str(path)], step=trainer.global_step)
