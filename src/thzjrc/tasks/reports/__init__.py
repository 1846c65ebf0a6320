"""Our tasks on the cases that the keys of an evaluation describe, with the further rows and pictures of its report."""

from typing import Any

from thzjrc.evaluation.setup import Evaluation
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.reports.channel import ChannelReport
from thzjrc.tasks.reports.directions import DirectionsReport
from thzjrc.tasks.reports.pilots import PilotsReport

REPORTS: dict[str, type[BuiltInTask]] = {kind.name: kind for kind in (ChannelReport, PilotsReport, DirectionsReport)}


def evaluated(name: str, evaluation: Evaluation, given: object = None) -> Any:
    """The task of this name on the evaluation's cases. One that the user has `given` keeps its class and its parts."""
    report = REPORTS[name]
    if isinstance(given, BuiltInTask) and given.name == name:
        task = given.changed()
        task.__class__ = report if issubclass(report, type(given)) else type(report.__name__, (type(given), report), {})
    else:
        task = report(evaluation.cases.scenario)
    return task.changed(scenario=evaluation.cases.scenario, effort=evaluation.effort, evaluation=evaluation)
