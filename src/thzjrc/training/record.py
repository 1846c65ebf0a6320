"""`run.json`: a run's settings, status and scores."""

import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from thzjrc.errors import UserError
from thzjrc.schema import flatten


def read_run_record(folder: Path) -> dict[str, Any]:
    """Empty where there is no run."""
    file = folder / "run.json"
    if not file.is_file():
        return {}
    with suppress(ValueError, TypeError, KeyError):
        record = json.loads(file.read_bytes())
        if record["status"] and record["model"] and "dataset_hash" in record["settings"]:
            return record
    raise UserError(f"{file} is not the record of a thzjrc run, or is damaged. Choose another out=.")


def upgrade_run_record(record: Mapping[str, Any]) -> dict[str, Any]:
    """The settings in the `run.json` of any release, under today's dotted keys."""
    stored = {"data.pilot_snr_db": None, "loss": None} | flatten(record["settings"])
    if "loss._target_" in stored:
        del stored["loss"]
    was_cost = stored.pop("model.learns_from", None) == "cost"
    if stored.get("loss", "") in (None, "own"):
        is_scored = "_benchmark.name" in stored and stored.get("task") == "channel"
        stored["loss"] = (
            "cost" if was_cost else ("labels" if stored["dataset_hash"] else "score") if is_scored else None
        )
    return stored | ({"loss": "score"} if stored.get("loss") == "rate" else {})
