"""The optimiser and the schedule of its learning rate: ours, or any of torch's."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from torch import Tensor, nn, optim

from thzjrc.errors import require
from thzjrc.schema import Bounded, Fraction, NonNegative, Positive
from thzjrc.training.metrics import Monitor

LENGTH_KEYS = ("total_steps", "T_max")  # what torch's schedulers call the length of the run


@dataclass(frozen=True)
class OptimizerSettings(Bounded):
    """`make_optimizer` takes the parameters, and `make_scheduler` the optimiser. Either replaces our own."""

    _group = "optimizer"
    name: Literal["adam", "sgd"] = "adam"
    lr: Positive = 0.03
    momentum: Fraction = 0.9
    weight_decay: NonNegative = 0.0
    schedule: Literal["cosine", "constant"] = "cosine"
    make_optimizer: Callable[[Iterable[Tensor]], optim.Optimizer] | None = None
    make_scheduler: Callable[..., optim.lr_scheduler.LRScheduler] | None = None
    interval: Literal["step", "epoch"] | None = None

    def optimizer(self, parameters: Iterable[Tensor]) -> optim.Optimizer:
        if self.make_optimizer:
            return self.make_optimizer(parameters)
        if self.name == "sgd":
            return optim.SGD(parameters, self.lr, self.momentum, 0, self.weight_decay)
        return optim.AdamW(parameters, self.lr, (self.momentum, 0.99), weight_decay=self.weight_decay)

    def scheduler(
        self, optimizer: optim.Optimizer, steps: float, share_of_time: Callable[[], float], monitor: Monitor
    ) -> dict[str, Any]:
        """As Lightning takes it. A scheduler that needs the run's length in `steps` is given it, and acts each step."""

        def factor(step: int) -> float:
            if self.schedule == "constant":
                return 1.0
            return (1 + math.cos(math.pi * min(max(step / steps, share_of_time()), 1))) / 2

        if not (make := self.make_scheduler):
            return {"scheduler": optim.lr_scheduler.LambdaLR(optimizer, factor), "interval": "step"}
        length = _missing_length(make)
        require(not length or steps < math.inf, f"The run has no fixed length. Give scheduler.{length}.")
        scheduler = make(optimizer, **({length: int(steps)} if length else {}))
        if isinstance(scheduler, optim.lr_scheduler.ReduceLROnPlateau) and scheduler.mode != monitor.mode:
            monitor.check_mode("The scheduler", getattr(make, "keywords", {}).get("mode"))
            scheduler.mode = monitor.mode
            scheduler.best = scheduler.mode_worse = -scheduler.mode_worse
        each_step = length or isinstance(scheduler, optim.lr_scheduler.OneCycleLR | optim.lr_scheduler.CyclicLR)
        interval = self.interval or ("step" if each_step else "epoch")
        return {"scheduler": scheduler, "interval": interval, "monitor": monitor.metric, "strict": False}


def _missing_length(make: Callable[..., Any]) -> str | None:
    given = make.keywords if isinstance(make, partial) else {}
    wanted = [key for key in LENGTH_KEYS if key in inspect.signature(make).parameters and key not in given]
    return wanted[0] if wanted and "epochs" not in given else None


@dataclass(frozen=True)
class SameOptimizer:
    """Makes an optimiser with the groups and the state of one that the user built on their module."""

    given: optim.Optimizer
    module: nn.Module

    def __call__(self, parameters: Iterable[Tensor]) -> optim.Optimizer:
        known = inspect.signature(type(self.given)).parameters
        options = {key: value for key, value in self.given.defaults.items() if key in known}
        optimizer = type(self.given)([dict(group) for group in self.given.param_groups], **options)
        optimizer.load_state_dict(copy.deepcopy(self.given.state_dict()))
        theirs = set(self.module.parameters())
        hardware = [each for each in parameters if each not in theirs]  # such as learned probes
        if hardware and not isinstance(optimizer, optim.LBFGS):
            optimizer.add_param_group({"params": hardware})
        return optimizer
