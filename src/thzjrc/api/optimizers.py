"""From the keys `optimizer` and `scheduler` to what a run steps with."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from thzjrc.api.methods import locate
from thzjrc.config.settings import Settings
from thzjrc.errors import UserError, first_line, require
from thzjrc.models.recipes import find_target, instantiate
from thzjrc.training.monitor import Monitor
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
    return settings.changed({key: value for key, value in plain.items() if not settings.is_given(key)})


def _is_lbfgs(make: partial[torch.optim.Optimizer]) -> bool:
    return isinstance(make.func, type) and issubclass(make.func, torch.optim.LBFGS)


def as_entry(key: str, given: Any, model: Any = None) -> Any:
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
        require(not settings.is_given("optimizer.schedule"), "Give optimizer.schedule or scheduler, not both.")
        entry = settings.entry("scheduler")
        require(isinstance(entry, dict), "scheduler needs a _target_, such as torch.optim.lr_scheduler.StepLR.")
        interval = entry.pop("interval", None)
        require(interval in (None, "step", "epoch"), f"scheduler.interval={interval} must be step or epoch.")
        ours = replace(ours, make_scheduler=_partial("scheduler", entry), interval=interval)
    return ours


def _own_optimizer(settings: Settings) -> partial[torch.optim.Optimizer]:
    """It gets our `lr` if it takes one, and otherwise keeps its own defaults."""
    require(not settings.is_given("optimizer.name"), "Give optimizer.name or optimizer._target_, not both.")
    entry = settings.entry("optimizer")
    chosen = {
        key: value for key, value in entry.items() if key not in OUR_KEYS or settings.is_given(f"optimizer.{key}")
    }
    chosen.pop("schedule", None)
    make = _partial("optimizer", chosen)
    takes_ours = "lr" in inspect.signature(make).parameters and not _is_lbfgs(make)  # whose lr is a share of a step
    return partial(make, lr=entry["lr"]) if takes_ours else make


def _partial(group: str, entry: dict[str, Any]) -> Any:
    target, options = locate(group, {key: value for key, value in entry.items() if key != "_partial_"})
    return partial(target, **instantiate(options, find_target))


def check_optimizer(settings: OptimizerSettings, monitor: Monitor) -> None:
    """On one parameter, so that a bad key is refused before any work."""
    try:
        optimizer = settings.optimizer([torch.nn.Parameter(torch.zeros(2, 2))])
        settings.scheduler(optimizer, 100, float, monitor)
    except UserError:
        raise
    except (TypeError, ValueError, KeyError) as error:
        raise UserError(f"The optimizer or scheduler settings cannot be used: {first_line(error)}") from error
