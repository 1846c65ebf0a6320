"""thzjrc-train."""

import math

from thzjrc.api.train_job import train
from thzjrc.config.settings import Settings
from thzjrc.training.distributed import is_main_process
from thzjrc.training.signals import Stopped


def run(settings: Settings) -> float:
    """Returns the best value of `monitor.metric`, for a sweeper."""
    try:
        finished = train(settings)[0].run
    except Stopped as stop:
        print(f"\n{stop.reason}")
        raise
    if not is_main_process():
        return 0.0
    record = finished.record
    scores = {name: value for name, value in record["scores"].items() if value is not None}
    conditions = f", on {record['conditions']}" if record.get("conditions") else ""
    print(f"{finished.result}: {', '.join(f'{name} {value:.4g}' for name, value in scores.items())}{conditions}")
    return scores.get(finished.monitor.metric, math.nan)
