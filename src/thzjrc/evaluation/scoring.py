"""Every entry on the same cases of a task."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence, Sized
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from thzjrc.errors import UserError, first_line, require
from thzjrc.evaluation.entries import Entry
from thzjrc.statistics import mean_and_interval

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task


@dataclass(frozen=True)
class Oracle:
    """A row that sees the truth. `scores` takes a batch of cases, and gives each metric's value on each."""

    label: str
    scores: Callable[[Any], dict[str, Tensor]]


@dataclass
class Result:
    """One entry's `values` of each metric, a number for each case; or the cause of its `failure`."""

    entry: Entry
    values: dict[str, np.ndarray] = field(default_factory=dict)
    time_ms: float | None = None
    failure: str | None = None

    def row(self) -> dict[str, Any]:
        """Each metric's mean, as `*_ci` the half-width of its 95% interval, and as `scores` each case's score."""
        row: dict[str, Any] = {"name": self.entry.name, "label": self.entry.label, "time_ms": self.time_ms}
        for name, values in self.values.items():
            if values.ndim == 1:
                row[name], row[f"{name}_ci"] = mean_and_interval(values)
        return row | self.entry.facts | {"scores": self.values["score"].round(3).tolist()}


@torch.no_grad()
def score_entries(
    task: "Task",
    entries: Sequence[Entry],
    batches: Iterable[Any],
    seconds_per_case: Callable[[Any, Any], float] | None = None,
    forgiving: bool = True,
) -> list[Result]:
    """The one loop behind every report and board. If `forgiving`, an entry that fails loses only its own row."""
    is_counted = isinstance(batches, Sized)  # a stream of cases shows its own progress
    results = [Result(entry) for entry in entries]
    parts: list[dict[str, list[Tensor]]] = [defaultdict(list) for _ in entries]
    for number, cases in enumerate(
        tqdm(batches, "scoring", unit="batch", delay=2, leave=False, disable=not is_counted)
    ):
        for result, own in zip(results, parts, strict=True):
            if result.failure:
                continue
            try:
                scores = _scores(task, result.entry.method, cases)
                require(
                    not forgiving or scores["score"].isfinite().all(), "Its score is NaN or infinite on some cases."
                )
                for name, values in scores.items():
                    own[name].append(values.cpu().double())
                if seconds_per_case and not number and not isinstance(result.entry.method, Oracle):
                    result.time_ms = 1e3 * seconds_per_case(result.entry.method, cases)
            except Exception as error:  # a user's method can fail in any way
                if not forgiving:
                    raise
                kind = "" if isinstance(error, UserError) else f"{type(error).__name__}: "
                result.failure = kind + first_line(error)
    for result, own in zip(results, parts, strict=True):
        result.values = {name: torch.cat(values).numpy() for name, values in own.items()}
    return results


def _scores(task: "Task", method: Any, cases: Any) -> dict[str, Tensor]:
    return method.scores(cases) if isinstance(method, Oracle) else task.scores(method, cases)
