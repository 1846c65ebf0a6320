"""A task with all that a run and a report ask of it. Ours subclass this, and a user's task goes inside one."""

import copy
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor, nn

from thzjrc.data_gen import Dataset
from thzjrc.data_gen.dataset import Split
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.entries import Entry, seconds_per_call
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Oracle, Result
from thzjrc.models import Network
from thzjrc.models.plain import PlainNetwork
from thzjrc.physics import System
from thzjrc.settings import differences, shareable, to_plain
from thzjrc.solvers.real_array import RealArray
from thzjrc.tasks.contract import Cases, RunKeys, Task, mean_loss
from thzjrc.tasks.drawn import DrawnData
from thzjrc.training.data import Batches, DataSettings, TaskData, own_copy
from thzjrc.training.metrics import Metric

# What a task's methods take. A subclass names its own, as in `Harness[Network, Solver, Cases]`.
Net = TypeVar("Net", bound=Network)
Baseline = TypeVar("Baseline")
Batch = TypeVar("Batch")


class Harness(Task, Generic[Net, Baseline, Batch]):
    """Every default here follows from the contract alone."""

    seed: int = 0
    data: DataSettings = DataSettings()
    own_loss: Any = None
    own_metrics: Sequence[Metric] = ()
    keys: Mapping[str, Any] = {}  # as they were given, for the calls that take this task
    system: System = System()
    dataset: Dataset | None = None
    array: RealArray | None = None  # a calibration is applied to what a run writes

    def changed(self, **attributes: Any) -> Self:
        """A copy of this very task, with these attributes set and nothing cached."""
        task = copy.copy(self)
        for name in list(vars(task)):
            if isinstance(getattr(type(task), name, None), cached_property):
                del vars(task)[name]
        vars(task).update(attributes)
        return task

    @property
    def all_metrics(self) -> list[Metric]:
        """The score under the name `score`, then the task's metrics and the user's."""
        score, *others = self.metrics
        named = {"score": replace(score, name="score")}
        named.setdefault(score.name, score)
        for each in (*others, *self.own_metrics):
            is_free = each.name != "loss" and named.setdefault(each.name, each) == each
            require(is_free, f"There is a metric {each.name} already. Give yours another name.")
        return list(named.values())

    def batches(self, split: Split) -> Batches:
        """The cases of `train`, `validation` or `test`. On a named task `test` is its frozen test set."""
        return self.training_data(None).loader(split)  # type: ignore[arg-type]

    # For a run.

    @property
    def is_scored(self) -> bool:
        """Whether a run watches the score by default, and not the loss."""
        return True

    def with_dataset(self, kind: type[Network] | None, name: str) -> Self:
        """With the dataset that a network of this class trains on, made if need be. None stands for a plain module."""
        return self

    def model_options(self, kind: type[Network], options: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of a network's constructor that the task settles, where `options` lacks them."""
        return {}

    def check(self, network: Net) -> None:
        """Refuse to train a network that does not do what the task's settings say."""

    def training_data(self, network: Net) -> TaskData:
        """The three splits for Lightning. Nothing slow happens until a batch is asked for."""
        return DrawnData(self, self.seed, self.data)

    def prepare(self, build: Callable[..., Net], is_new: bool) -> tuple[Net, TaskData]:
        """The network to train, and its data."""
        network = build()
        return network, self.training_data(network)

    def step_loss(self, network: Net, cases: Batch) -> Tensor:
        """`training_loss`, or the user's `loss` of what the module returned last."""
        if not self.own_loss:
            return self.training_loss(network, cases)
        returned: list[Any] = []
        with network.register_forward_hook(lambda _, __, outputs: returned.append(outputs)):
            self.run(network, cases)
        outputs = returned[-1][0] if isinstance(returned[-1], tuple) else returned[-1]
        return mean_loss(self.own_loss(outputs, cases.truth))  # type: ignore[attr-defined]

    def describe_training(self, network: Net) -> str:
        """A sentence for the start of a run."""
        raise NotImplementedError

    def picture(self, network: Net, cases: Batch) -> tuple[str, Figure] | None:
        """A name and a figure, for a run's folder after each validation."""
        return None

    def provenance(self, network: Network, earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What the checkpoint must remember of the data, with the `earlier` origin of a fine-tuned network."""
        return {}

    # For a report.

    def scores(self, method: Net | Baseline, cases: Batch) -> dict[str, Tensor]:
        """Each metric's value on each case. A value with more axes is not averaged."""
        answers = self.run(method, own_copy(cases))
        return {metric.name: metric(answers, cases.truth) for metric in self.all_metrics}  # type: ignore[attr-defined]

    def seconds_per_case(self, method: Net | Baseline, cases: Any) -> float:
        """On one thread."""
        own = own_copy(cases)
        return seconds_per_call(lambda: self.run(method, own)) / len(cases)

    def summary(self, result: Result, results: Mapping[str, Result]) -> Row:
        """The numbers of a row that are no means over the cases."""
        return {}

    @property
    def columns(self) -> dict[str, str]:
        """The title of each number that a table shows, the score first."""
        return {"score": self.metrics[0].name} | {
            each.name: each.name for each in (*self.metrics[1:], *self.own_metrics)
        }

    def ceilings(self) -> Mapping[str, Oracle]:
        """Rows that see the truth, to show how much there is to win. A score above that of `bound` is an error."""
        return {}

    def entry(self, name: str, label: str, method: Any, kind: str) -> Entry:
        """A network, a baseline or a user's function as a row. One that this task cannot score is refused."""
        if isinstance(method, Network):
            require(
                method.task_name == self.name,
                f"{label} is for task={method.task_name}, and this task is {self.name}. Change task=.",
            )
            method.check_system(self.system)
        return Entry(name, label, method, details={"kind": kind})

    def rivals(self, entries: Sequence[Entry]) -> list[Entry]:
        """The further rows that belong beside these, whose networks come best first."""
        return []

    def definition(self) -> dict[str, Any]:
        """Every setting that the score depends on."""
        return {"task": self.name, "config": to_plain(self.config)}

    def full_definition(self) -> dict[str, Any]:
        """With the size and the seed of the test set. A board holds it, and its hash is the task's fingerprint."""
        definition = shareable(self.definition())
        if benchmark := self.benchmark:
            definition |= {"cases": self.sizes["test"] if self.sizes else benchmark.cases, "seed": benchmark.seed}
        return json.loads(json.dumps(definition))

    def changes_from_board(self) -> str:
        """How the task differs from the one whose board is published; empty if it does not."""
        published = self.benchmark.published().get("definition") if self.benchmark else None
        return differences(self.full_definition(), shareable(published)) if published else ""

    @property
    def _run_keys(self) -> RunKeys:  # type: ignore[override]
        return RunKeys(self.seed, self.data, self.own_loss, self.own_metrics, self.keys)

    def _batches(self, split: Split, data: DataSettings) -> Batches:
        return self.changed(data=data).batches(split)


class OwnTask(Harness):
    """A user's `task`, of which nothing but the contract is asked."""

    def __init__(self, task: Task) -> None:
        self.task = task
        for name in ("name", "input_shape", "output_shape", "metrics", "benchmark", "sizes"):
            setattr(self, name, getattr(task, name))
        self.config = getattr(task, "config", None) or task.Config()
        self.system = task._wrapper().system
        run = task._run_keys
        self.seed, self.data, self.own_loss, self.own_metrics, self.keys = (
            run.seed,
            run.data,
            run.loss,
            run.metrics,
            run.given,
        )

    def draw(self, split: Split, numbers: Any, rng: np.random.Generator) -> Cases:
        return self.task.draw(split, numbers, rng)

    def run(self, method: Any, cases: Cases) -> Any:
        return self.task.run(method, cases)

    def baselines(self) -> Mapping[str, Any]:
        return self.task.baselines()

    def wrap(self, module: nn.Module) -> PlainNetwork:
        return self.task.wrap(module)

    def training_loss(self, network: Network, cases: Cases) -> Tensor:
        return self.task.training_loss(network, cases)

    def sections(self, results: Mapping[str, Result]) -> Iterable[Section]:
        return self.task.sections(results)

    def describe_training(self, network: Network) -> str:
        is_usual = type(self.task).training_loss is Task.training_loss
        return (
            f"The loss is {'your own' if self.own_loss else 'minus the score' if is_usual else 'that of ' + self.name}."
        )

    def unwrapped(self) -> Task:
        """A copy of the user's task that remembers the keys."""
        task = copy.copy(self.task)
        task._run_keys, task.benchmark = self._run_keys, self.benchmark
        return task


def harness_of(task: Task) -> Harness:
    require(isinstance(task, Task), f"{task!r} is not a task. Give its name, or an instance such as thzjrc.task(name).")
    return task if isinstance(task, Harness) else OwnTask(task)
