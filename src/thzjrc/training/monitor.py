"""The validation score that a run watches."""

from dataclasses import dataclass
from typing import Literal

from thzjrc.errors import require

LOWER_IS_BETTER = ("val/loss", "val/direction_error_deg")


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


def own_mode(metric: str) -> str:
    return "min" if metric in LOWER_IS_BETTER else "max"


def sweep_direction(metric: str, mode: str | None) -> str:
    """In Optuna's words."""
    return f"{mode or own_mode(metric)}imize"
