"""Fails a run that learns nothing, or that ends clearly worse than it began."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import islice
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor

from thzjrc.errors import UserError, require
from thzjrc.models.recipes import own_random_state
from thzjrc.models.weights import in_eval_mode
from thzjrc.statistics import mean_and_interval
from thzjrc.training.lit_network import NO_GRADIENT, LitNetwork
from thzjrc.training.metrics import all_metrics, modes_of

PATIENCE = 50  # steps without any gradient
# A fall is no wreck if it is under these shares of the value at the start, or of its spread over the cases.
MARGIN = 0.02
SPREAD_MARGIN = 0.1


class Health(pl.Callback):
    """Validates before the first step, and holds each case's values to compare the kept network with."""

    def __init__(self, metric: str) -> None:
        self.name = metric.removeprefix("val/")
        self.start: dict[str, Tensor] = {}
        self.steps = 0
        self.has_gradient = False

    def state_dict(self) -> dict[str, Any]:
        return {"start": self.start}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.start = state["start"]

    def on_train_start(self, trainer: Any, module: Any) -> None:
        if not trainer.global_step and trainer.is_global_zero and not trainer.fast_dev_run:
            self.start = _validated(module)

    def on_before_optimizer_step(self, trainer: pl.Trainer, module: pl.LightningModule, optimizer: Any) -> None:
        if not self.has_gradient:
            self.has_gradient = any(each.grad is not None and bool(each.grad.any()) for each in module.parameters())
            self.steps += 1
            require(self.has_gradient or self.steps < PATIENCE, NO_GRADIENT)

    def check(self, module: LitNetwork, kept: Mapping[str, float]) -> None:
        """`kept` are the validation scores of the network that the run keeps, which is the one in `module`."""
        require(self.has_gradient or not self.steps, NO_GRADIENT)
        fault = self._fault(module, kept) if self.start and module.trainer.is_global_zero else None
        if fault := module.trainer.strategy.broadcast(fault):
            raise UserError(
                f"Training made the network worse: {fault}. Lower the learning rate, optimizer.lr, or set "
                "trainer.gradient_clip_val."
            )

    def _fault(self, module: LitNetwork, kept: Mapping[str, float]) -> str | None:
        sign = 1 if modes_of(all_metrics(module.task_setup.task))[f"val/{self.name}"] == "max" else -1
        start = float(self.start[self.name].mean())
        if sign * kept.get(f"val/{self.name}", -sign * torch.inf) >= sign * start:
            return None
        if not (now := _validated(module)):
            return "it can no longer be scored"
        end = float(now[self.name].mean())
        if self.name == "loss":  # which has one value for a whole batch, so the score says whether the rise is chance
            is_worse = end - start > MARGIN * abs(start) and _is_under(now["score"], self.start["score"])
            is_worse |= end - start > abs(start) + 1e-3
        else:
            is_worse = _is_under(sign * now[self.name], sign * self.start[self.name])
        return f"val/{self.name} went from {start:.4g} before the first step to {end:.4g}" if is_worse else None


def _is_under(values: Tensor, start: Tensor) -> bool:
    """By more than the margin and what chance could do: half as much again as the differences' 95% interval."""
    fall, interval = mean_and_interval((start - values).numpy())
    margin = max(MARGIN * abs(float(start.mean())), SPREAD_MARGIN * float(start.std(correction=0)))
    return fall > margin + (1.5 * interval if len(values) > 1 else 0)


@torch.no_grad()
def _validated(module: LitNetwork) -> dict[str, Tensor]:
    """Outside Lightning's loop, so that no callback counts it. Empty for a network that cannot be scored."""
    trainer: Any = module.trainer
    batches = trainer.datamodule.val_dataloader()
    limit = trainer.limit_val_batches
    parts = defaultdict(list)
    with own_random_state(0), in_eval_mode([module.network]):
        for batch in islice(batches, max(1, limit if isinstance(limit, int) else int(limit * len(batches)))):
            try:
                values = module.held_out_values(trainer.datamodule.transfer_batch_to_device(batch, module.device, 0))
            except UserError:
                return {}
            for name, each in values.items():
                parts[name].append(each.cpu().double().expand(len(batch)))
    return {name: torch.cat(each) for name, each in parts.items()}
