"""The key `callbacks`."""

from collections.abc import Mapping
from typing import Any

import pytorch_lightning as pl

from thzjrc.config.settings import Settings
from thzjrc.errors import UserError, first_line, require
from thzjrc.models.recipes import find_target, instantiate
from thzjrc.tasks.harness import Harness
from thzjrc.training.monitor import Monitor, own_mode


def callback_entries(given: Any) -> Any:
    """A callback, or a list of them, as entries by name."""
    if isinstance(given, Mapping | str | None):
        return given
    return {
        f"number_{number}": each for number, each in enumerate(given if isinstance(given, list | tuple) else [given])
    }


def own_callbacks(settings: Settings) -> list[pl.Callback]:
    entries = (settings.entry("callbacks") if "callbacks" in settings.values else None) or {}
    callbacks = []
    require(isinstance(entries, dict), "Give each callback as callbacks.NAME._target_=my_module.MyCallback.")
    for name, entry in entries.items():
        try:
            callbacks.append(instantiate(entry, find_target) if isinstance(entry, dict) else entry)
        except (TypeError, pl.utilities.exceptions.MisconfigurationException) as error:
            raise UserError(f"callbacks.{name} cannot be built: {first_line(error)}") from error
        require(
            isinstance(callbacks[-1], pl.Callback),
            f"callbacks.{name} is not a pytorch_lightning.Callback. Give one, or its class as a _target_.",
        )
        require(
            getattr(callbacks[-1], "_make_pruning_permanent", True),
            "A network that keeps its pruning masks could not be loaded again. Leave make_pruning_permanent=True.",
        )
    return callbacks


def check_directions(callbacks: list[pl.Callback], task: Harness) -> None:
    """Lightning's callbacks lower whatever they watch, unless they are told otherwise."""
    names = {"val/loss", *(f"val/{metric.name}" for metric in task.all_metrics)}
    for each in callbacks:
        if isinstance(each, pl.callbacks.EarlyStopping | pl.callbacks.ModelCheckpoint) and each.monitor in names:
            Monitor(each.monitor, own_mode(each.monitor, task.all_metrics)).check_mode(type(each).__name__, each.mode)
