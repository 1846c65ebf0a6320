"""Compare designs on channels that no network saw, or draw the figures."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from thzjrc.api.array import facts_about_array, real_array
from thzjrc.api.cases import facts_about, open_cases
from thzjrc.api.figures import write_figures
from thzjrc.api.leaderboard import evaluate_on_task
from thzjrc.api.lineup import chosen_methods, line_up
from thzjrc.api.loggers import tracking_of
from thzjrc.api.methods import method_names
from thzjrc.api.networks import CHECKPOINT_KEYS, as_network, for_its_shifters, load_networks
from thzjrc.api.published import publish
from thzjrc.api.report import Report
from thzjrc.api.submission import check_submission
from thzjrc.api.task import make_task, metric_entries, own_metrics
from thzjrc.config.settings import Settings, one_level
from thzjrc.data_gen import Dataset, open_dataset
from thzjrc.effort import effort_named
from thzjrc.errors import require
from thzjrc.evaluation import Conditions, Entry, compare
from thzjrc.evaluation.cases import TrialSet, seen_cases
from thzjrc.evaluation.label_curve import label_curve
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.ranking import over_seeds, with_leads
from thzjrc.evaluation.report import write_report
from thzjrc.evaluation.study import Lineup
from thzjrc.evaluation.submission import read_submission
from thzjrc.evaluation.tables import ranking, tables
from thzjrc.models.recipes import own_random_state
from thzjrc.models.weights import in_eval_mode
from thzjrc.settings import differences, to_plain
from thzjrc.solvers.checks import is_digital
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.contract import Task
from thzjrc.tasks.registry import TASKS
from thzjrc.training.metrics import Metric, beam_metric

ARRAY_KEYS = ("errors", "calibration")


@dataclass(frozen=True)
class Options:
    overwrite: bool
    trials: int
    methods: list[str]
    controls: bool
    weight_bits: Literal[8] | None
    seen: Path | None
    figures: list[str | int] | str | int
    workers: int | None
    site: Path | None = None
    curve_trials: int = 50

    def __post_init__(self) -> None:
        require(1 <= self.trials <= 10**6, f"trials={self.trials} must lie between 1 and 1,000,000.")
        require(0 <= self.curve_trials <= 10**4, f"curve_trials={self.curve_trials} must lie between 0 and 10,000.")


def evaluate(networks: Any = None, /, **keys: Any) -> Report:
    """Compare networks and model-based methods, and write ``report.html`` in `out`, or in a new folder.

    Args:
        networks: a dict from names to networks, modules or checkpoints; or one of those, or a list.
        keys: any key of ``thzjrc-evaluate``. `task` brings its system, test split, rivals and metrics, and a module
            that `thzjrc.train` never had needs it. `deepbf`, `deepmusic` and `checkpoints` may be networks, `channel`
            an array, and `dataset`, `seen` and `site` datasets.
    """
    task = keys.pop("task", None)
    task = _task_named(task, keys.get("dataset"), keys.get("config_dir")) if isinstance(task, str) else task
    if networks is not None:
        keys["networks" if isinstance(networks, Mapping) else "checkpoints"] = networks
    given = {key: _as_networks(keys[key], task) for key in ("networks", *CHECKPOINT_KEYS) if key in keys}
    named = given.pop("networks", None)
    keys = {key: value for key, value in (keys | given).items() if key != "networks"}
    settings = Settings.of("evaluate", keys | {"metrics": metric_entries(keys.get("metrics")) or None})
    settings = replace(settings, objects={**settings.objects, "networks": named, "task": task})
    return evaluate_with(settings)


def evaluate_with(settings: Settings) -> Report:
    task = settings.objects.get("task")
    submission = read_submission(Path(settings.values["submission"])) if settings.values["submission"] else None
    if name := settings.values["benchmark"] or (submission and not task and submission["task"]):
        task = _task_named(name, settings.values["dataset"], next(iter(settings.folders), None))
        settings = replace(settings, objects={**settings.objects, "task": task})
    if submission and task:
        _check_free(out := settings.folder("outputs"), settings.build(Options))
        return check_submission(settings, submission, task, out)
    if task and (task.benchmark or type(task) not in TASKS.values()):
        _check_free(out := settings.folder("outputs"), settings.build(Options))
        return evaluate_on_task(settings, task, out)
    settings = _on_task(settings, task) if task else settings
    options, link, out = settings.build(Options), settings.build(Link), settings.folder("outputs")
    conditions, _ = settings.build(Conditions), tracking_of(settings)
    _check_free(out, options)
    networks = load_networks(settings.values | dict(settings.objects), link, method_names(settings))
    networks.by_name.update({name: for_its_shifters(each, settings) for name, each in networks.beamformers.items()})
    for name, network in networks.by_name.items():
        require(network.task_name in TASKS, f"{name} is for the task {network.task_name}. Give that task as task=.")
    require(not settings.values["publish"], "publish=true needs a named task. Give task=.")
    with own_random_state(), in_eval_mode(networks.all):
        cases = open_cases(settings, link, networks)
        facts, methods = facts_about(cases, conditions), chosen_methods(settings, networks, cases.scenario.system)
        cases = replace(cases, array=(array := real_array(settings, cases.scenario.system)))
        require(
            not (array.errors and (options.figures or options.seen)),
            "figures= and seen= are for a perfect array. Leave out errors= and calibration=.",
        )
        facts += facts_about_array(settings, array)
        if settings.values["effort"] == "quick":
            facts.append("With effort=quick the classical methods are barely tuned. Do not quote these numbers.")
        lineup = line_up(
            settings, cases.scenario, networks, link, methods, options.controls, bool(options.weight_bits), cases
        )
        cases = lineup.cases or cases
        if options.figures:
            results, pictures = {}, write_figures(settings, cases, lineup, networks, out, facts)
        else:
            results = _compared(settings, cases, lineup, networks, conditions)
            networks.notes.extend(note for study in lineup.studies for note in study.notes())
            facts += [f"{results['trials']:,} {'channels of the file' if cases.source else 'fresh channels'}."]
            results |= {"scenario": to_plain(cases.scenario), "conditions": to_plain(conditions)}
            results["notes"] = facts + networks.notes
            pictures = _write(results, lineup, networks, min(options.curve_trials, cases.trials), out)
    main = "Direction finding" if results and networks.finders and not networks.beamformers else None
    report = Report(tables(results) if results else {}, results, networks.notes, out / "report.html", main)
    report.write_tables()
    publish(settings, out, cases, networks, results, pictures)
    return report


def _task_named(name: str, dataset: Any, config_dir: Any) -> Task:
    keys = {"data": {"path": dataset}} if dataset else {}
    return make_task(name, keys | ({"config_dir": config_dir} if config_dir else {}), needs_store=False)


def _as_networks(given: Any, task: Task | None) -> Any:
    if isinstance(given, Mapping):
        return {str(name): _as_networks(each, task) for name, each in given.items()}
    return [as_network(each, task) for each in given] if isinstance(given, list | tuple) else as_network(given, task)


def _on_task(settings: Settings, task: BuiltInTask) -> Settings:
    """The task's keys, under those that the caller gave."""
    keys = task.evaluation_keys()
    if task.errors:
        own = Settings.of("train", {key: each for key, each in task.keys.items() if key.startswith(ARRAY_KEYS)}).values
        keys |= {key: own[key] for key in ARRAY_KEYS}
    if settings.values["channel"] is not None or settings.values["figures"]:
        keys.pop("dataset", None)
    if "methods" in keys and settings.values["figures"]:
        del keys["methods"]
    left = {
        key: value
        for key, value in one_level(keys)
        if not settings.chose(key) and key.partition(".")[0] not in settings.typed
    }
    return settings.changed(left)


def _check_free(out: Path, options: Options) -> None:
    require(out.is_dir() or not out.exists(), f"{out} is a file. Choose a folder with out=.")
    adds_trials = options.figures and (out / "figures.json").exists()
    is_taken = (out / "metrics.json").exists() or ((out / "report.html").exists() and not adds_trials)
    require(
        options.overwrite or not is_taken, f"{out} already holds a report. Choose another out=, or add overwrite=true."
    )


def _compared(
    settings: Settings, cases: TrialSet, lineup: Lineup, networks: Networks, conditions: Conditions
) -> dict[str, Any]:
    seen = _seen_dataset(settings.values["seen"], cases)
    timed, metrics = cases.first_on_array(), _own_metrics(settings, networks)
    entries = lineup.entries(timed.believed)
    score = beam_metric(settings.values["min_gain_db"])
    repeats = effort_named(settings.values["effort"]).timing_repeats
    results = compare(entries, lineup.all_finders, cases.on_array(), conditions, timed, *metrics, score, repeats)
    if seen:
        unchained = [e for e in entries if not e.finder and not getattr(e.method, "needs_covariance", False)]
        results["seen"] = compare(unchained, [], seen_cases(seen, cases), conditions, design_score=score)["methods"]
    rivals = [each.name for each in lineup.from_pilots or lineup.named if _is_classical(each, cases)]
    _add_leads(results, networks, {"methods": rivals, "directions": [each.name for each in lineup.classical]})
    return results | {"ranking": _rankings(networks, results)}


def _is_classical(entry: Entry, cases: TrialSet) -> bool:
    """Whether it is a rival with no weights, on the same hardware."""
    has_same_hardware = entry.structure in (None, cases.scenario.system.structure) and not is_digital(entry.method)
    return (
        has_same_hardware and "weight_bytes" not in entry.facts and not getattr(entry.method, "needs_covariance", False)
    )


def _add_leads(results: dict[str, Any], networks: Networks, classical: Mapping[str, list[str]]) -> None:
    """Merge the runs that were given as a list of seeds, and set each row against the best classical one."""
    first_seeds = {
        f"{name}{end}": f"{first}{end}"
        for name, first in networks.first_seeds.items()
        for end in ("", "_untrained", "_int8")
    }
    for group, rivals in classical.items():
        runs: dict[str, list[dict[str, Any]]] = {}
        for name, row in results[group].items():
            weights = {"parameters": networks.by_name[name].parameter_count} if name in networks.by_name else {}
            runs.setdefault(first_seeds.get(name, name), []).append(row | weights)
        rows = {name: over_seeds(each) for name, each in runs.items()}
        results[group] = dict(zip(rows, with_leads(list(rows.values()), [rows[name] for name in rivals]), strict=True))


def _seen_dataset(path: str | None, cases: TrialSet) -> Dataset | None:
    if not path:
        return None
    dataset = open_dataset(path)
    changed = differences(to_plain(dataset.system), to_plain(cases.scenario.system), "system.")
    require(not changed, f"seen={path} has another system: {changed}. Give the dataset that was trained on.")
    return dataset


def _own_metrics(settings: Settings, networks: Networks) -> tuple[list[Metric], list[Metric]]:
    """Those for designs, and those for directions. They are for directions if the task or every network is."""
    task = settings.objects.get("task")
    metrics = list({each.name: each for each in (*(task.own_metrics if task else ()), *own_metrics(settings))}.values())
    finds_directions = task.design_input == "echoes" if task else networks.finders and not networks.beamformers
    return ([], metrics) if finds_directions else (metrics, [])


def _write(results: dict[str, Any], lineup: Lineup, networks: Networks, curve_trials: int, out: Path) -> list[Path]:
    rates = results.pop("rate_of_each_case")
    sections = label_curve(networks, results["methods"], out)
    if sections:
        results["label_curve"] = sections["labels"].text
    for study in lineup.studies:
        sections |= study.sections(lineup, rates, curve_trials, out)
    return write_report(out, results, results["notes"], sections)


def _rankings(networks: Networks, results: dict[str, Any]) -> dict[str, Any]:
    methods, directions = results["methods"], results["directions"]
    merits = {
        "deepbf": lambda name: methods[name]["score"],
        "deepmusic": lambda name: (directions[name]["score"], -directions[name]["rmse_deg"]),
    }
    rows = {
        kind: {name: each for name, each in group.items() if name not in networks.first_seeds}
        for kind, group in zip(merits, (networks.beamformers, networks.finders), strict=True)
    }
    return {
        kind: ranking({name: each.origin.get("settings", {}) for name, each in rows[kind].items()}, merit)
        for kind, merit in merits.items()
        if len(rows[kind]) > 1
    }
