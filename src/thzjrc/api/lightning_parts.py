"""From the keys `optimizer`, `scheduler` and `callbacks` to the objects that Lightning takes."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pytorch_lightning as pl
import torch

from thzjrc.api.methods import as_partial
from thzjrc.config.settings import Settings
from thzjrc.errors import UserError, first_line, require
from thzjrc.training.metrics import Monitor
from thzjrc.training.optimizers import OptimizerSettings, SameOptimizer

OUR_KEYS = ("name", "lr", "momentum", "weight_decay", "schedule")


def with_plain_defaults(settings: Settings, is_plain: bool) -> Settings:
    """An optimiser of the user's own gets none of our clipping or schedule, as in plain Lightning, unless asked.

    Our networks need their clipping, and lose it only under L-BFGS, whose curvature it would spoil.
    """
    if "_target_" not in settings.values["optimizer"]:
        return settings
    plain = {"trainer.gradient_clip_val": None, "optimizer.schedule": "constant"}
    if not (is_plain or _is_lbfgs(_own_optimizer(settings))):
        return settings
    if settings.is_given("trainer.gradient_clip_algorithm"):
        del plain["trainer.gradient_clip_val"]
    return settings.with_defaults(plain)


def _is_lbfgs(make: partial[torch.optim.Optimizer]) -> bool:
    return isinstance(make.func, type) and issubclass(make.func, torch.optim.LBFGS)


def as_target(key: str, given: Any, model: Any = None) -> Any:
    """A class, a function, a `functools.partial` or an optimiser, as an entry with a `_target_`."""
    if isinstance(given, Mapping | None):
        return given
    if isinstance(given, torch.optim.Optimizer):
        held = {each for group in given.param_groups for each in group["params"]}
        if isinstance(model, torch.nn.Module) and held <= set(model.parameters()):
            return {"_target_": SameOptimizer(given, model)}
        require(
            len(given.param_groups) == 1,
            "The optimiser holds the weights of another module. Build it on the module that you train.",
        )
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
        settings.refuse(["optimizer.schedule"], "with scheduler")
        entry = settings.entry("scheduler")
        require(isinstance(entry, dict), "scheduler needs a _target_, such as torch.optim.lr_scheduler.StepLR.")
        interval = entry.pop("interval", None)
        require(interval in (None, "step", "epoch"), f"scheduler.interval={interval} must be step or epoch.")
        ours = replace(ours, make_scheduler=as_partial("scheduler", entry), interval=interval)
    return ours


def _own_optimizer(settings: Settings) -> partial[torch.optim.Optimizer]:
    """It gets our `lr` if it takes one, and otherwise keeps its own defaults."""
    settings.refuse(["optimizer.name"], "with optimizer._target_")
    entry = settings.entry("optimizer")
    chosen = {
        key: value for key, value in entry.items() if key not in OUR_KEYS or settings.is_given(f"optimizer.{key}")
    }
    chosen.pop("schedule", None)
    make = as_partial("optimizer", chosen)
    takes_ours = "lr" in inspect.signature(make).parameters and not _is_lbfgs(make)  # whose lr is a share of a step
    return partial(make, lr=entry["lr"]) if takes_ours else make


def check_optimizer(settings: OptimizerSettings, monitor: Monitor) -> None:
    """On one parameter, so that a bad key is refused before any work."""
    try:
        optimizer = settings.optimizer([torch.nn.Parameter(torch.zeros(2, 2))])
        settings.scheduler(optimizer, 100, float, monitor)
    except UserError:
        raise
    except (TypeError, ValueError, KeyError) as error:
        raise UserError(f"The optimizer or scheduler settings cannot be used: {first_line(error)}") from error


def own_callbacks(settings: Settings) -> list[pl.Callback]:
    entries = settings.entry("callbacks") or {}
    require(isinstance(entries, dict), "Give each callback as callbacks.NAME._target_=my_module.MyCallback.")
    callbacks = []
    for name, entry in entries.items():
        try:
            callbacks.append(as_partial(f"callbacks.{name}", entry)() if isinstance(entry, dict) else entry)
        except (TypeError, pl.utilities.exceptions.MisconfigurationException) as error:
            raise UserError(f"callbacks.{name} cannot be built: {first_line(error)}") from error
        require(
            isinstance(callbacks[-1], pl.Callback),
            f"callbacks.{name} is not a pytorch_lightning.Callback. Give one, or its class as a _target_.",
        )
    return callbacks
