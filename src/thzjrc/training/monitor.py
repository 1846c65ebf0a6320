"""The validation score that a run watches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from thzjrc.errors import require
from thzjrc.settings import Bounded, Count
from thzjrc.training.metrics import BEAM_METRICS, DIRECTION_METRICS, Metric


@dataclass(frozen=True)
class Monitor(Bounded):
    """It picks the best network, stops a run early, and is returned to a sweeper. By default `mode` is its own."""

    _group = "monitor"
    metric: str = "val/loss"
    mode: Literal["min", "max"] | None = None
    patience: Count | None = None
    keep: Literal["best", "last"] = "best"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "mode", self.mode or own_mode(self.metric))

    def check_mode(self, user: str, mode: str | None) -> None:
        """Refuse something that watches this metric in the other direction."""
        require(
            mode in (None, self.mode),
            f"{user} watches {self.metric} with mode={mode}, but it is better when "
            f"{'higher' if self.mode == 'max' else 'lower'}. Give it mode={self.mode}.",
        )


def own_mode(name: str, metrics: Sequence[Metric] = (*BEAM_METRICS, *DIRECTION_METRICS)) -> Literal["min", "max"]:
    """The direction in which a logged score is better."""
    modes = {f"val/{metric.name}": metric.mode for metric in metrics}
    return "min" if name == "val/loss" else modes.get(name, "max")


def usual_metric(is_scored: bool) -> str:
    """The default monitor. A named task, or a user's own, `is_scored`."""
    return "val/score" if is_scored else "val/loss"
