"""What every task has. Training and evaluation consult nothing else."""

import copy
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

from thzjrc.data_gen import Dataset, Purpose, Scenario
from thzjrc.data_gen.dataset import Split
from thzjrc.data_gen.sampling import Draw, generator
from thzjrc.errors import UserError, require
from thzjrc.evaluation.benchmark import Benchmark, Row
from thzjrc.evaluation.entries import seconds_per_call
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Oracle, Result
from thzjrc.models import Network
from thzjrc.models.plain import PlainNetwork, Shape, TaskModule
from thzjrc.physics import System
from thzjrc.settings import differences, shareable, to_plain
from thzjrc.solvers.real_array import RealArray
from thzjrc.training.data import Batches, DataSettings, TaskData, own_copy
from thzjrc.training.metrics import Metric
from thzjrc.training.monitor import usual_metric

SPLITS: dict[Purpose, Split] = {Purpose.TRAINING: "train", Purpose.VALIDATION: "validation", Purpose.TEST: "test"}
TEST_BATCH = 25


class WithTruth(Protocol):
    """A batch of any task. `Cases` is the usual one."""

    @property
    def truth(self) -> Any: ...

    def __len__(self) -> int: ...


# What a task's methods take. A subclass may name its own, as in `Task[Network, Solver, Cases]`.
Net = TypeVar("Net", bound=Network)
Baseline = TypeVar("Baseline")
Batch = TypeVar("Batch", bound=WithTruth)


@dataclass(frozen=True)
class Cases:
    """A batch of cases. Both parts have a row for each case.

    Attributes:
        known: what a method may be shown.
        truth: what `Task.run` simulates with and the metrics compare with. It has a `len`.
    """

    known: Any
    truth: Any

    def __len__(self) -> int:
        return len(self.truth)


class Task(Generic[Net, Baseline, Batch]):
    """A problem for a network. Subclass it, and give it the shapes, `draw`, `run`, `metrics` and `baselines`.

    Attributes:
        Config: a frozen dataclass of the task's own keys. `config` is the instance.
        input_shape: of one case, as a plain module takes it.
        output_shape: of one case, as a plain module returns it.
        metrics: the first is the score, where higher is better. The loss, the monitor and the board read it.
        benchmark: makes it a named task, with a frozen test set and a board.
    """

    @dataclass(frozen=True)
    class Config:
        pass

    name: ClassVar[str] = ""
    input_shape: Shape
    output_shape: Shape
    metrics: Sequence[Metric]
    benchmark: Benchmark | None = None

    # A run sets these from its keys.
    seed: int = 0
    data: DataSettings = DataSettings()
    own_metrics: Sequence[Metric] = ()
    keys: Mapping[str, Any] = {}  # as they were given, for the calls that take this task
    system: System = System()
    dataset: Dataset | None = None
    array: RealArray | None = None  # a calibration is applied to what a run writes

    def __init__(self, config: Any = None) -> None:
        self.config: Any = self.Config() if config is None else config

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = cls.name or cls.__name__

    # What a task must give.

    def draw(self, split: Split, numbers: range, rng: np.random.Generator) -> Cases:
        """The cases with these numbers in a split. All chance comes from `rng`, the noise that `run` adds too."""
        raise NotImplementedError

    def run(self, method: Net | Baseline, cases: Batch) -> Any:
        """The answers of a network or a baseline, with gradients. It may loop, and never hands over the truth."""
        raise NotImplementedError

    def baselines(self) -> Mapping[str, Baseline]:
        """The classical methods that `run` takes, by name."""
        return {}

    # What a task may change.

    def wrap(self, module: nn.Module) -> PlainNetwork:
        """A plain module as a network, which checks the shape of its outputs and can be saved."""
        network = TaskModule(self.system, self.name, list(self.input_shape), list(self.output_shape))
        trial: Task = self.changed()  # weights may be counted on the meta device, and nothing made there may be cached
        return network.around(module, lambda network: trial.run(network, trial._trial_cases()))

    def check(self, network: Net) -> None:
        """Refuse a network that does not do what the task's settings say."""

    def training_loss(self, network: Net, cases: Batch) -> Tensor:
        """Minus the mean score. Override it with a smooth form where the score has no gradient."""
        return -self.metrics[0].function(self.run(network, cases), cases.truth).float().mean()

    def scores(self, method: Net | Baseline, cases: Batch) -> dict[str, Tensor]:
        """Each metric's value on each case. A value with more axes is not averaged, and reaches only `sections`."""
        answers = self.run(method, own_copy(cases))
        return {metric.name: metric(answers, cases.truth) for metric in self.all_metrics}

    def seconds_per_case(self, method: Net | Baseline, cases: Batch) -> float:
        """On one thread."""
        own = own_copy(cases)
        return seconds_per_call(lambda: self.run(method, own)) / len(cases)

    def picture(self, network: Net, cases: Batch) -> tuple[str, Figure] | None:
        """A name and a figure, for a run's folder after each validation."""
        return None

    def sections(self, results: Mapping[str, Result]) -> Iterable[Section]:
        """The task's own part of a report, from each row's result by its name."""
        return ()

    def ceilings(self) -> Mapping[str, Oracle]:
        """Rows that see the truth, to show how much there is to win. A score above that of `bound` is an error."""
        return {}

    def entry_facts(self, method: Net | Baseline) -> dict[str, Any]:
        """More of a row: how it `listens`, and what `differs` from the task's rules, which leaves it unranked."""
        return {}

    def definition(self) -> dict[str, Any]:
        """Every setting that the score depends on."""
        return {"task": self.name, "config": to_plain(self.config)}

    # What a user calls.

    @property
    def all_metrics(self) -> list[Metric]:
        """The score under the name `score`, then the task's other metrics and the user's."""
        score, *others = self.metrics
        named = [Metric("score", score.function, score.mode), *others, *self.own_metrics]
        return list({metric.name: metric for metric in named}.values())

    def batches(self, split: Split) -> Batches:
        """The cases of `train`, `validation` or `test`. On a named task `test` is its frozen test set."""
        return self.training_data(None).loader(split)  # type: ignore[arg-type]

    def network(self, module: nn.Module) -> PlainNetwork:
        """A module from a loop of your own, as a network that is evaluated and saved like any other."""
        return self.wrap(module)

    def leaderboard(self) -> list[Row]:
        """The published rows, best first."""
        return self.required_benchmark().leaderboard()

    @property
    def board_name(self) -> str:
        """The name of its benchmark, or else its own."""
        return self.benchmark.name if self.benchmark else self.name

    def __repr__(self) -> str:
        return f"Task {self.board_name}: float32 {['batch', *self.input_shape]} to {['batch', *self.output_shape]}"

    # What a run calls.

    def changed(self, **attributes: Any) -> Self:
        """A copy of this very task, with these attributes set and nothing cached."""
        task = copy.copy(self)
        for name in list(vars(task)):
            if isinstance(getattr(type(task), name, None), cached_property):
                del vars(task)[name]
        vars(task).update(attributes)
        return task

    def with_seed(self, seed: int) -> Self:
        return self.changed(seed=seed)

    def with_dataset(self, kind: type[Network] | None, name: str) -> Self:
        """With the dataset that a network of this class trains on, made if need be. None stands for a plain module."""
        return self

    @property
    def default_monitor(self) -> str:
        return usual_metric(is_scored=True)

    def keys_of_older_runs(self) -> dict[str, Any]:
        """What the record of an older run means by a key that it lacks, where that is not today's default."""
        return {}

    def required_benchmark(self) -> Benchmark:
        if not self.benchmark:
            raise UserError(f"task={self.name} has no fixed test set. Use a named task, such as room_pilots.")
        return self.benchmark

    def full_definition(self) -> dict[str, Any]:
        """With the size and the seed of the test set. A board holds it, and its hash is the task's fingerprint."""
        test_set = {"cases": self.benchmark.cases, "seed": self.benchmark.seed} if self.benchmark else {}
        return json.loads(json.dumps(shareable(self.definition()) | test_set))

    def changes_from_board(self) -> str:
        """How the task differs from the one whose board is published; empty if it does not."""
        published = self.benchmark.published().get("definition") if self.benchmark else None
        return differences(self.full_definition(), shareable(published)) if published else ""

    def test_set(self) -> Batches:
        """A named task's frozen cases. No training draws them, as each purpose has its own random stream."""
        benchmark = self.required_benchmark()
        numbers = range(benchmark.cases)

        def batch(number: int) -> Cases:
            rng = generator(benchmark.seed, Purpose.EVALUATION, Draw.NOISE, number)
            return self.draw("test", numbers[number * TEST_BATCH : (number + 1) * TEST_BATCH], rng)

        return Batches(batch, -(-len(numbers) // TEST_BATCH))

    def training_data(self, network: Net) -> TaskData:
        """The three splits for Lightning. Nothing slow happens until a batch is asked for."""
        return self.with_test_set(_DrawnData(self))

    def with_test_set(self, data: TaskData) -> TaskData:
        data.test_set = self.test_set() if self.benchmark else None
        return data

    def prepare(self, build: Callable[..., Net], is_new: bool) -> tuple[Net, TaskData]:
        """The network to train, and its data."""
        network = build()
        return network, self.training_data(network)

    def model_options(self, kind: type[Network], options: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of a network's constructor that the task settles, where `options` lacks them."""
        return {}

    def describe_training(self, network: Net) -> str:
        """A sentence for the start of a run."""
        is_usual = type(self).training_loss is Task.training_loss
        return "The loss is minus the score." if is_usual else f"The loss is that of {type(self).__name__}."

    def provenance(self, network: Network, earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What the checkpoint must remember of the data, with the `earlier` origin of a fine-tuned network."""
        return {}

    def check_entry(self, label: str, network: Net) -> None:
        """Refuse to score a network that was made for another task."""
        require(
            network.task_name == self.name, f"{label} is for task={network.task_name}, and {self.board_name} is not."
        )
        network.check_system(self.system)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"keys": {}}  # they may hold functions that cannot be sent to another process

    def __copy__(self) -> Self:
        task = object.__new__(type(self))
        vars(task).update(vars(self))
        return task

    def _trial_cases(self) -> Cases:
        with torch.device("cpu"):
            return self.draw("validation", range(2), np.random.default_rng(0))


class _DrawnData(TaskData):
    def __init__(self, task: Task) -> None:
        super().__init__(Scenario(seed=task.seed), task.data)
        self.task = task

    def batch(self, purpose: Purpose, cases: range) -> Cases:
        return self.task.draw(SPLITS[purpose], cases, self._rng(purpose, cases))
