"""The validation score that a run watches."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from thzjrc.errors import require
from thzjrc.training.metrics import BEAM_METRICS, DIRECTION_METRICS, Metric


@dataclass(frozen=True)
class Monitor:
    """It picks the best network, stops a run early, and is returned to a sweeper. By default `mode` is its own."""

    metric: str = "val/loss"
    mode: Literal["min", "max"] | None = None
    patience: int | None = None
    keep: Literal["best", "last"] = "best"

    def __post_init__(self) -> None:
        require(self.patience is None or self.patience >= 1, f"monitor.patience={self.patience} must be 1 or more.")
        object.__setattr__(self, "mode", self.mode or own_mode(self.metric))


def own_mode(name: str, metrics: Sequence[Metric] = (*BEAM_METRICS, *DIRECTION_METRICS)) -> str:
    """The direction in which a logged score is better."""
    modes = {"val/loss": "min"} | {f"val/{metric.name}": metric.mode for metric in metrics}
    return modes.get(name, "max")


def usual_metric(is_scored: bool) -> str:
    """The default monitor. A named task, or a user's own, `is_scored`."""
    return "val/score" if is_scored else "val/loss"


def sweep_direction(metric: str, mode: str | None, own_metrics: Mapping[str, Any] | None = None) -> str:
    """In Optuna's words. `own_metrics` are the entries under the key `metrics`."""
    entry = (own_metrics or {}).get(metric.removeprefix("val/"))
    return f"{mode or (entry and entry.get('mode')) or own_mode(metric)}imize"
