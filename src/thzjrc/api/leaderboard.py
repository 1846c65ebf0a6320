"""An evaluation that a task runs by itself: its board, with new rows among those that are published."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from thzjrc.api.array import training_errors
from thzjrc.api.board_entries import method_entry, network_entries
from thzjrc.api.loggers import tracking_of
from thzjrc.api.methods import method_names
from thzjrc.api.networks import load_networks
from thzjrc.api.report import Report
from thzjrc.config.settings import Settings, command_line
from thzjrc.errors import UserError, require
from thzjrc.evaluation.benchmark import PACKAGED, Row
from thzjrc.evaluation.board import EXPLANATION, as_table, score_against_time
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.exports import NEW
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.ranking import is_same_row, over_seeds, ranked
from thzjrc.evaluation.report import Section, write_page
from thzjrc.evaluation.scoring import Result, score_entries
from thzjrc.evaluation.submission import write_submission
from thzjrc.files import write_bytes, write_json
from thzjrc.models.recipes import own_random_state
from thzjrc.models.weights import in_eval_mode
from thzjrc.settings import fingerprint
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.contract import Task

FREE = {"benchmark", "checkpoints", "deepbf", "deepmusic", "networks", "imports", "methods", "controls", "errors"}
FREE |= {"out", "overwrite", "logger", "curve_trials", "publish"}


def evaluate_on_task(settings: Settings, task: Task, out: Path) -> Report:
    task = _with_keys(task, settings)
    name = task.benchmark.name if task.benchmark else task.name
    changed = task.changes_from_board()
    _check_publishing(settings, task, changed)
    published = task.leaderboard() if task.benchmark and not changed else []
    taken = {*method_names(settings), *task.ceilings(), *task.baselines()}
    networks = load_networks(settings.values | dict(settings.objects), settings.build(Link), taken)
    notes = networks.notes
    methods = list(settings.values["methods"]) if settings.chose("methods") else []
    if not (published or methods or settings.chose("methods")):
        methods = [*task.ceilings(), *((task.benchmark and task.benchmark.classical) or task.baselines())]
    entries = [*network_entries(networks, task, settings.values["controls"], notes)]
    entries += [method_entry(each, task, settings) for each in dict.fromkeys(methods)]
    rows, sections = scored_rows(task, entries, networks, published, notes)
    if changed:
        rows = [row | {"differs": changed} for row in rows]
        notes.append(
            f"This is not {name} as published: {changed}. Its published rows are left out, and none is ranked."
        )
    rows, published = _beside(rows, published)
    if settings.values["publish"]:
        kept = [row for row in published if row["name"] not in {each["name"] for each in rows}]
        task.required_benchmark().publish(task.full_definition(), [*kept, *rows])
    board = ranked([*published, *(row | {"is_new": True} for row in rows)])
    report = _report(task, board, notes, sections, out)
    if task.benchmark:
        write_submission(out, name, task.full_definition(), command_line(settings, "evaluate"), entries, board)
    _write(report, settings, task, networks)
    return report


def scored_rows(
    task: Task, entries: Sequence[Entry], networks: Networks, published: Sequence[Row], notes: list[str]
) -> tuple[list[Row], list[Section]]:
    """A row for each name among the entries, and the task's own sections. A row that fails becomes a note."""
    with own_random_state(0), in_eval_mode([*networks.all]):
        results = score_entries(task, entries, task.batches("test"), task.seconds_per_case)
        _refuse_above_bound(results, published)
        failures = {
            each.entry.name: f"{each.entry.label} has no row. {each.failure}" for each in results if each.failure
        }
        results = [each for each in results if each.entry.name not in failures]
        if failures and all(each.entry.facts["kind"] == "untrained" for each in results):
            raise UserError(next(iter(failures.values())))
        sections = list(task.sections({each.entry.name: each for each in results}))
    notes.extend(failures.values())
    names = dict.fromkeys(each.entry.name for each in results)
    return [over_seeds([each.row() for each in results if each.entry.name == name]) for name in names], sections


def _with_keys(task: Task, settings: Settings) -> Task:
    """A named task takes none of an evaluation's keys for the scenario, but for `errors`."""
    for key in sorted(key for key in settings.typed if settings.values.get(key, key) is not None):
        is_free = key.partition(".")[0] in FREE or (not task.benchmark and key in ("trials", "seed"))
        require(is_free, f"This task fixes its own settings for scoring. Leave out {key}, or leave out task=.")
    if errors := training_errors(settings, task.system):
        require(
            isinstance(task, BuiltInTask), f"task={task.name} does not simulate an array's errors. Leave out errors=."
        )
        task = task.changed(errors=errors)
    if task.benchmark:
        return task
    task = task.changed(data=replace(task.data, validation_samples=settings.values["trials"]))
    return task.with_seed(settings.values["seed"]) if settings.chose("seed") else task


def _check_publishing(settings: Settings, task: Task, changed: str) -> None:
    if settings.values["publish"]:
        benchmark = task.required_benchmark()
        require(
            benchmark.file.parent != PACKAGED, f"The board of {benchmark.name} ships with thzjrc. Leave out publish."
        )
        require(not changed, f"{benchmark.file} is the board of another task: {changed}. Give this one a new name.")


def _refuse_above_bound(results: Sequence[Result], published: Sequence[Row]) -> None:
    bounds = [row["score"] for row in published if row["name"] == "bound"]
    bounds += [each.values["score"].mean() for each in results if each.entry.name == "bound" and not each.failure]
    for result in (each for each in results if bounds and not each.failure and each.entry.facts["kind"] != "bound"):
        if (score := result.values["score"].mean()) > bounds[0] + 1e-3:
            result.failure = (
                f"It scores {score:.2f}, above the bound of {bounds[0]:.2f}, so it must know more than it may."
            )


def _beside(rows: Sequence[Row], published: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """A rival that is run again takes its published row's place only if it scores the same. Otherwise both stand."""
    rivals = {row["name"]: row for row in published if row["kind"] in ("classical", "bound")}
    marked, repeated = [], set()
    for row in rows:
        if row["name"] in rivals and row["kind"] not in ("network", "untrained"):
            if is_same_row(row, rivals[row["name"]]):
                repeated.add(row["name"])
                row = row | {"kind": rivals[row["name"]]["kind"]}
            else:
                row = row | {"differs": f"the published {row['name']} scores {rivals[row['name']]['score']:.2f}"}
        marked.append(row)
    return marked, [row for row in published if not (row["name"] in repeated and row is rivals[row["name"]])]


def _report(task: Task, board: Sequence[Row], notes: Sequence[str], sections: Sequence[Section], out: Path) -> Report:
    benchmark = task.benchmark
    rows = {row["name"]: row for row in board if row.get("is_new")}
    shown = [row | {"label": NEW + row["label"]} if row.get("is_new") else row for row in board]
    facts = [f"{benchmark.about} {benchmark.scoring} There are {benchmark.cases} cases.".strip()] if benchmark else []
    if 0 < len(rows) < len(board):
        facts.append(f"Rows with {NEW}were scored now. The others' times are from another machine.")
    facts += notes
    title = f"Leaderboard of {benchmark.name if benchmark else task.name}"
    table = as_table(shown, [metric.name for metric in task.own_metrics])
    results: dict[str, Any] = {"task": benchmark.name if benchmark else task.name, "notes": facts}
    results |= {"trials": len(board[0]["scores"]) if board else 0, "fingerprint": fingerprint(task.full_definition())}
    results |= {"leaderboard": shown, "methods": rows, "directions": rows if task.name == "directions" else {}}
    plot = score_against_time(board)
    write_bytes(out / "score_against_time.png", plot.png or b"")
    write_page(out / "report.html", title, facts, [Section("Best first", EXPLANATION, table), plot, *sections])
    return Report({title: table} if table else {}, results, facts, out / "report.html")


def _write(report: Report, settings: Settings, task: Task, networks: Networks) -> None:
    """``metrics.json`` comes last, and marks the report as whole."""
    out = report.page.parent
    report.write_tables()
    write_json(out / "metrics.json", {"format_version": 1} | report.metrics)
    with tracking_of(settings).dashboards("evaluate", out, settings.values | task.definition()) as boards:
        for checkpoint in filter(None, (network.file for network in networks.all)):
            boards.network(checkpoint, is_input=True)
        rows = report.metrics["methods"].values()
        boards.log(
            {f"methods/{row['name']}/{key}": x for row in rows for key, x in row.items() if isinstance(x, float)}
        )
