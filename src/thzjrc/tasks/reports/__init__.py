"""Our tasks on the cases that the keys of an evaluation describe, with the further rows and pictures of its report."""

from typing import Any

from thzjrc.evaluation.setup import Evaluation
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.registry import TASKS
from thzjrc.tasks.reports.channel import ChannelReport
from thzjrc.tasks.reports.directions import DirectionsReport
from thzjrc.tasks.reports.pilots import PilotsReport

REPORTS: dict[str, type[BuiltInTask]] = {kind.name: kind for kind in (ChannelReport, PilotsReport, DirectionsReport)}


def evaluated(name: str, evaluation: Evaluation, given: object = None) -> Any:
    """The task of this name on the evaluation's cases. One that the user has `given` keeps its class and its parts."""
    scenario, report = evaluation.cases.scenario, REPORTS[name]
    task = given if isinstance(given, BuiltInTask) and given.name == name else TASKS[name](scenario)
    task = task.changed(scenario=scenario, effort=evaluation.effort, evaluation=evaluation)
    task.__class__ = report if type(task) is TASKS[name] else type(report.__name__, (type(task), report), {})
    return task
