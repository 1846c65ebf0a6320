"""Callbacks that make a run's final weights: Lightning's averaging and pruning, or a user's own."""

from collections.abc import Mapping, Sequence
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import (
    EarlyStopping,
    ModelCheckpoint,
    ModelPruning,
    StochasticWeightAveraging,
    WeightAveraging,
)

from thzjrc.errors import require
from thzjrc.notes import note
from thzjrc.training.metrics import Metric, Monitor, modes_of
from thzjrc.training.trainer_keys import has_own_limit


def check_callbacks(callbacks: Sequence[pl.Callback], trainer: Mapping[str, Any], metrics: Sequence[Metric]) -> None:
    """Refuse those that would spoil the network which the run keeps."""
    counts_epochs = trainer.get("max_epochs") != -1 and not has_own_limit(trainer)
    for each in callbacks:
        require(
            counts_epochs or not isinstance(each, StochasticWeightAveraging),
            "StochasticWeightAveraging averages the last epochs, so trainer.max_epochs must be the run's only limit. "
            "Give that, or use Lightning's WeightAveraging, which averages over steps.",
        )
        require(
            getattr(each, "_make_pruning_permanent", True),
            "A network that keeps its pruning masks could not be loaded again. Leave make_pruning_permanent=True.",
        )
        # Lightning's callbacks lower whatever they watch, unless they are told otherwise.
        if isinstance(each, EarlyStopping | ModelCheckpoint) and each.monitor in (modes := modes_of(metrics)):
            Monitor(each.monitor, modes[each.monitor]).check_mode(type(each).__name__, each.mode)


def usable_callbacks(callbacks: Sequence[pl.Callback], trainer: Mapping[str, Any]) -> list[pl.Callback]:
    """Without an averaging that starts after the last epoch, which would put the untrained weights back."""
    late = [
        each
        for each in callbacks
        if isinstance(each, StochasticWeightAveraging) and each._swa_epoch_start > max(1, trainer["max_epochs"])
    ]
    if late:
        note("the weight averaging would start after the last epoch, so the run goes without it.")
    return [each for each in callbacks if each not in late]


class FinalWeights(pl.Callback):
    """Tells whether one of the other `callbacks` has made the final weights. It must come before them."""

    def __init__(self, callbacks: Sequence[pl.Callback]) -> None:
        self.callbacks = callbacks
        self.sums: dict[str, complex] | None = None

    def on_validation_start(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        """An average of no steps holds the untrained weights, and is about to be swapped in."""
        for each in self.callbacks:
            if isinstance(each, WeightAveraging) and each._average_model and not _averaged(each):
                each._average_model.module.load_state_dict(module.state_dict())

    def on_train_end(self, trainer: pl.Trainer, module: pl.LightningModule) -> None:
        self.on_validation_start(trainer, module)
        self.sums = _sums(module)

    def are_reworked(self, module: pl.LightningModule) -> bool:
        is_known = any(isinstance(each, ModelPruning) or _averaged(each) for each in self.callbacks)
        return is_known or self.sums not in (None, _sums(module))


def _averaged(callback: Any) -> int:
    """How many sets of weights it has averaged."""
    counter = callback._average_model if isinstance(callback, WeightAveraging) else callback
    return int(getattr(counter, "n_averaged", None) or 0)


def _sums(module: pl.LightningModule) -> dict[str, complex]:
    """They tell one set of weights from another, without the memory for a copy."""
    return {name: each.detach().sum().item() for name, each in module.named_parameters()}
