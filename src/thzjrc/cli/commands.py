"""What each command prints. `JOBS` names the function that does its work, which is imported only when it is run."""

import math
from typing import Any

from thzjrc.config.settings import Settings
from thzjrc.errors import require

JOBS = {
    "calibrate": "thzjrc.api.calibrate:calibrate_with",
    "design": "thzjrc.api.design:design_with",
    "evaluate": "thzjrc.api.evaluate_job:evaluate",
    "generate": "thzjrc.api.generate:generate_with",
    "inspect": "thzjrc.api.inspect:inspect_with",
    "train": "thzjrc.api.train_job:train",
}


def print_result(command: str, result: Any, settings: Settings) -> float | None:
    """A training run returns its best value of `monitor.metric`, for a sweeper."""
    if command == "train":
        return _print_run(result[0].run)
    if command == "generate":
        store, waiting = result
        state = (
            f"{waiting} of {len(store.config.shards('samples'))} shards wait for other tasks" if waiting else "complete"
        )
        print(f"{store.path}: {store.config.rows('samples'):,} samples, {state}.")
    elif command == "evaluate":
        print(f"\n{result}\nwrote {result.page}")
    else:
        print(result)
    if command == "design" and settings.values["out"]:
        print(f"wrote {settings.values['out']}")
    if command == "inspect" and settings.values["verify"]:
        require(result.is_complete, result.about_faults())
    return None


def _print_run(run: Any) -> float:
    from thzjrc.training.distributed import is_main_process  # it imports Lightning

    if not is_main_process():
        return 0.0
    record = run.record
    scores = {name: value for name, value in record["scores"].items() if value is not None}
    conditions = f", on {record['conditions']}" if record.get("conditions") else ""
    print(f"{run.result}: {', '.join(f'{name} {value:.4g}' for name, value in scores.items())}{conditions}")
    return scores.get(run.monitor.metric, math.nan)
