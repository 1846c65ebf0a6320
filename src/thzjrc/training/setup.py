"""What a run does with a task."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar

from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.data_gen import Dataset, Purpose
from thzjrc.data_gen.dataset import Split
from thzjrc.data_gen.sampling import Draw, generator
from thzjrc.models import Network
from thzjrc.models.losses import mean_loss
from thzjrc.physics import System
from thzjrc.training.data import Batches, TaskData
from thzjrc.training.finite import FiniteData

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task

AnyTask = TypeVar("AnyTask", bound="Task")
TEST_BATCH = 25


@dataclass(frozen=True)
class TrainingSetup:
    """It asks no more of a task than the contract. Subclasses add the stores and the needs of our own networks."""

    task: "Task"

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # weight averaging copies the whole Lightning module, and has no use for a second task

    @property
    def dataset(self) -> Dataset | None:
        return None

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

    def check(self, network: Any) -> None:
        """Refuse to train a network that does not do what the task's settings say."""

    def data(self, network: Any) -> TaskData:
        """The three splits for Lightning. Nothing slow happens until a batch is asked for."""
        data = (FiniteData if self.task.sizes else TaskData)(self.task)
        data.test_set = self.test_set()
        return data

    def prepare(self, build: Callable[..., Any], is_new: bool) -> tuple[Network, TaskData]:
        """The network to train, and its data."""
        network = build()
        return network, self.data(network)

    def batches(self, split: Split) -> Batches:
        """The cases that a plain module meets."""
        return self.data(None).loader(split)

    def test_set(self) -> Batches | None:
        """A named task's. No training draws these, as each purpose has its own random stream."""
        task = self.task
        if not (benchmark := task.benchmark):
            return None
        numbers = range(task.sizes["test"] if task.sizes else benchmark.cases)

        def batch(number: int) -> Any:
            rng = generator(benchmark.seed, Purpose.EVALUATION, Draw.NOISE, number)
            return task.draw("test", numbers[number * TEST_BATCH : (number + 1) * TEST_BATCH], rng)

        return Batches(batch, len(numbers[::TEST_BATCH]))

    def loss(self, network: Any, cases: Any) -> Tensor:
        """The task's `training_loss`, or the user's `loss` of what the module returned last."""
        if not (own_loss := self.task._run_settings.loss):
            return self.task.training_loss(network, cases)
        returned: list[Any] = []
        with network.register_forward_hook(lambda _, __, outputs: returned.append(outputs)):
            self.task.run(network, cases)
        outputs = returned[-1][0] if isinstance(returned[-1], tuple) else returned[-1]
        return mean_loss(own_loss(outputs, cases.truth))

    def scores(self, network: Network, cases: Any) -> dict[str, Tensor]:
        """As a report has them."""
        return self.task._scorer_class(self.task).scores(network, cases)

    def describe(self, network: Any) -> str:
        """A sentence for the start of a run."""
        return f"The loss is {'your own' if callable(self.task._run_settings.loss) else self.loss_in_words(network)}."

    def loss_in_words(self, network: Any) -> str:
        is_usual = self.task.training_loss.__qualname__ == "Task.training_loss"
        return "minus the score" if is_usual else f"that of {self.task.name}"

    def picture(self, network: Any, cases: Any) -> tuple[str, Figure] | None:
        """A name and a figure, for a run's folder after each validation."""
        return None

    def has_seen_test(self, earlier: Mapping[str, Any]) -> bool:
        """Whether a network of this `earlier` origin has met cases that a run would test it on."""
        return False

    def provenance(self, network: Network, earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What the checkpoint must remember of the data, with the `earlier` origin of a fine-tuned network."""
        return {}


def setup_of(task: "Task") -> TrainingSetup:
    return task._setup_class(task)


def system_of(task: "Task") -> System:
    return getattr(task, "system", System())


def changed(task: AnyTask, **attributes: Any) -> AnyTask:
    """A copy of this very task, with these attributes set."""
    task = copy.copy(task)
    vars(task).update(attributes)
    return task


def with_run_settings(task: AnyTask, **settings: Any) -> AnyTask:
    return changed(task, _run_settings=replace(task._run_settings, **settings))
