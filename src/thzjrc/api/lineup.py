"""Who takes part in an evaluation."""

from dataclasses import replace
from pathlib import Path

from thzjrc.api.methods import named_method
from thzjrc.config.settings import Settings
from thzjrc.data_gen import Scenario
from thzjrc.effort import effort_named
from thzjrc.errors import require
from thzjrc.evaluation import Conditions, Entry
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks
from thzjrc.physics import System
from thzjrc.solvers import MMOAltMin
from thzjrc.tasks import TASKS
from thzjrc.tasks.study import CLASSICAL, Evaluation, Lineup

USUAL_METHODS = ["digital", "mmo", "comm_only", "random"]
MOST_WITH_CONTROLS = 3  # more checkpoints than this are a sweep, whose table would drown in controls


def chosen_methods(settings: Settings, networks: Networks, system: System) -> list[str]:
    """`methods`, or where that is left alone, those that suit the system and the networks' tasks."""
    if settings.values["methods"] != USUAL_METHODS or settings.is_given("methods"):
        return settings.values["methods"]
    # A task that is handed the channel needs no network to take part.
    present = [task for task in TASKS.values() if task.design_input == "channel" or networks.on_task(task.name)]
    return next(filter(None, (task.usual_methods(system) for task in present)), USUAL_METHODS)


def named_entries(settings: Settings, methods: list[str]) -> list[Entry]:
    return [Entry.of(name, named_method(name, settings)) for name in dict.fromkeys(methods) if name not in CLASSICAL]


def line_up(
    request: Settings,
    scenario: Scenario,
    networks: Networks,
    link: Link,
    methods: list[str],
    controls: bool,
    int8: bool,
    cases: TrialSet | None = None,
) -> Lineup:
    """The named methods, joined by what each task brings."""
    named = named_entries(request, methods)
    site = request.values.get("site")
    require(named or networks.beamformers or request.values["figures"], "Nothing to compare. Give methods= or deepbf=.")
    _check_link_is_read(link, named, networks)
    evaluation = Evaluation(
        cases=(cases or TrialSet(scenario, 1, False)).suited_to(
            [*networks.beamformers.values(), *(e.method for e in named)]
        ),
        networks=networks,
        link=link,
        solver=request.build(MMOAltMin, "solver"),
        conditions=request.build(Conditions),
        methods=methods,
        controls=controls and max(len(networks.beamformers), len(networks.finders)) <= MOST_WITH_CONTROLS,
        rivals=controls,
        int8=int8,
        own_wiring=not request.is_pinned("system.structure"),
        draws_figures=bool(request.values["figures"]),
        site=site and Path(site),
        effort=effort_named(request.values.get("effort", "full")),
    )
    studies = [task.study_kind(networks.on_task(task.name), evaluation) for task in TASKS.values()]
    lineup = Lineup(evaluation.solver, named, [], [], [], evaluation.controls)
    for study in studies:
        lineup = study.join(lineup)
    return replace(lineup, studies=studies)


def _check_link_is_read(link: Link, named: list[Entry], networks: Networks) -> None:
    keeps_floor = any(hasattr(entry.method, "min_gain_db") for entry in named)
    keeps_floor |= any(TASKS[network.task_name].keeps_floor for network in networks.all)
    require(link.min_gain_db is None or keeps_floor, "min_gain_db needs direct among methods=.")
    weighs_users = any(hasattr(entry.method, "weights") for entry in named)
    require(link.user_weights is None or weighs_users, "user_weights needs direct among methods=.")
