"""A submission's claims, scored again on the test set and on fresh cases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thzjrc.errors import UserError, require
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.board import Board, score
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.ranking import SAME_SCORE, difference
from thzjrc.evaluation.report import Report, Section, write_page
from thzjrc.evaluation.tables import COUNTS, Cell, estimate, table_of
from thzjrc.settings import differences, shareable

if TYPE_CHECKING:
    from thzjrc.tasks.harness import Harness

COLUMNS: dict[str, Cell] = {
    "Method": lambda row: row["label"],
    "Claimed": estimate("claimed"),
    "Scored again": estimate("score"),
    "Fresh cases": estimate("fresh_score"),
    "Lead": estimate("lead", sign="+z"),
    "Lead on fresh cases": estimate("fresh_lead", sign="+z"),
    "Verdict": lambda row: row["verdict"],
} | COUNTS


def checked_claims(submission: Mapping[str, Any], task: "Harness", seed: int) -> dict[str, Row]:
    """The submission's rows by name, once it is known that they can be scored again."""
    if not (benchmark := task.benchmark):
        raise UserError(f"task={task.name} has no benchmark, so it has no submissions. Leave out task=.")
    changed = differences(shareable(submission["definition"]), task.full_definition())
    require(
        not changed,
        f"The submission is not of {benchmark.name} as published: {changed}. Have it scored again.",
    )
    require(seed != benchmark.seed, f"seed={seed} would draw the test set again, not fresh cases. Choose another seed.")
    require(submission["rows"], "The submission has no row. Evaluate a network or a method with task= first.")
    return {row["name"]: row for row in submission["rows"]}


def best_rival(task: "Harness") -> str:
    """The name of the classical method that leads are measured from."""
    published = [row["name"] for row in task.leaderboard() if row["kind"] == "classical"]
    return [*published, *task.baselines()][0]


def rescored_report(
    task: "Harness", claims: Mapping[str, Row], entries: Sequence[Entry], seed: int, out: Path
) -> Report:
    """`seed` draws the fresh cases. A claim that does not hold is an error, once the report is written."""
    assert task.benchmark
    rival = best_rival(task)
    boards = {"": score(task, entries)}
    is_finite = bool(task.sizes or task.definition().get("config", {}).get("routes"))
    if not is_finite:
        boards["fresh_"] = score(
            task.changed(benchmark=replace(task.benchmark, seed=seed)), entries, with_published=False
        )
    for board in boards.values():
        require({*claims, rival} <= board.new_rows.keys(), " ".join(board.notes))
    rows = {name: _checked(claim, boards, rival) for name, claim in claims.items()}
    notes = [
        "The task has a finite test set, so nothing shows whether a row was tuned to it."
        if is_finite
        else f"The fresh cases are from seed={seed}.",
        f"A lead is the mean difference from {boards[''].new_rows[rival]['label']} on the same cases, "
        "with its 95% interval.",
    ]
    title = f"A submission to {task.benchmark.name}"
    table = table_of(list(rows.values()), COLUMNS)
    results = {"task": task.benchmark.name, "seed": seed, "methods": rows, "notes": notes}
    report = Report({title: table}, results, notes, out / "report.html")
    write_page(report.page, title, notes, [Section("Scored again", table=table)])
    report.write_numbers()
    for row in rows.values():
        require(row["holds"], f"{row['label']} scores {row['score']:.2f}, not {row['claimed']:.2f}. See {report.page}.")
    return report


def _checked(claim: Row, boards: Mapping[str, Board], rival: str) -> Row:
    name = claim["name"]
    again = boards[""].new_rows[name]
    row: Row = {key: again.get(key) for key in ("name", "label", "cases", "groups")}
    row["claimed"] = claim["score"]
    for prefix, board in boards.items():
        rows = board.new_rows
        row |= {prefix + key: rows[name].get(key) for key in ("score", "score_ci", "score_low", "score_high")}
        row[f"{prefix}lead"], row[f"{prefix}lead_ci"] = difference(rows[name], rows[rival], board.results[name].groups)
    row["holds"] = abs(row["score"] - row["claimed"]) <= SAME_SCORE * max(1.0, abs(row["score"]))
    # Half as wide again as the 95% interval, so that chance accuses about one honest entry in a thousand.
    chance = 1.5 * math.hypot(row["lead_ci"], row.get("fresh_lead_ci", 0)) + 1e-3
    row["is_tuned"] = row["lead"] - row.get("fresh_lead", math.inf) > chance
    differs = again.get("differs")
    faults = {"not as claimed": not row["holds"], "worse on fresh cases": row["is_tuned"], str(differs): differs}
    return row | {"verdict": "; ".join(words for words, is_so in faults.items() if is_so) or "holds"}
