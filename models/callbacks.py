"""What a run saves while it trains."""

import math
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.plugins.io import TorchCheckpointIO

from thzjrc.errors import require
from thzjrc.files import atomic
from thzjrc.models.checkpoint import load_tensors, save_network, save_tensors
from thzjrc.models.modules import Task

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
        return state


class Checkpoints(pl.Callback):
    """Keeps the best network in `best`, and the state to resume from in `last`."""

    def __init__(self, best: Path, last: Path, every_steps: int, metric: str, mode: str) -> None:
        self.best, self.last, self.every_steps, self.metric = best, last, every_steps, metric
        self.sign = 1 if mode == "min" else -1
        self.best_score = self.sign * math.inf

    def state_dict(self) -> dict[str, Any]:
        return {"best_score": self.best_score}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.best_score = state["best_score"]

    def on_validation_end(self, trainer: pl.Trainer, task: Any) -> None:
        if trainer.sanity_checking:
            return
        score = float(trainer.callback_metrics[self.metric])
        if self.sign * score < self.sign * self.best_score:
            self.best_score = score
            if trainer.is_global_zero:
                save_network(task.network, self.best)

    def on_train_batch_end(self, trainer: pl.Trainer, task: Any, outputs: Any, batch: Any, index: int) -> None:
        stepped = (index + 1) % trainer.accumulate_grad_batches == 0
        due = trainer.global_step % self.every_steps == 0 or (trainer.received_sigterm and trainer.world_size == 1)
        if stepped and due and not trainer.is_last_batch and not trainer.should_stop:
            trainer.save_checkpoint(self.last, weights_only=False)

    def on_train_epoch_end(self, trainer: pl.Trainer, task: Any) -> None:
        # A run that has decided to stop must not leave a state from which it would go on.
        if not trainer.should_stop:
            trainer.save_checkpoint(self.last, weights_only=False)


class Pictures(pl.Callback):
    """After each validation, the task's picture of its first case goes to the run's folder and to W&B."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_validation_batch_end(
        self, trainer: pl.Trainer, task: Any, outputs: Any, batch: Any, index: int, loader: int = 0
    ) -> None:
        if index or not trainer.is_global_zero or not isinstance(task, Task):
            return
        name, figure = task.picture(batch)
        path = self.folder / f"{name}.png"
        with atomic(path) as partial:
            figure.savefig(partial, format="png", dpi=90)
        for logger in trainer.loggers:
            if isinstance(logger, WandbLogger):
                logger.log_image(f"val/{name}", [str(path)], step=trainer.global_step)
