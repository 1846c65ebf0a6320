"""Every entry on the same cases of a task."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.statistics import mean_and_interval
from thzjrc.training.data import Batches


class Scorer(Protocol):
    """What an evaluation needs of a task."""

    def scores(self, method: Any, cases: Any) -> dict[str, Tensor]: ...

    def seconds_per_case(self, method: Any, cases: Any) -> float: ...


@dataclass
class Result:
    """One entry's `values` of each metric, a number for each case."""

    entry: Entry
    values: dict[str, np.ndarray] = field(default_factory=dict)
    time_ms: float | None = None

    def row(self) -> Row:
        """Each metric's mean, and as `*_ci` the half-width of its 95% interval."""
        row: Row = {"name": self.entry.name, "label": self.entry.label, "time_ms": self.time_ms}
        for name, values in self.values.items():
            row[name], row[f"{name}_ci"] = mean_and_interval(values)
        return row | self.entry.facts


@torch.no_grad()
def score_entries(task: Scorer, entries: Sequence[Entry], batches: Batches, timed: bool = True) -> list[Result]:
    results = [Result(entry) for entry in entries]
    parts: list[dict[str, list[Tensor]]] = [defaultdict(list) for _ in entries]
    for number, cases in enumerate(tqdm(batches, "scoring", unit="batch", delay=2, leave=False)):
        for result, own in zip(results, parts, strict=True):
            for name, values in task.scores(result.entry.method, cases).items():
                own[name].append(values.cpu().double())
            if timed and not number:
                result.time_ms = 1e3 * task.seconds_per_case(result.entry.method, cases)
    for result, own in zip(results, parts, strict=True):
        result.values = {name: torch.cat(values).numpy() for name, values in own.items()}
    return results
