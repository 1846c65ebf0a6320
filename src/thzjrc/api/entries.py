"""Which tasks an evaluation scores, and who takes part in each."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from thzjrc.api.methods import named_method, own_metrics
from thzjrc.api.request import Request
from thzjrc.config.compose import CONF
from thzjrc.config.settings import Settings
from thzjrc.errors import first_line, require, suggestion
from thzjrc.evaluation.board import published_rows
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import LABELS, Entry
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks, seed_groups, swept_settings, validation_score
from thzjrc.evaluation.scoring import Scorer, scorer_of
from thzjrc.evaluation.setup import Evaluation
from thzjrc.models.weights import parameter_count
from thzjrc.solvers import MMOAltMin
from thzjrc.tasks.registry import TASKS, report_on
from thzjrc.tasks.scenes import as_finder
from thzjrc.training.setup import with_run_settings

FINDERS = ("music", "ml")  # the names in `methods` that find directions


def tasks_and_entries(request: Request) -> list[tuple[Scorer, list[Entry]]]:
    """The report's main task comes first."""
    if request.evaluation:
        return _on_built_in_tasks(request, request.evaluation)
    task, names = request.task, request.keys.methods
    assert task
    scorer = scorer_of(task)
    if names is None:  # by default, the classical rows are scored only where no board has them yet
        rivals = (task.benchmark and task.benchmark.classical) or task.baselines()
        names = [] if published_rows(scorer) else [*scorer.ceilings(), *rivals]
    entries = [*network_entries(scorer, request.networks, request.keys.controls), *_function_entries(scorer, request)]
    return [(scorer, entries + [method_entry(name, scorer, request.settings) for name in dict.fromkeys(names)])]


def network_entries(scorer: Scorer, networks: Networks, untrained: bool, kinds: Sequence[str] = ()) -> Iterator[Entry]:
    """An entry for each run, best first. The runs of one row share its name. `kinds` picks networks by their task."""
    groups = {name: runs for name, runs in seed_groups(networks).items() if not kinds or runs[0].task_name in kinds}
    for name, runs in groups.items():
        is_own_name = name in networks.by_name
        label = networks.label(name) if is_own_name and len(runs) == 1 else name
        if not is_own_name and name == runs[0].row_name:
            label = runs[0].own_name or runs[0].title
        settings = swept_settings(runs[0], [each[0] for each in groups.values()])
        for network in runs:
            entry = scorer.entry(name, label, network, "network")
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


def method_entry(name: str, scorer: Scorer, settings: Settings) -> Entry:
    """A ceiling, one of the task's baselines, or a method's YAML entry. An entry of the user's own comes first."""
    if name in (ceilings := scorer.ceilings()):
        return Entry(name, ceilings[name].label, ceilings[name], details={"kind": "bound"})
    start = time.perf_counter()
    is_users, baselines = _is_users(name, settings), scorer.baselines()
    if not is_users and name in baselines:
        method = baselines[name]
    else:
        require(
            _has_yaml(name, settings),
            f"There is no method {name} here.{suggestion(name, baselines)} The task's own are {', '.join(baselines)}.",
        )
        method = named_method(name, settings.changed({"min_gain_db": getattr(scorer.task, "min_gain_db", None)}))
    entry = scorer.entry(name, LABELS.get(name, name), method, "method" if is_users else "classical")
    return replace(entry, details=entry.details | {"setup_s": time.perf_counter() - start})


def _function_entries(scorer: Scorer, request: Request) -> list[Entry]:
    return [scorer.entry(name, name, function, "function") for name, function in request.functions.items()]


def _is_users(name: str, settings: Settings) -> bool:
    return any((folder / f"method/{name}.yaml").is_file() for folder in settings.folders)


def _has_yaml(name: str, settings: Settings) -> bool:
    return _is_users(name, settings) or (CONF / f"method/{name}.yaml").is_file()


def _on_built_in_tasks(request: Request, evaluation: Evaluation) -> list[tuple[Scorer, list[Entry]]]:
    """Designs are scored on `channel` or `pilots`, and finders on `directions`, with the same cases."""
    settings, networks, given = request.settings, request.networks, request.task
    hears_pilots = bool(networks.on_task("pilots") or (given and given.name == "pilots"))
    finds = given.name == "directions" if given else networks.only_find_directions
    require(hears_pilots or not evaluation.site, "site= needs a network that works from pilots.")
    names = _usual_methods(evaluation, hears_pilots, finds) if request.keys.methods is None else request.keys.methods
    names = list(dict.fromkeys(names))
    finding = [name for name in names if name in (given.baselines() if given and finds else FINDERS)]
    designing = [name for name in names if name not in finding]
    in_yaml = [name for name in designing if not hears_pilots or _has_yaml(name, settings)]
    methods = {name: named_method(name, settings) for name in in_yaml}
    _check_link_is_read(evaluation.link, list(methods.values()), networks)
    cases = replace(evaluation.cases, dense=evaluation.cases.dense or hears_pilots or bool(request.functions))
    evaluation = replace(evaluation, cases=cases.suited_to([*networks.beamformers.values(), *methods.values()]))
    design_task = "pilots" if hears_pilots else "channel"
    name = "directions" if finds else design_task
    main = given if given and given.name == name else TASKS[name](cases.scenario)
    main = with_run_settings(main, metrics=[*main._run_settings.metrics, *own_metrics(settings)])
    beams, directions = report_on(design_task, evaluation, main), report_on("directions", evaluation, main)

    designs = list(network_entries(beams, networks, evaluation.controls, ("channel", "pilots")))
    designs += [] if finds else _function_entries(beams, request)
    for name, method in methods.items():
        kind = "method" if _is_users(name, settings) else "classical"
        designs.append(beams.entry(name, LABELS.get(name, name), method, kind))
    designs += [method_entry(name, beams, settings) for name in designing if name not in methods]
    designs += [each for each in beams.rivals(designs) if each.name not in names]
    if not (finds or networks.finders or finding):
        return [(beams, designs)]

    finders = list(network_entries(directions, networks, evaluation.controls, ("directions",)))
    finders += _function_entries(directions, request) if finds else []
    finders += directions.rivals(finders)
    finders += [method_entry(name, directions, settings) for name in finding if name not in FINDERS]
    designs += _chains(beams, designs, finders, evaluation.solver) if evaluation.conditions.count_known else []
    networks.notes.extend(_about_echoes(evaluation.conditions, networks))
    tasks = [(directions, finders), (beams, designs)] if finds else [(beams, designs), (directions, finders)]
    return [each for each in tasks if each[1]]


def _usual_methods(evaluation: Evaluation, hears_pilots: bool, finds: bool) -> list[str]:
    if hears_pilots:
        return ["direct", "mmo"]
    if (system := evaluation.cases.scenario.system).users:
        return ["wmmse", "zf", "direct", "hybrid_zf", "mmo"]
    if finds:
        return ["mmo"]
    usual = ["digital", "direct", "mmo", "comm_only", "random"]
    fits_paths = evaluation.conditions.channel_error_db is not None and system.array == "gosa"
    return ["path_fit", *usual] if fits_paths else usual


def _chains(beams: Any, designs: Sequence[Entry], finders: Sequence[Entry], solver: MMOAltMin) -> list[Entry]:
    """The best finder before the best network, and the first classical finder before the solver."""
    solving = Entry.of("mmo", solver)
    best = next((each for each in designs if each.details["kind"] == "network"), solving)
    chains = []
    for kind, design in (("network", best), ("classical", solving)):
        if finder := next((each for each in finders if each.details["kind"] == kind), None):
            method = replace(beams.on_its_wiring(design.method), finder=as_finder(finder.method))
            is_fair = beams.task.name == "channel" or design is not solving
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
    keeps_floor |= bool(networks.on_task("pilots"))
    require(link.min_gain_db is None or keeps_floor, "min_gain_db needs direct among methods=.")
    weighs_users = any(hasattr(method, "weights") for method in methods)
    require(link.user_weights is None or weighs_users, "user_weights needs direct among methods=.")
