"""Hybrid beamforming for terahertz joint radar-communications. Each whole job is one call."""

import sys
import warnings
from importlib.metadata import version
from typing import TYPE_CHECKING

from thzjrc.errors import UserError
from thzjrc.lazy import on_first_use

if TYPE_CHECKING:
    from thzjrc.api.calibrate import calibrate
    from thzjrc.api.channels import read_channels
    from thzjrc.api.design import design
    from thzjrc.api.evaluate import evaluate
    from thzjrc.api.generate import generate
    from thzjrc.api.inspect import inspect
    from thzjrc.api.task import task
    from thzjrc.api.train import train
    from thzjrc.data_gen import open_dataset
    from thzjrc.evaluation.benchmark import Benchmark
    from thzjrc.models import load_network
    from thzjrc.tasks.checking import check_task
    from thzjrc.tasks.contract import Cases, Task
    from thzjrc.tasks.registry import register_task
    from thzjrc.training.metrics import Metric

__version__ = version("thzjrc")
__all__ = [
    "Benchmark",
    "Cases",
    "Metric",
    "Task",
    "UserError",
    "__version__",
    "calibrate",
    "check_task",
    "design",
    "evaluate",
    "generate",
    "inspect",
    "load_network",
    "open_dataset",
    "read_channels",
    "register_task",
    "task",
    "train",
]

# Loaded on first use: torch takes seconds to import, and `--help` must not wait for it.
_HOMES = {name: f"api.{name}" for name in ("calibrate", "design", "evaluate", "generate", "inspect", "task", "train")}
_HOMES |= {"read_channels": "api.channels", "open_dataset": "data_gen", "load_network": "models"}
_HOMES |= {"Metric": "training.metrics", "Benchmark": "evaluation.benchmark", "check_task": "tasks.checking"}
_HOMES |= {"Task": "tasks.contract", "Cases": "tasks.contract", "register_task": "tasks.registry"}

if sys.platform == "win32":
    warnings.warn("thzjrc is not supported on Windows itself, and may fail there. Use WSL 2.", stacklevel=2)


__getattr__ = on_first_use(__name__, _HOMES)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
