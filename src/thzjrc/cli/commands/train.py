"""thzjrc-train."""

import math

from thzjrc.api.train import train_with
from thzjrc.compat.moved import forwarder
from thzjrc.config.settings import Settings
from thzjrc.training.signals import Stopped

__getattr__ = forwarder(__name__)


def run(request: Settings) -> float:
    """Returns the best value of `monitor.metric`, for a sweeper."""
    try:
        finished = train_with(request)
    except Stopped as stop:
        print(f"\n{stop.reason}")
        raise
    if finished is None:
        return 0.0
    scores = {name: value for name, value in finished.record["scores"].items() if value is not None}
    print(f"{finished.result}: {', '.join(f'{name} {value:.4g}' for name, value in scores.items())}")
    return scores.get(finished.monitor.metric, math.nan)
