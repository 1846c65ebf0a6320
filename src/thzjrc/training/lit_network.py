"""The Lightning module that trains a network."""

import math
import time
from collections.abc import Sized
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from pytorch_lightning.callbacks import Timer
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from thzjrc.errors import UserError, require
from thzjrc.models.network import Network
from thzjrc.models.precision import autocast_in_real_layers
from thzjrc.models.recipes import seed_torch
from thzjrc.models.weights import changed_since
from thzjrc.training.metrics import Monitor
from thzjrc.training.optimizers import OptimizerSettings
from thzjrc.training.setup import TrainingSetup

NO_GRADIENT = (
    "The loss reaches none of the network's weights, so nothing can be learned. A score such as an accuracy has no "
    "gradient: give a smooth loss= of (outputs, truth), or override the task's training_loss. Otherwise look for "
    "detach(), no_grad(), a rounding or a zero factor."
)


class Diverged(UserError):
    def __init__(self, step: int | str) -> None:
        super().__init__(step)

    def __str__(self) -> str:
        return f"Training diverged: the loss or a weight is not finite at step {self.args[0]}. Lower optimizer.lr."


class LitNetwork(pl.LightningModule):
    """Trains any network on the task's loss, and scores it on the task's metrics."""

    def __init__(self, network: Network, setup: TrainingSetup, optimizer: OptimizerSettings, monitor: Monitor) -> None:
        super().__init__()
        self.network = network if network.training else network.train()
        self.settings = optimizer
        self.seed = setup.task._run_settings.seed
        self.task_setup = setup
        self.monitor = monitor
        self._last_step_time: float | None = None

    def picture(self, batch: Sized) -> tuple[str, Figure] | None:
        return self.task_setup.picture(self.network, batch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.network.initial_state is not None:
            checkpoint["initial_state"] = changed_since(self.network.initial_state, self.network)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A module that resumes in a new process was drawn anew, so its first weights come from the saved state."""
        if self.network.initial_state is not None:
            saved = {name.removeprefix("network."): x for name, x in checkpoint["state_dict"].items()}
            self.network.initial_state = saved | checkpoint["initial_state"] if "initial_state" in checkpoint else None

    def configure_optimizers(self) -> Any:
        optimizer = self.settings.optimizer(self.parameters())
        steps = max(1.0, self.trainer.estimated_stepping_batches)
        scheduler = self.settings.scheduler(optimizer, steps, self._share_of_time, self.monitor)
        return {"optimizer": optimizer, "lr_scheduler": scheduler}

    def lr_scheduler_step(self, scheduler: Any, metric: Any) -> None:
        if not isinstance(scheduler, ReduceLROnPlateau):
            super().lr_scheduler_step(scheduler, metric)

    def on_validation_end(self) -> None:
        """Lightning would step a plateau schedule after the state is saved, and a resumed run would miss that step."""
        is_training = self.trainer.state.fn == "fit" and not self.trainer.sanity_checking
        if is_training and isinstance(scheduler := self.lr_schedulers(), ReduceLROnPlateau):
            scheduler.step(float(self.trainer.callback_metrics[self.monitor.metric]))

    def _share_of_time(self) -> float:
        """How much of `trainer.max_time` is spent, by the first process's clock."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        if not (timer := next((each for each in callbacks if isinstance(each, Timer)), None)):
            return 0.0
        spent = timer.time_elapsed()
        return self.trainer.strategy.broadcast(spent / max(spent + (timer.time_remaining() or 0), 1e-9))

    def training_step(self, batch: Sized, index: int) -> Tensor:
        # Dropout then depends on the step alone, and a resumed run needs no saved random state.
        key = (self.global_step, index % self.trainer.accumulate_grad_batches, self.global_rank)
        seed_torch(int(np.random.SeedSequence(self.seed, spawn_key=key).generate_state(1)[0]))
        with autocast_in_real_layers(self.network, self.device.type):
            loss, value = self._loss(batch)
        require(loss.requires_grad, NO_GRADIENT)
        self.log("train/loss", value, prog_bar=True, batch_size=len(batch))
        self.log("train/lr", self.trainer.optimizers[0].param_groups[0]["lr"], batch_size=len(batch))
        previous = self._last_step_time
        self._last_step_time = time.perf_counter()
        if previous is not None:
            speed = len(batch) * self.trainer.world_size / (self._last_step_time - previous)
            self.log("train/samples_per_second", speed, batch_size=len(batch))
        return loss

    def validation_step(self, batch: Sized, index: int) -> None:
        self._held_out_step("val", batch)

    def test_step(self, batch: Sized, index: int) -> None:
        self._held_out_step("test", batch)

    def held_out_values(self, batch: Sized) -> dict[str, Tensor]:
        """The batch's loss, and each metric's value on each sample."""
        with torch.autocast(self.device.type, enabled=False):  # as the saved network will run
            values = {"loss": self._loss(batch)[0]} | self.task_setup.scores(self.network, batch)
        return {name: each for name, each in values.items() if each.ndim <= 1}

    def _held_out_step(self, stage: str, batch: Sized) -> None:
        self._last_step_time = None
        means = {f"{stage}/{name}": x.float().mean().to(self.device) for name, x in self.held_out_values(batch).items()}
        self.log_dict(means, batch_size=len(batch), sync_dist=True)

    def _loss(self, batch: Sized) -> tuple[Tensor, Tensor]:
        """And its value on the host, which is all that a step waits for."""
        try:
            loss = self.task_setup.loss(self.network, batch)
        except torch.linalg.LinAlgError as error:  # how NaN first shows in an SVD or a solve
            raise Diverged(self.global_step) from error
        if not math.isfinite(value := loss.item()):
            raise Diverged(self.global_step)
        return loss, torch.tensor(value)
