"""The one evaluator: every entry on the same cases of a task, as a ranked table, and tables as a report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from thzjrc.errors import UserError, require
from thzjrc.evaluation.benchmark import PACKAGED, Row
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.plots import MOST_CURVES, STYLE, as_png, look, plain_log_ticks
from thzjrc.evaluation.ranking import is_same_row, over_seeds, ranked
from thzjrc.evaluation.report import Report, Section, write_page
from thzjrc.evaluation.scoring import Oracle, Result, Scorer, score_entries, scorer_of
from thzjrc.evaluation.tables import EXPLANATION, NEW, as_table
from thzjrc.files import write_bytes, write_csv
from thzjrc.folders import own
from thzjrc.schema import fingerprint
from thzjrc.statistics import whole_of
from thzjrc.training.metrics import all_metrics

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task

GIVEN = ("network", "method", "function")  # the kinds of row that the user brought
TITLES = {"channel": "Beamformers", "pilots": "Beamformers", "directions": "Direction finding"}
OF_ONE_REPORT = ("rank", "lead", "lead_ci", "verdict", "is_new", "settings", "validation_score", "cases", "groups")


@dataclass(frozen=True)
class Board:
    """One task's table: the `rows` that were scored now among the published ones, and the `results` behind them."""

    scorer: Scorer
    rows: list[Row]
    results: dict[str, Result]
    notes: list[str]

    @property
    def task(self) -> "Task":
        return self.scorer.task

    @property
    def title(self) -> str:
        task = self.task
        return f"Leaderboard of {task.benchmark.name}" if task.benchmark else TITLES.get(task.name, task.name)

    @property
    def new_rows(self) -> dict[str, Row]:
        return {row["name"]: row for row in self.rows if row.get("is_new")}

    def publish(self) -> None:
        """Write the rows into the task's board, in the place of any with the same names."""
        assert self.task.benchmark
        rows = [row for row in self.rows if row.get("is_new") or row["name"] not in self.new_rows]
        kept = [{key: value for key, value in row.items() if key not in OF_ONE_REPORT} for row in rows]
        self.task.benchmark.publish(self.scorer.full_definition(), kept)


def score(scorer: Scorer, entries: Sequence[Entry], with_published: bool = True) -> Board:
    """A row for each name among the entries. One that fails becomes a note, unless the user's own all do."""
    published = published_rows(scorer) if with_published else []
    require(entries or published, "Nothing to compare. Give methods= or checkpoints=.")
    kinds = {each.name: each.details["kind"] for each in entries}
    for each in entries:  # those of one name are taken for one model's seeds
        require(kinds[each.name] == each.details["kind"], f"Two rows are named {each.name}. Give yours another name.")
    scored = score_entries(scorer, entries, scorer.batches(), timed=True) if entries else []
    _refuse_above_bound(scored, published)
    results, notes = _by_name(scored)
    wholes = {
        metric.name: metric.whole
        or whole_of([x for each in results.values() for x in each.values.get(metric.name, ())])
        for metric in all_metrics(scorer.task)
    }
    rows = [
        over_seeds([run.row(wholes) | scorer.summary(run, results) for run in each.runs]) for each in results.values()
    ]
    if with_published and (changed := scorer.changes_from_board()):
        rows = [row | {"differs": changed} for row in rows]
        notes.append(
            f"This is not the task as published: {changed}. Its published rows are left out, and none is ranked."
        )
    rows, published = _with_repeats_marked(rows, published)
    groups = scored[0].groups if scored else score_entries(scorer, [_NOBODY], scorer.batches())[0].groups
    board = ranked([*published, *(row | {"is_new": True} for row in rows)], groups, wholes["score"] if rows else None)
    return Board(scorer, board, results, notes)


def write_report(boards: Sequence[Board], facts: Sequence[str], out: Path) -> Report:
    """The page and its pictures. The first board is the one that is exported."""
    main = boards[0]
    notes = [*facts, *(note for board in boards for note in board.notes)]
    is_mixed = 0 < len(main.new_rows) < len(main.rows)
    if is_mixed:
        notes.append(f"Rows with {NEW}were scored now. The others' times are from another machine.")
    shown = [
        [row | {"label": NEW * is_mixed + row["label"]} if row.get("is_new") else row for row in board.rows]
        for board in boards
    ]
    tables = {board.title: as_table(rows, board.scorer.columns) for board, rows in zip(boards, shown, strict=True)}
    sections = [Section(title, EXPLANATION * (title == main.title), table) for title, table in tables.items()]
    sections.append(score_against_time(shown[0]))
    sections += [section for board in boards for section in board.scorer.sections(board.results)]

    metrics: dict[str, Any] = {"task": main.task.benchmark.name if main.task.benchmark else main.task.name}
    metrics |= {"trials": main.rows[0]["cases"], "definition": main.scorer.full_definition()}
    if main.task.benchmark:  # the cases of any other task depend on more than its definition
        metrics["fingerprint"] = fingerprint(metrics["definition"])
    metrics |= {"notes": notes, "tables": tables, "leaderboard": shown[0], "methods": main.new_rows, "directions": {}}
    for board in boards:
        metrics["directions" if board.task.name == "directions" else "methods"] = board.new_rows
    pictures = []
    for section in sections:
        metrics |= section.numbers
        if section.name and section.png:
            own(out, "evaluate", [f"{section.name}.png", f"{section.name}.csv"][: 1 + bool(section.rows)])
            write_bytes(picture := out / f"{section.name}.png", section.png)
            pictures.append(picture)
            if section.rows:
                write_csv(picture.with_suffix(".csv"), section.rows)
    write_page(out / "report.html", main.title, notes, sections)
    return Report(tables, metrics, notes, out / "report.html", pictures)


def published_rows(scorer: Scorer) -> list[Row]:
    """Those that new rows can be compared with: none, if the task is not as it was published."""
    return scorer.task.leaderboard() if scorer.task.benchmark and not scorer.changes_from_board() else []


def check_publishable(task: "Task | None") -> None:
    if not (task and (benchmark := task.benchmark)):
        raise UserError("publish=true needs a named task. Give task=.")
    require(benchmark.file.parent != PACKAGED, f"The board of {benchmark.name} ships with thzjrc. Leave out publish.")
    changed = scorer_of(task).changes_from_board()
    require(not changed, f"{benchmark.file} is the board of another task: {changed}. Give this one a new name.")


_NOBODY = Entry("", "", Oracle("", lambda cases: {"score": torch.zeros(len(cases))}))  # it learns the cases' groups


def _by_name(scored: Sequence[Result]) -> tuple[dict[str, Result], list[str]]:
    """The first run of each row that did not fail, and why the others did."""
    failures = {each.entry.name: f"{each.entry.label} has no row. {each.failure}" for each in scored if each.failure}
    needed = [each for each in scored if each.entry.details["kind"] in GIVEN] or scored
    if needed and all(each.entry.name in failures for each in needed):
        raise UserError(failures[needed[0].entry.name])
    results: dict[str, Result] = {}
    for each in (each for each in scored if each.entry.name not in failures):
        results.setdefault(each.entry.name, replace(each, runs=[])).runs.append(each)
    return results, list(failures.values())


def _refuse_above_bound(results: Sequence[Result], published: Sequence[Row]) -> None:
    means = [(each, each.values["score"].mean(dtype=float)) for each in results if not each.failure]
    bounds = [row["score"] for row in published if row["name"] == row["kind"] == "bound"]
    bounds += [mean for each, mean in means if each.entry.name == each.entry.details["kind"] == "bound"]
    if not bounds:
        return
    for each, mean in means:
        if each.entry.details["kind"] != "bound" and mean > bounds[0] + 1e-3:
            each.failure = (
                f"It scores {mean:.2f}, above the bound of {bounds[0]:.2f}, so it must know more than it may."
            )


def _with_repeats_marked(rows: Sequence[Row], published: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """A rival that is run again takes its published row's place only if it scores the same. Otherwise both stand."""
    rivals = {row["name"]: row for row in published if row["kind"] in ("classical", "bound")}
    marked = []
    repeated = set()
    for row in rows:
        if row["name"] in rivals and row["kind"] not in ("network", "untrained"):
            if is_same_row(row, rivals[row["name"]]):
                repeated.add(row["name"])
                row = row | {"kind": rivals[row["name"]]["kind"]}
            else:
                row = row | {"differs": f"the published {row['name']} scores {rivals[row['name']]['score']:.2f}"}
        marked.append(row)
    return marked, [row for row in published if not (row["name"] in repeated and row is rivals[row["name"]])]


def score_against_time(rows: Sequence[Row]) -> Section:
    """Rows far under the others, as untrained ones can be, would flatten the picture and are left out."""
    timed = [row for row in rows if row.get("time_ms")]
    trained = [row["score"] for row in timed if row["kind"] != "untrained"]
    given = [row["score"] for row in timed if row["kind"] in GIVEN]
    low = min([np.median(trained), *given]) if trained else -np.inf
    shown = [row for row in timed if not trained or row["score"] >= low - 2 * (max(trained) - low)]
    times = [row["time_ms"] for row in shown] or [1.0]
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 4))
        axes = figure.add_subplot(xlabel="time for one case, on one core (ms)", ylabel="score", xscale="log")
        axes.set_xlim(min(times) / 2, max(times) * 2)  # left to itself, one row would give the axis no width
        for number, row in enumerate(shown[:MOST_CURVES]):
            axes.errorbar(
                row["time_ms"], row["score"], np.nan_to_num(row["score_ci"]), label=row["label"], **look(number)
            )
        for row, dashes in zip((row for row in rows if row["kind"] == "bound"), ("-", "--", ":"), strict=False):
            axes.axhline(row["score"], color="grey", linestyle=dashes, linewidth=1, label=row["label"])
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        plain_log_ticks(axes.xaxis)
        figure.legend(loc="outside right upper")
        return Section(
            "Score against time",
            "Rows far under the others are left out.",
            png=as_png(figure),
            name="score_against_time",
        )
