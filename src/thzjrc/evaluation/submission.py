"""``submission.json``, which another person scores again on the test set and on fresh cases."""

import hashlib
import json
import math
import platform
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thzjrc.errors import UserError, require
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.board import Board, score
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.ranking import SAME_SCORE, difference
from thzjrc.evaluation.report import Report, Section, write_page
from thzjrc.evaluation.scoring import scorer_of
from thzjrc.evaluation.tables import COUNTS, Cell, estimate, table_of
from thzjrc.files import write_bytes, write_json
from thzjrc.models import Network, save_network
from thzjrc.schema import differences, fingerprint, shareable
from thzjrc.training.setup import changed

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task

FORMAT = "thzjrc-submission"
FORMAT_VERSION = 1
CLAIMS = ("name", "label", "kind", "score", "score_ci", "score_std", "seeds", "lead", "lead_ci", "listens", "differs")
# The task of this process's last submission, by its fingerprint: the file keeps no path of the task's data.
SUBMITTED: dict[str, Any] = {}
COLUMNS: dict[str, Cell] = {
    "Method": lambda row: row["label"],
    "Claimed": estimate("claimed"),
    "Scored again": estimate("score"),
    "Fresh cases": estimate("fresh_score"),
    "Lead": estimate("lead", sign="+z"),
    "Lead on fresh cases": estimate("fresh_lead", sign="+z"),
    "Verdict": lambda row: row["verdict"],
} | COUNTS


def write_submission(folder: Path, board: Board, command: str) -> None:
    """The networks are saved beside it as they were scored, so that the folder can be sent whole."""
    rows = []
    for name, row in board.new_rows.items():
        if row["kind"] not in ("untrained", "bound"):
            runs = [run.entry.method for run in board.results[name].runs if isinstance(run.entry.method, Network)]
            rows.append(
                {key: row[key] for key in CLAIMS if key in row} | {"checkpoints": [_saved(run, folder) for run in runs]}
            )
    task = board.task
    definition = board.scorer.full_definition()
    SUBMITTED.clear()
    SUBMITTED[fingerprint(definition)] = task
    versions = {name: version(name) for name in ("thzjrc", "torch", "numpy", "numba")}
    content: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "task": task.benchmark and task.benchmark.name,
    }
    content |= {
        "task_key": task._run_settings.keys.get("task"),
        "fingerprint": fingerprint(definition),
        "definition": definition,
    }
    content["task_class"] = type(task).__qualname__
    content |= {"versions": versions | {"python": platform.python_version()}}
    write_json(folder / "submission.json", content | {"command": command, "rows": rows})


def _saved(network: Network, folder: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        save_network(network, Path(scratch, "network"))
        content = Path(scratch, "network").read_bytes()
    digest = hashlib.sha256(content).hexdigest()
    name = f"networks/{digest[:16]}.pt"  # not .ckpt, or a search for runs would find it
    write_bytes(folder / name, content)
    return {
        "file": name,
        "sha256": digest,
        "seed": network.origin.get("seed"),
        "command": network.origin.get("command"),
    }


def read_submission(path: Path) -> dict[str, Any]:
    """With each checkpoint as its `path`, once it has the hash that is claimed."""
    path = path / "submission.json" if path.is_dir() else path
    require(path.is_file(), f"There is no submission at {path}. An evaluation with task= writes one.")
    try:
        content = json.loads(path.read_bytes())
        require(content["format"] == FORMAT, f"{path} is not a submission. Give a report's submission.json.")
        require(content["format_version"] == FORMAT_VERSION, f"{path} needs a newer thzjrc. Upgrade it.")
        require(
            isinstance(content["task"], str) and isinstance(content["definition"], dict),
            f"{path} names no task. Ask for it again.",
        )
        for row in content["rows"]:
            row["name"] = str(row["name"])
            row["score"] = float(row["score"])
            for checkpoint in row["checkpoints"]:
                checkpoint["path"] = file = path.parent / "networks" / Path(checkpoint["file"]).name
                require(file.is_file(), f"{file} is missing. Ask for the submission's whole folder.")
                is_same = hashlib.sha256(file.read_bytes()).hexdigest() == checkpoint["sha256"]
                require(
                    is_same, f"{file} is not the checkpoint that was submitted: its hash differs. Ask for it again."
                )
    except UserError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise UserError(f"{path} is not a submission, or is damaged. Ask for it again.") from error
    return content


def checked_claims(submission: Mapping[str, Any], task: "Task", seed: int) -> dict[str, Row]:
    """The submission's rows by name, once it is known that they can be scored again."""
    if not (benchmark := task.benchmark):
        raise UserError(f"task={task.name} has no benchmark, so it has no submissions. Leave out task=.")
    changes = differences(shareable(submission["definition"]), scorer_of(task).full_definition())
    require(
        not changes,
        f"The submission is not of {benchmark.name} as published: {changes}. Have it scored again.",
    )
    require(seed != benchmark.seed, f"seed={seed} would draw the test set again, not fresh cases. Choose another seed.")
    require(submission["rows"], "The submission has no row. Evaluate a network or a method with task= first.")
    return {row["name"]: row for row in submission["rows"]}


def best_rival(task: "Task") -> str:
    """The name of the classical method that leads are measured from."""
    published = [row["name"] for row in task.leaderboard() if row["kind"] == "classical"]
    return [*published, *task.baselines()][0]


def rescored_report(task: "Task", claims: Mapping[str, Row], entries: Sequence[Entry], seed: int, out: Path) -> Report:
    """`seed` draws the fresh cases. A claim that does not hold is an error, once the report is written."""
    assert task.benchmark
    rival = best_rival(task)
    boards = {"": score(scorer_of(task), entries)}
    is_finite = bool(task.sizes or scorer_of(task).definition().get("config", {}).get("routes"))
    if not is_finite:
        fresh = changed(task, benchmark=replace(task.benchmark, seed=seed))
        boards["fresh_"] = score(scorer_of(fresh), entries, with_published=False)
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
