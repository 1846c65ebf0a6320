"""Every entry on the same cases of a task."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from thzjrc.errors import UserError, first_line, require
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.entries import Entry, seconds_per_call
from thzjrc.evaluation.report import Section
from thzjrc.models import Network
from thzjrc.schema import differences, shareable, to_plain
from thzjrc.statistics import estimated
from thzjrc.training.data import own_copy
from thzjrc.training.metrics import all_metrics
from thzjrc.training.setup import setup_of, system_of

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task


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


@dataclass(frozen=True)
class Scorer:
    """What a report does with a task. It asks no more than the contract. Subclasses add our rows and columns."""

    task: "Task"
    row_keys: ClassVar[tuple[str, ...]] = ()  # that it adds to a result, and that no metric may take

    def batches(self) -> Iterable[Any]:
        return setup_of(self.task).batches("test")

    def scores(self, method: Any, cases: Any) -> dict[str, Tensor]:
        """Each metric's value on each case. A value with more axes is not averaged."""
        return self.metrics_of(self.task.run(method, own_copy(cases)), cases.truth)

    def metrics_of(self, answers: Any, truth: Any, solver_answers: Any = None) -> dict[str, Tensor]:
        return {metric.name: metric(answers, truth, solver_answers) for metric in all_metrics(self.task)}

    def seconds_per_case(self, method: Any, cases: Any) -> float:
        """On one thread."""
        own = own_copy(cases)
        return seconds_per_call(lambda: self.task.run(method, own)) / len(cases)

    def summary(self, result: Result, results: Mapping[str, Result]) -> Row:
        """The numbers of a row that are no means over the cases."""
        return {}

    @property
    def columns(self) -> dict[str, str]:
        """The title of each number that a table shows, the score first."""
        score, *others = *self.task.metrics, *self.task._run_settings.metrics
        return {"score": score.name} | {each.name: each.name for each in others}

    def baselines(self) -> Mapping[str, Any]:
        """The classical methods that `methods` may name."""
        return self.task.baselines()

    def ceilings(self) -> Mapping[str, Oracle]:
        """Rows that see the truth, to show how much there is to win. A score above that of `bound` is an error."""
        return {}

    def entry(self, name: str, label: str, method: Any, kind: str) -> Entry:
        """A network, a baseline or a user's function as a row. One that this task cannot score is refused."""
        if isinstance(method, Network):
            require(
                method.task_name == self.task.name,
                f"{label} is for task={method.task_name}, and this task is {self.task.name}. Change task=.",
            )
            method.check_system(system_of(self.task))
        return Entry(name, label, method, details={"kind": kind})

    def rivals(self, entries: Sequence[Entry]) -> list[Entry]:
        """The further rows that belong beside these, whose networks come best first."""
        return []

    def sections(self, results: Mapping[str, Result]) -> Iterable[Section]:
        return self.task.sections(results)

    def definition(self) -> dict[str, Any]:
        """Every setting that the score depends on."""
        return {"task": self.task.name, "config": to_plain(self.task.config)}

    def full_definition(self) -> dict[str, Any]:
        """With the size and the seed of the test set. A board holds it, and its hash is the task's fingerprint."""
        definition, sizes = shareable(self.definition()), self.task.sizes
        if benchmark := self.task.benchmark:
            definition |= {"cases": sizes["test"] if sizes else benchmark.cases, "seed": benchmark.seed}
        return json.loads(json.dumps(definition))

    def changes_from_board(self) -> str:
        """How the task differs from the one whose board is published; empty if it does not."""
        published = self.task.benchmark.published().get("definition") if self.task.benchmark else None
        return differences(self.full_definition(), shareable(published)) if published else ""


def scorer_of(task: "Task") -> Scorer:
    return task._scorer_class(task)


def groups_of(cases: Any) -> np.ndarray | None:
    if (group := getattr(cases, "group", None)) is None:
        return None
    groups = group.numpy(force=True) if isinstance(group, Tensor) else np.asarray(group)
    require(groups.shape == (len(cases),), f"group needs one number or name for each of the {len(cases)} cases.")
    return groups


@torch.no_grad()
def score_entries(
    scorer: Scorer,
    entries: Sequence[Entry],
    batches: Iterable[Any],
    timed: bool = False,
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
                scores = _scores(scorer, result.entry.method, cases)
                require(
                    not forgiving or scores["score"].isfinite().all(), "Its score is NaN or infinite on some cases."
                )
                for name, values in scores.items():
                    own[name].append(values.cpu().double())
                if timed and not number and not isinstance(result.entry.method, Oracle):
                    result.time_ms = 1e3 * scorer.seconds_per_case(result.entry.method, cases)
            except Exception as error:  # a user's method can fail in any way
                if not forgiving:
                    raise
                kind = "" if isinstance(error, UserError) else f"{type(error).__name__}: "
                result.failure = kind + first_line(error)
    for result, own in zip(results, parts, strict=True):
        result.values = {name: torch.cat(values).numpy() for name, values in own.items()}
        result.groups = None if groups[0] is None else np.concatenate(groups)  # type: ignore[arg-type]
    return results


def _scores(scorer: Scorer, method: Any, cases: Any) -> dict[str, Tensor]:
    return method.scores(cases) if isinstance(method, Oracle) else scorer.scores(method, cases)
