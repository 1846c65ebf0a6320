"""Every entry on the same cases of a task."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from thzjrc.errors import UserError, first_line, require
from thzjrc.evaluation.entries import Entry
from thzjrc.statistics import estimated

if TYPE_CHECKING:
    from thzjrc.tasks.harness import Harness


@dataclass(frozen=True)
class Oracle:
    """A row that sees the truth. `scores` takes a batch of cases, and gives each metric's value on each."""

    label: str
    scores: Callable[[Any], dict[str, Tensor]]


@dataclass
class Result:
    """One entry's `values` of each metric, a number for each case; or the cause of its `failure`.

    `groups` has each case's, if the task gives them. `runs` are the results of all the row's seeds, best first.
    """

    entry: Entry
    values: dict[str, np.ndarray] = field(default_factory=dict)
    time_ms: float | None = None
    failure: str | None = None
    groups: np.ndarray | None = None
    runs: list["Result"] = field(default_factory=list, repr=False, compare=False)

    def row(self, wholes: Mapping[str, float | None] = {}) -> dict[str, Any]:
        """Each metric's mean with its interval, and as `scores` each case's. `wholes` names the shares."""
        row: dict[str, Any] = {"name": self.entry.name, "label": self.entry.label, "time_ms": self.time_ms}
        for name, values in self.values.items():
            if values.ndim == 1:
                row |= estimated(name, values, self.groups, wholes.get(name))
        return row | self.entry.details | {"scores": self.values["score"].tolist()}


def groups_of(cases: Any) -> np.ndarray | None:
    if (group := getattr(cases, "group", None)) is None:
        return None
    groups = group.numpy(force=True) if isinstance(group, Tensor) else np.asarray(group)
    require(groups.shape == (len(cases),), f"group needs one number or name for each of the {len(cases)} cases.")
    return groups


@torch.no_grad()
def score_entries(
    task: "Harness",
    entries: Sequence[Entry],
    batches: Iterable[Any],
    seconds_per_case: Callable[[Any, Any], float] | None = None,
    forgiving: bool = True,
) -> list[Result]:
    """The one loop behind every report and board. If `forgiving`, an entry that fails loses only its own row."""
    is_counted = isinstance(batches, Sized)  # a stream of cases shows its own progress
    results = [Result(entry) for entry in entries]
    parts: list[dict[str, list[Tensor]]] = [defaultdict(list) for _ in entries]
    groups = []
    for number, cases in enumerate(
        tqdm(batches, "scoring", unit="batch", delay=2, leave=False, disable=not is_counted)
    ):
        groups.append(groups_of(cases))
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
        result.groups = None if groups[0] is None else np.concatenate(groups)  # type: ignore[arg-type]
    return results


def _scores(task: "Harness", method: Any, cases: Any) -> dict[str, Tensor]:
    return method.scores(cases) if isinstance(method, Oracle) else task.scores(method, cases)
