"""`thzjrc-evaluate submission=FILE`: score a result again, on the test set and on fresh cases."""

import math
import secrets
from dataclasses import replace
from pathlib import Path
from typing import Any

from thzjrc.api.board_entries import method_entry, network_entries
from thzjrc.api.leaderboard import scored_rows
from thzjrc.api.networks import load_networks
from thzjrc.api.report import Report
from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import Row, best_first
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.ranking import SAME_SCORE, difference
from thzjrc.evaluation.report import Section, write_page
from thzjrc.evaluation.tables import estimate, table_of
from thzjrc.files import write_json
from thzjrc.models import load_network
from thzjrc.settings import differences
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


def check_submission(settings: Settings, submission: dict[str, Any], task: Task, out: Path) -> Report:
    """A claim that does not hold is an error, once the report is written."""
    benchmark = task.required_benchmark()
    changed = differences(submission["definition"], task.full_definition())
    require(not changed, f"The submission is not of {benchmark.name} as published: {changed}. It cannot be checked.")
    seed = settings.values["seed"] if settings.chose("seed") else secrets.randbelow(2**31)
    require(seed != benchmark.seed, f"seed={seed} would draw the test set again, not fresh cases. Choose another seed.")
    claims = {row["name"]: row for row in submission["rows"]}
    require(claims, "The submission has no row. Evaluate a network or a method with task= first.")

    given = {name: _networks(row, settings) for name, row in claims.items() if row["checkpoints"]}
    networks = load_networks(settings.values | {"networks": given}, settings.build(Link))
    notes = [f"The fresh cases are from seed={seed}."]
    rivals = best_first([row for row in task.leaderboard() if row["kind"] == "classical"])
    rival = rivals[0]["name"] if rivals else next(iter(task.baselines()))
    entries = list(network_entries(networks, task, False, notes))
    entries += [method_entry(name, task, settings) for name in dict.fromkeys([*claims, rival]) if name not in given]
    fresh_task = task.changed(benchmark=replace(benchmark, seed=seed))
    again = {row["name"]: row for row in scored_rows(task, entries, networks, task.leaderboard(), notes)[0]}
    fresh = {row["name"]: row for row in scored_rows(fresh_task, entries, networks, [], notes)[0]}
    require({*claims, rival} <= again.keys() & fresh.keys(), notes[-1])
    rows = {name: _checked(claim, again, fresh, rival) for name, claim in claims.items()}

    notes.append(
        f"A lead is the mean difference from {again[rival]['label']} on the same cases, with its 95% interval."
    )
    title = f"A submission to {benchmark.name}"
    table = table_of(rows, COLUMNS)
    results = {"format_version": 1, "task": benchmark.name, "seed": seed, "methods": rows, "notes": notes}
    write_page(out / "report.html", title, notes, [Section("Scored again", table=table)])
    report = Report({title: table}, results, notes, out / "report.html")
    report.write_tables()
    write_json(out / "metrics.json", results)
    for row in rows.values():
        require(row["holds"], f"{row['label']} scores {row['score']:.2f}, not {row['claimed']:.2f}. See {report.page}.")
    return report


def _networks(row: Row, settings: Settings) -> list[Any]:
    """A module that was trained as an instance must be built by the checker, under the row's name."""
    files = [checkpoint["path"] for checkpoint in row["checkpoints"]]
    if built := (settings.objects.get("networks") or {}).get(row["name"]):
        built = built if isinstance(built, list) else [built]
        require(len(built) == len(files), f"{row['name']} has {len(files)} run(s). Give a module for each.")
        return [load_network(file, each.module) for file, each in zip(files, built, strict=True)]
    return [load_network(file, imports=settings.values["imports"]) for file in files]


def _checked(claim: Row, again: dict[str, Row], fresh: dict[str, Row], rival: str) -> Row:
    name = claim["name"]
    row = {key: again[name][key] for key in ("name", "label", "score", "score_ci")} | {"claimed": claim["score"]}
    row["fresh_score"], row["fresh_score_ci"] = fresh[name]["score"], fresh[name]["score_ci"]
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
