"""A submission's claims, scored again on the test set and on fresh cases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thzjrc.errors import require
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.leaderboard import scored_rows
from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.ranking import SAME_SCORE, difference
from thzjrc.evaluation.report import Report, Section, write_page
from thzjrc.evaluation.tables import estimate, table_of
from thzjrc.settings import differences, shareable

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task

COLUMNS = {
    "Method": lambda row: row["label"],
    "Claimed": estimate("claimed"),
    "Scored again": estimate("score"),
    "Fresh cases": estimate("fresh_score"),
    "Lead": estimate("lead", sign="+z"),
    "Lead on fresh cases": estimate("fresh_lead", sign="+z"),
    "Verdict": lambda row: row["verdict"],
}


def checked_claims(submission: Mapping[str, Any], task: "Task", seed: int) -> dict[str, Row]:
    """The submission's rows by name, once it is known that they can be scored again."""
    benchmark = task.required_benchmark()
    changed = differences(shareable(submission["definition"]), task.full_definition())
    require(not changed, f"The submission is not of {benchmark.name} as published: {changed}. It cannot be checked.")
    require(seed != benchmark.seed, f"seed={seed} would draw the test set again, not fresh cases. Choose another seed.")
    require(submission["rows"], "The submission has no row. Evaluate a network or a method with task= first.")
    return {row["name"]: row for row in submission["rows"]}


def best_rival(task: "Task") -> str:
    """The name of the classical method that leads are measured from."""
    published = [row["name"] for row in task.leaderboard() if row["kind"] == "classical"]
    return [*published, *task.baselines()][0]


def rescored_report(
    task: "Task", claims: Mapping[str, Row], entries: Sequence[Entry], networks: Networks, seed: int, out: Path
) -> Report:
    """`seed` draws the fresh cases. A claim that does not hold is an error, once the report is written."""
    rival = best_rival(task)
    notes = networks.notes
    notes.append(f"The fresh cases are from seed={seed}.")
    fresh_task = task.changed(benchmark=replace(task.required_benchmark(), seed=seed))
    again = {row["name"]: row for row in scored_rows(task, entries, networks, task.leaderboard())[0]}
    fresh = {row["name"]: row for row in scored_rows(fresh_task, entries, networks, [])[0]}
    require({*claims, rival} <= again.keys() & fresh.keys(), notes[-1])
    rows = {name: _checked(claim, again, fresh, rival) for name, claim in claims.items()}
    notes.append(
        f"A lead is the mean difference from {again[rival]['label']} on the same cases, with its 95% interval."
    )
    title = f"A submission to {task.board_name}"
    table = table_of(rows, COLUMNS)
    results = {"format_version": 1, "task": task.board_name, "seed": seed, "methods": rows, "notes": notes}
    report = Report({title: table}, results, notes, out / "report.html")
    write_page(report.page, title, notes, [Section("Scored again", table=table)])
    report.write_numbers()
    for row in rows.values():
        require(row["holds"], f"{row['label']} scores {row['score']:.2f}, not {row['claimed']:.2f}. See {report.page}.")
    return report


def _checked(claim: Row, again: dict[str, Row], fresh: dict[str, Row], rival: str) -> Row:
    name = claim["name"]
    row = {key: again[name][key] for key in ("name", "label", "score", "score_ci")} | {"claimed": claim["score"]}
    row["fresh_score"] = fresh[name]["score"]
    row["fresh_score_ci"] = fresh[name]["score_ci"]
    row["lead"], row["lead_ci"] = difference(again[name], again[rival])
    row["fresh_lead"], row["fresh_lead_ci"] = difference(fresh[name], fresh[rival])
    row["holds"] = abs(row["score"] - row["claimed"]) <= SAME_SCORE * max(1.0, abs(row["score"]))
    # Half as wide again as the 95% interval, so that chance accuses about one honest entry in a thousand.
    row["is_tuned"] = row["lead"] - row["fresh_lead"] > 1.5 * math.hypot(row["lead_ci"], row["fresh_lead_ci"]) + 1e-3
    faults = {
        "not as claimed": not row["holds"],
        "worse on fresh cases": row["is_tuned"],
        str(again[name].get("differs")): again[name].get("differs"),
    }
    return row | {"verdict": "; ".join(words for words, is_so in faults.items() if is_so) or "holds"}
