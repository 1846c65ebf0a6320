"""Tasks by name."""

from dataclasses import replace
from typing import Any

from thzjrc.errors import require, suggestion
from thzjrc.evaluation.setup import Evaluation
from thzjrc.tasks.beams import BeamTask
from thzjrc.tasks.built_in import BuiltInTask, Sensing
from thzjrc.tasks.channel import ChannelTask
from thzjrc.tasks.contract import Task
from thzjrc.tasks.directions import DirectionsTask
from thzjrc.tasks.pilots import PilotsTask
from thzjrc.tasks.reports.channel import ChannelReport
from thzjrc.tasks.reports.directions import DirectionsReport
from thzjrc.tasks.reports.pilots import PilotsReport

TASKS: dict[str, type[BuiltInTask]] = {kind.name: kind for kind in (ChannelTask, PilotsTask, DirectionsTask)}
REPORTS: dict[str, Any] = {"channel": ChannelReport, "pilots": PilotsReport, "directions": DirectionsReport}
REGISTERED: dict[str, type[Task]] = {}


def register_task(name: str, kind: type[Task]) -> None:
    """Let `thzjrc.task`, `train` and `evaluate` find a subclass of `Task` under this name, in this process."""
    require(isinstance(kind, type) and issubclass(kind, Task), f"{kind!r} is not a subclass of thzjrc.Task.")
    require(name not in TASKS, f"There is a task {name} already. Give yours another name.")
    REGISTERED[name] = kind


def task_named(name: str) -> type[Task]:
    known = REGISTERED | TASKS
    require(name in known, f"task={name} does not exist.{suggestion(str(name), known)} Choose from {', '.join(known)}.")
    return known[name]


def report_on(name: str, evaluation: Evaluation, given: object = None) -> Any:
    """The scorer of the task of this name on the evaluation's cases. One that the user has `given` keeps its parts."""
    scenario = evaluation.cases.scenario
    is_given = isinstance(given, BuiltInTask) and given.name == name
    task: Any = given if is_given else TASKS[name](scenario, sensing=Sensing(combiner="random"))
    task = replace(task, scenario=scenario, effort=evaluation.effort)
    if isinstance(task, BeamTask):
        task = replace(task, gain_floor_db=evaluation.link.min_gain_db)
    if listeners := evaluation.networks.on_task("pilots"):  # the first one sets what every rival hears
        task = replace(task, sounding=next(iter(listeners.values())).sounding)
    return REPORTS[name](task, evaluation)
