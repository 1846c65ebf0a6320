"""Which tasks an evaluation scores, and who takes part in each."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from thzjrc.api.cases import facts_about, open_cases
from thzjrc.api.methods import named_method
from thzjrc.api.metrics import own_metrics
from thzjrc.api.request import Request
from thzjrc.config.compose import CONF
from thzjrc.config.settings import Settings
from thzjrc.effort import effort_named
from thzjrc.errors import first_line, require
from thzjrc.evaluation.board import published_rows
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import LABELS, Entry
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks, seed_groups, swept_settings, validation_score
from thzjrc.evaluation.setup import Evaluation
from thzjrc.models.weights import parameter_count
from thzjrc.solvers import MMOAltMin
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.directions.rivals import as_finder
from thzjrc.tasks.harness import Harness
from thzjrc.tasks.registry import TASKS

FINDERS = ("music", "ml")  # the names in `methods` that find directions
USUAL_METHODS = ["digital", "direct", "mmo", "comm_only", "random"]
METHODS_FOR_USERS = ["wmmse", "zf", "direct", "hybrid_zf", "mmo"]


@dataclass(frozen=True)
class Comparison:
    """The entries of each task, with the report's main task first, and the `facts` at the top of its page."""

    tasks: list[tuple[Harness, list[Entry]]]
    facts: list[str]


def comparison_of(request: Request) -> Comparison:
    if not (request.task and request.has_own_cases):
        return _on_built_in_tasks(request)
    task = request.task
    names = request.keys.methods
    if names is None:  # by default, the classical rows are scored only where no board has them yet
        rivals = (task.benchmark and task.benchmark.classical) or task.baselines()
        names = [] if published_rows(task) else [*task.ceilings(), *rivals]
    entries = [*network_entries(task, request.networks, request.keys.controls), *_function_entries(task, request)]
    entries += [method_entry(name, task, request.settings) for name in dict.fromkeys(names)]
    about = f"{task.benchmark.about} {task.benchmark.scoring}".strip() if task.benchmark else ""
    return Comparison([(task, entries)], [*filter(None, [about]), *request.networks.notes])


def network_entries(task: Harness, networks: Networks, untrained: bool, kinds: Sequence[str] = ()) -> Iterator[Entry]:
    """An entry for each run, best first. The runs of one row share its name. `kinds` picks networks by their task."""
    groups = {name: runs for name, runs in seed_groups(networks).items() if not kinds or runs[0].task_name in kinds}
    for name, runs in groups.items():
        is_own_name = name in networks.by_name
        label = networks.label(name) if is_own_name and len(runs) == 1 else name
        if not is_own_name and name == runs[0].row_name:
            label = runs[0].own_name or runs[0].title
        settings = swept_settings(runs[0], [each[0] for each in groups.values()])
        for network in runs:
            entry = task.entry(name, label, network, "network")
            details = entry.details | {"parameters": parameter_count(network)}
            trained = {"training_s": network.origin.get("training_s"), "validation_score": validation_score(network)}
            yield replace(entry, details=details | trained | {"settings": settings})
            if not untrained:
                continue
            try:
                before_training = network.untrained()
            except Exception as error:  # a user's module can fail in any way
                networks.notes.append(f"{label} cannot be put back as it was before training: {first_line(error)}")
            else:
                kind = {"kind": "untrained"} if details["kind"] == "network" else {}
                yield Entry(
                    f"{name}_untrained",
                    f"{entry.label}, {network.untrained_label}",
                    before_training,
                    details=details | kind,
                )


def method_entry(name: str, task: Harness, settings: Settings) -> Entry:
    """A ceiling, one of the task's baselines, or a method's YAML entry. An entry of the user's own comes first."""
    if name in (ceilings := task.ceilings()):
        return Entry(name, ceilings[name].label, ceilings[name], details={"kind": "bound"})
    start = time.perf_counter()
    is_users = _is_users(name, settings)
    if not is_users and name in (baselines := task.baselines()):
        method = baselines[name]
    else:
        method = named_method(name, settings.changed({"min_gain_db": getattr(task, "min_gain_db", None)}))
    entry = task.entry(name, LABELS.get(name, name), method, "method" if is_users else "classical")
    return replace(entry, details=entry.details | {"setup_s": time.perf_counter() - start})


def _function_entries(task: Harness, request: Request) -> list[Entry]:
    return [task.entry(name, name, function, "function") for name, function in request.functions.items()]


def _is_users(name: str, settings: Settings) -> bool:
    return any((folder / f"method/{name}.yaml").is_file() for folder in settings.folders)


def _on_built_in_tasks(request: Request) -> Comparison:
    """Designs are scored on `channel` or `pilots`, and finders on `directions`, with the same cases."""
    settings, networks, given = request.settings, request.networks, request.task
    link = settings.build(Link)
    cases = open_cases(settings, link, networks)
    conditions = settings.build(Conditions)
    hears_pilots = networks.on_task("pilots") or (given and given.name == "pilots")
    finds = given.name == "directions" if given else networks.only_find_directions
    require(hears_pilots or not request.keys.site, "site= needs a network that works from pilots.")

    names = request.keys.methods
    if names is None:
        names = (
            ["direct", "mmo"]
            if hears_pilots
            else METHODS_FOR_USERS
            if cases.scenario.system.users
            else ["mmo"]
            if finds
            else USUAL_METHODS
        )
        names = ["path_fit", *names] if names is USUAL_METHODS and conditions.channel_error_db is not None else names
    rivals = {
        name
        for name in names
        if hears_pilots and not (_is_users(name, settings) or (CONF / f"method/{name}.yaml").is_file())
    }
    methods = {name: named_method(name, settings) for name in names if name not in (*FINDERS, *rivals)}
    _check_link_is_read(link, list(methods.values()), networks)
    cases = replace(cases, dense=cases.dense or bool(hears_pilots or request.functions))
    evaluation = Evaluation(
        cases.suited_to([*networks.beamformers.values(), *methods.values()]),
        conditions,
        link,
        networks,
        settings.build(MMOAltMin, "solver"),
        request.keys.controls,
        own_wiring=not settings.is_pinned("system.structure"),
        curve_trials=min(request.keys.curve_trials, cases.trials),
        site=request.keys.site,
        effort=effort_named(settings.values["effort"]),
    )

    beams = _evaluated("pilots" if hears_pilots else "channel", request, evaluation, is_main=not finds)
    designs = list(network_entries(beams, networks, evaluation.controls, ("channel", "pilots")))
    designs += [] if finds else _function_entries(beams, request)
    for name, method in methods.items():
        designs.append(
            beams.entry(name, LABELS.get(name, name), method, "method" if _is_users(name, settings) else "classical")
        )
    designs += [method_entry(name, beams, settings) for name in names if name in rivals - set(FINDERS)]
    designs += [each for each in beams.rivals(designs) if each.name not in names]
    tasks: list[tuple[Harness, list[Entry]]] = [(beams, designs)]
    if finds or networks.finders or set(names) & set(FINDERS):
        directions = _evaluated("directions", request, evaluation, is_main=finds)
        finders = list(network_entries(directions, networks, evaluation.controls, ("directions",)))
        finders += _function_entries(directions, request) if finds else []
        finders += directions.rivals(finders)
        designs += _chains(beams, designs, finders, evaluation.solver) if conditions.count_known else []
        tasks.insert(not finds, (directions, finders))
        networks.notes.extend(_about_echoes(conditions, networks))
    return Comparison(
        [each for each in tasks if each[1]] or tasks, [*facts_about(settings, cases, conditions), *networks.notes]
    )


def _evaluated(name: str, request: Request, evaluation: Evaluation, is_main: bool) -> Any:
    """The user's metrics are those of the main task."""
    given = request.task
    task = given if isinstance(given, BuiltInTask) and given.name == name else TASKS[name](evaluation.cases.scenario)
    metrics = [*task.own_metrics, *(own_metrics(request.settings) if is_main else ())]
    return task.changed(
        scenario=evaluation.cases.scenario, evaluation=evaluation, own_metrics=metrics, effort=evaluation.effort
    )


def _chains(beams: Any, designs: Sequence[Entry], finders: Sequence[Entry], solver: MMOAltMin) -> list[Entry]:
    """The best finder before the best network, and the first classical finder before the solver."""
    solving = Entry.of("mmo", solver)
    best = next((each for each in designs if each.details["kind"] == "network"), solving)
    chains = []
    for kind, design in (("network", best), ("classical", solving)):
        if finder := next((each for each in finders if each.details["kind"] == kind), None):
            method = replace(beams.on_its_wiring(design.method), finder=as_finder(finder.method))
            is_fair = beams.name == "channel" or design is not solving
            details = {"kind": "chain" if is_fair else "reference", "finder": finder.name}
            chains.append(
                Entry(f"{finder.name}_{design.name}", f"{finder.label} → {design.label}", method, details=details)
            )
    return chains


def _about_echoes(conditions: Conditions, networks: Networks) -> Iterator[str]:
    kind = "coherent" if conditions.coherent else "independent"
    yield (
        f"Finders hear {kind} echoes at {conditions.echo_snr_db:g} dB, over {conditions.snapshots} snapshots. Their "
        "score is the share of scenes, in %, with every target within 1°. The bound is Cramér and Rao's."
    )
    for own in dict.fromkeys(filter(None, (each.origin.get("conditions") for each in networks.finders.values()))):
        yield f"A run's own scores differ, as they are on {own}."
    if not conditions.count_known:
        yield "The finders decide how many targets there are."


def _check_link_is_read(link: Link, methods: Sequence[object], networks: Networks) -> None:
    keeps_floor = any(hasattr(method, "min_gain_db") for method in methods)
    keeps_floor |= any(TASKS[network.task_name].keeps_floor for network in networks.all)
    require(link.min_gain_db is None or keeps_floor, "min_gain_db needs direct among methods=.")
    weighs_users = any(hasattr(method, "weights") for method in methods)
    require(link.user_weights is None or weighs_users, "user_weights needs direct among methods=.")
