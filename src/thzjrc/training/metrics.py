"""What is scored, and which score a run watches. Training, the tables and W&B all read these lists."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import torch
from torch import Tensor

from thzjrc.errors import require
from thzjrc.estimation import all_found, direction_errors
from thzjrc.schema import Bounded, Count
from thzjrc.solvers import Design, Problem, beam_score

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task

ROW_KEYS = {"name", "label", "kind", "rank", "lead", "verdict", "seeds", "scores", "cases", "groups", "parameters"}
ROW_KEYS |= {"score_std", "score_whole", "validation_score", "settings", "differs", "listens", "is_new"}
ROW_KEYS |= {"time_ms", "training_s", "setup_s"}


@dataclass(frozen=True)
class Metric:
    """A name, a function and a direction.

    Attributes:
        function: one number for each sample, from ``(answers, truth)``. On our tasks those are ``(design, problem)``,
            or for directions ``(found, targets)``.
        mode: `max` if higher is better.
        against_solver: sets the value against that of the solver's answer.
        whole: for a share, what a success counts: 1 or 100. Values that are all one or the other need none.
    """

    name: str
    function: Callable[[Any, Any], Any]
    mode: Literal["min", "max"] = "max"
    against_solver: Callable[[Tensor, Tensor], Tensor] | None = None
    whole: float | None = None

    def __post_init__(self) -> None:
        require(self.mode in ("min", "max"), f"metrics.{self.name}.mode={self.mode} must be min or max.")

    def __call__(self, answer: Any, truth: Any, solver_answer: Any = None) -> Tensor:
        values = torch.as_tensor(self.function(answer, truth)).detach()
        require(
            values.shape == (len(truth),) and not values.is_complex(),
            f"The metric {self.name} gave {list(values.shape)}. It must give one real number for each sample: "
            f"[{len(truth)}].",
        )
        return self.against_solver(values, self.function(solver_answer, truth)) if self.against_solver else values


def rate(design: Design, problem: Problem) -> Tensor:
    return problem.rate(design.precoder)


def gain_db(design: Design, problem: Problem) -> Tensor:
    return problem.gain_db(design.precoder)


def mean_error_deg(found: Tensor, targets: Tensor) -> Tensor:
    return direction_errors(found, targets).nanmean(-1)


def within_1deg(found: Tensor, targets: Tensor) -> Tensor:
    return ~(direction_errors(found, targets) > 1).any(-1)


def priced_rate(design: Design, problem: Problem, min_gain_db: float | None = None) -> Tensor:
    return beam_score(problem, design.precoder, min_gain_db)


def percent_found(found: Tensor, targets: Tensor) -> Tensor:
    return 100.0 * all_found(found, targets)


def beam_metric(min_gain_db: float | None) -> Metric:
    """The score of every task whose answer is a design."""
    return Metric("score", partial(priced_rate, min_gain_db=min_gain_db))


DIRECTION_SCORE = Metric("score", percent_found, whole=100)
BEAM_METRICS = (
    Metric("rate", rate),
    Metric("rate_share", rate, against_solver=operator.truediv),
    Metric("gain_db", gain_db),
    Metric("gain_gap_db", gain_db, against_solver=operator.sub),
)
DIRECTION_METRICS = (Metric("direction_error_deg", mean_error_deg, "min"), Metric("within_1deg", within_1deg, whole=1))


@dataclass(frozen=True)
class Monitor(Bounded):
    """It picks the best network, stops a run early, and is returned to a sweeper."""

    _group = "monitor"
    metric: str = "val/loss"
    mode: Literal["min", "max"] = "min"
    patience: Count | None = None
    keep: Literal["best", "last"] = "best"

    def check_mode(self, user: str, mode: str | None) -> None:
        """Refuse something that watches this metric in the other direction."""
        require(
            mode in (None, self.mode),
            f"{user} watches {self.metric} with mode={mode}, but it is better when "
            f"{'higher' if self.mode == 'max' else 'lower'}. Give it mode={self.mode}.",
        )


def modes_of(metrics: Sequence[Metric]) -> dict[str, Literal["min", "max"]]:
    """What a run logs of its validation, each with the direction in which it is better."""
    return {"val/loss": "min", **{f"val/{metric.name}": metric.mode for metric in metrics}}


def usual_metric(is_scored: bool) -> str:
    """The default monitor. A named task, or a user's own, `is_scored`."""
    return "val/score" if is_scored else "val/loss"


def all_metrics(task: "Task") -> list[Metric]:
    """The score under the name `score`, then the task's metrics and the user's."""
    score, *others = task.metrics
    named = {"score": replace(score, name="score")}
    named.setdefault(score.name, score)
    for each in (*others, *task._run_settings.metrics):
        is_free = each.name != "loss" and named.setdefault(each.name, each) == each
        require(is_free, f"There is a metric {each.name} already. Give yours another name.")
    for name in named:
        is_taken = name in (*ROW_KEYS, *task._scorer_class.row_keys) or name.endswith("_ci")
        require(not is_taken, f"A report has a value {name} already. Give your metric another name.")
    return list(named.values())
