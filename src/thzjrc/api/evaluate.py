"""Compare designs on channels that no network saw, or draw the figures."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from thzjrc.api.built_in_task import with_evaluation_keys
from thzjrc.api.cases import facts_about, open_cases, seen_dataset
from thzjrc.api.figures import write_figures
from thzjrc.api.leaderboard import check_submission, evaluate_on_task
from thzjrc.api.lineup import chosen_methods, line_up
from thzjrc.api.loggers import tracking_of
from thzjrc.api.methods import method_names
from thzjrc.api.metrics import metric_entries, own_metrics
from thzjrc.api.networks import CHECKPOINT_KEYS, as_network, for_its_shifters, load_networks
from thzjrc.api.task import make_task
from thzjrc.config.settings import Settings
from thzjrc.data_gen import open_dataset
from thzjrc.errors import require
from thzjrc.evaluation import Conditions
from thzjrc.evaluation.dashboard import log_report
from thzjrc.evaluation.figures import FIGURE_FILES
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.report import REPORT_FILES, Report
from thzjrc.evaluation.submission import read_submission
from thzjrc.folders import claimed
from thzjrc.models.recipes import own_random_state
from thzjrc.models.weights import in_eval_mode
from thzjrc.settings import to_plain
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.contract import Task
from thzjrc.tasks.joint.report import compared, comparison_report
from thzjrc.tasks.registry import TASKS
from thzjrc.training.metrics import Metric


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
    options = settings.build(Options)
    task = settings.objects.get("task")
    submission = read_submission(Path(settings.values["submission"])) if settings.values["submission"] else None
    if name := settings.values["benchmark"] or (submission and not task and submission["task"]):
        task = _task_named(name, settings.values["dataset"], next(iter(settings.folders), None))
    out = settings.folder("outputs")
    with claimed(out, *(("figures", FIGURE_FILES) if options.figures else ("evaluate", REPORT_FILES))):
        _check_free(out, options)
        return _evaluate(settings, options, task, submission, out)


def _evaluate(settings: Settings, options: Options, task: Any, submission: Any, out: Path) -> Report:
    if submission and task:
        return check_submission(settings, submission, task, out)
    if task and (task.benchmark or type(task) not in TASKS.values()):
        return evaluate_on_task(settings, task, out)
    return _compare(with_evaluation_keys(settings, task) if task else settings, task, options, out)


def _compare(settings: Settings, task: BuiltInTask | None, options: Options, out: Path) -> Report:
    """Networks of any built-in tasks and model-based methods, in one table or in the figures."""
    link = settings.build(Link)
    conditions = settings.build(Conditions)
    tracking = tracking_of(settings)
    networks = _built_in_networks(settings, link)
    require(not settings.values["publish"], "publish=true needs a named task. Give task=.")
    with own_random_state(), in_eval_mode(networks.all):
        cases = open_cases(settings, link, networks)
        facts = facts_about(settings, cases, conditions)
        methods = chosen_methods(settings, networks, cases.scenario.system)
        is_rounded = bool(options.weight_bits)
        lineup = line_up(settings, cases.scenario, networks, link, methods, options.controls, is_rounded, cases)
        if options.figures:
            report = write_figures(settings, lineup, out, facts)
        else:
            results = compared(lineup, *_own_metrics(settings, task, networks), seen_dataset(options.seen, cases))
            report = comparison_report(lineup, results, facts, options.curve_trials, out)
    ran = settings.values | to_plain(cases.scenario) | {"trials": report.metrics.get("trials", cases.trials)}
    ran["methods"] = list(report.metrics.get("methods", ran["methods"]))
    with tracking.dashboards("evaluate", out, ran) as boards:
        if boards and settings.values["dataset"]:
            boards.dataset(open_dataset(settings.values["dataset"]), is_input=True)
        log_report(boards, report, networks)
    return report


def _built_in_networks(settings: Settings, link: Link) -> Networks:
    networks = load_networks(settings.values | dict(settings.objects), link, method_names(settings))
    for name, network in networks.by_name.items():
        require(network.task_name in TASKS, f"{name} is for the task {network.task_name}. Give that task as task=.")
        networks.by_name[name] = for_its_shifters(network, settings)
    return networks


def _task_named(name: str, dataset: Any, config_dir: Any) -> Task:
    keys = {"data": {"path": dataset}} if dataset else {}
    return make_task(name, keys | ({"config_dir": config_dir} if config_dir else {}), needs_store=False)


def _as_networks(given: Any, task: Task | None) -> Any:
    if isinstance(given, Mapping):
        return {str(name): _as_networks(each, task) for name, each in given.items()}
    return [as_network(each, task) for each in given] if isinstance(given, list | tuple) else as_network(given, task)


def _check_free(out: Path, options: Options) -> None:
    adds_trials = options.figures and (out / "figures.json").exists()
    is_taken = (out / "metrics.json").exists() or ((out / "report.html").exists() and not adds_trials)
    require(
        options.overwrite or not is_taken, f"{out} already holds a report. Choose another out=, or add overwrite=true."
    )


def _own_metrics(settings: Settings, task: BuiltInTask | None, networks: Networks) -> tuple[list[Metric], list[Metric]]:
    """Those for designs, and those for directions. They are for directions if the task or every network is."""
    metrics = list({each.name: each for each in (*(task.own_metrics if task else ()), *own_metrics(settings))}.values())
    finds_directions = task.design_input == "echoes" if task else networks.only_find_directions
    return ([], metrics) if finds_directions else (metrics, [])
