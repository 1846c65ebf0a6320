"""``submission.json``: what another person needs to score a result again."""

import hashlib
import json
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

from thzjrc.errors import UserError, require
from thzjrc.evaluation.board import Board
from thzjrc.files import write_bytes, write_json
from thzjrc.models import Network, save_network
from thzjrc.settings import fingerprint

FORMAT = "thzjrc-submission"
FORMAT_VERSION = 1
CLAIMS = ("name", "label", "kind", "score", "score_ci", "score_std", "seeds", "lead", "lead_ci", "listens", "differs")
# The task of this process's last submission, by its fingerprint: the file keeps no path of the task's data.
SUBMITTED: dict[str, Any] = {}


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
    definition = task.full_definition()
    SUBMITTED.clear()
    SUBMITTED[fingerprint(definition)] = task
    versions = {name: version(name) for name in ("thzjrc", "torch", "numpy", "numba")}
    content: dict[str, Any] = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "task": task.benchmark and task.benchmark.name,
    }
    content |= {"task_key": task.keys.get("task"), "fingerprint": fingerprint(definition), "definition": definition}
    content["task_class"] = type(getattr(task, "task", task)).__qualname__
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
