"""From the keys `optimizer` and `scheduler` to what a run steps with."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from thzjrc.api.methods import find_target, locate
from thzjrc.config.settings import Settings
from thzjrc.errors import UserError, first_line, require
from thzjrc.models.recipes import instantiate
from thzjrc.training.optimizers import OptimizerSettings

OUR_KEYS = ("name", "lr", "momentum", "weight_decay", "schedule")


def as_entry(key: str, given: Any) -> Any:
    """A class, a function, a `functools.partial` or an optimiser, as an entry with a `_target_`."""
    if isinstance(given, Mapping | None):
        return given
    if isinstance(given, torch.optim.Optimizer):  # it holds the parameters of the caller's module, and we train a copy
        require(len(given.param_groups) == 1, "Give an optimiser with one group, or a function of the parameters.")
        known = inspect.signature(type(given)).parameters
        return {"_target_": type(given)} | {
            k: v for k, v in given.param_groups[0].items() if k in known and k != "params"
        }
    if isinstance(given, partial) and not given.args:
        return {"_target_": given.func} | given.keywords
    require(callable(given), f"{key}= takes a class or a function, such as functools.partial(StepLR, step_size=1).")
    return {"_target_": given}


def optimizer_settings(settings: Settings) -> OptimizerSettings:
    ours = settings.build(OptimizerSettings, "optimizer")
    if "_target_" in settings.values["optimizer"]:
        ours = replace(ours, make_optimizer=_own_optimizer(settings))
    if settings.values["scheduler"] is not None:
        require(not settings.chose("optimizer.schedule"), "Give optimizer.schedule or scheduler, not both.")
        entry = settings.entry("scheduler")
        require(isinstance(entry, dict), "scheduler needs a _target_, such as torch.optim.lr_scheduler.StepLR.")
        interval = entry.pop("interval", None)
        require(interval in (None, "step", "epoch"), f"scheduler.interval={interval} must be step or epoch.")
        ours = replace(ours, make_scheduler=_partial("scheduler", entry), interval=interval)
    _try_out(ours)
    return ours


def _own_optimizer(settings: Settings) -> Any:
    """It gets our `lr` if it takes one, and otherwise keeps its own defaults."""
    require(not settings.chose("optimizer.name"), "Give optimizer.name or optimizer._target_, not both.")
    entry = settings.entry("optimizer")
    chosen = {key: value for key, value in entry.items() if key not in OUR_KEYS or settings.chose(f"optimizer.{key}")}
    chosen.pop("schedule", None)
    make = _partial("optimizer", chosen)
    return partial(make, lr=entry["lr"]) if "lr" in inspect.signature(make).parameters else make


def _partial(group: str, entry: dict[str, Any]) -> Any:
    target, options = locate(group, {key: value for key, value in entry.items() if key != "_partial_"})
    return partial(target, **instantiate(options, find_target))


def _try_out(settings: OptimizerSettings) -> None:
    """On one parameter, so that a bad key is refused before any work."""
    try:
        optimizer = settings.optimizer([torch.nn.Parameter(torch.zeros(2, 2))])
        settings.scheduler(optimizer, 100, float, "val/loss")
    except UserError:
        raise
    except (TypeError, ValueError, KeyError) as error:
        raise UserError(f"The optimizer or scheduler settings cannot be used: {first_line(error)}") from error
