"""What every task has."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor, nn

from thzjrc.data_gen import Dataset, Scenario
from thzjrc.data_gen.dataset import Split
from thzjrc.errors import UserError, require
from thzjrc.evaluation.benchmark import CASES, Benchmark, Row
from thzjrc.evaluation.comparison import Conditions
from thzjrc.evaluation.entries import Entry, Finder
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.study import TaskStudy
from thzjrc.io.recognition import packed, unpacked
from thzjrc.models import Network
from thzjrc.models.plain import PlainNetwork, Shape, Truth
from thzjrc.models.recipes import own_random_state
from thzjrc.physics import Scene, Sounding, System
from thzjrc.physics.as_built import DrawnErrors
from thzjrc.settings import to_plain
from thzjrc.solvers import Method, MMOAltMin, Problem
from thzjrc.solvers.real_array import RealArray
from thzjrc.tasks.replay import Replay
from thzjrc.training.data import Batches, Cases, DataSettings
from thzjrc.training.learner import Learner
from thzjrc.training.metrics import Metric
from thzjrc.training.optimizers import OptimizerSettings

Loss = Callable[[Tensor, Any], Tensor]


@dataclass(frozen=True)
class Sensing:
    """The keys under `sensing`: how a plain module listens for echoes, and the grid that it scores."""

    combiner: Literal["random", "matched", "separating", "learned"] = "matched"
    step: float = 1.0
    elevation_step: float = 2.5


@dataclass(frozen=True)
class Loader:
    """Pairs of a module's inputs and their truth. Each pass over the training split brings new samples."""

    batches: Batches
    pair: Callable[[Any], tuple[Tensor, Truth]]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[tuple[Tensor, Truth]]:
        for batch in self.batches:
            with torch.no_grad():
                pair = self.pair(batch)
            yield pair


@dataclass(eq=False, repr=False)
class Task:
    """A problem for a network. `thzjrc.task` makes one.

    A plain module maps float32 ``[batch, *input_shape]`` to ``[batch, *output_shape]``, flat or not.
    """

    name: ClassVar[str]
    learner_kind: ClassVar[type[Learner]]
    study_kind: ClassVar[type[TaskStudy]]
    design_input: ClassVar[str]  # the key of thzjrc-design whose file its networks work from
    keys_from_store: ClassVar[tuple[str, ...]] = ("system", "propagation", "scene", "eta")
    own_keys: ClassVar[tuple[str, ...]]  # of a run: those that not every task reads
    plain_keys: ClassVar[tuple[str, ...]] = ()  # those of them that only a plain module reads
    losses: ClassVar[tuple[str, ...]] = ()  # that `loss=` may name
    uses_store: ClassVar[bool] = True
    keeps_floor: ClassVar[bool] = False  # whether its networks' designs obey `min_gain_db`

    scenario: Scenario
    data: DataSettings = DataSettings()
    dataset: Dataset | None = None
    sounding: Sounding = Sounding()
    probes: Literal["scattered", "matched", "learned"] = "scattered"
    sensing: Sensing = Sensing()
    own_loss: Loss | str | None = None
    own_metrics: Sequence[Metric] = ()
    keys: Mapping[str, Any] = field(default_factory=dict)  # as they were given, for the calls that take this task
    errors: DrawnErrors | None = field(default=None, kw_only=True)
    array: RealArray | None = field(default=None, kw_only=True)  # a calibration is applied to what a run writes
    benchmark: Benchmark | None = field(default=None, kw_only=True)
    cache: dict[Any, Any] = field(default_factory=dict)  # what is slow to read, shared with those calls

    def __post_init__(self) -> None:
        require(
            not isinstance(self.own_loss, str) or self.own_loss in self.losses,
            f"loss={self.own_loss} is not a loss of task={self.name}. Give "
            f"{''.join(f'{name}, ' for name in self.losses)}a function, or loss._target_.",
        )
        taken = {"loss", *(metric.name for metric in self.learner_kind.METRICS)}
        for metric in self.own_metrics:
            require(metric.name not in taken, f"There is a metric {metric.name} already. Give yours another name.")

    # What a user calls.

    @property
    def system(self) -> System:
        return self.scenario.system

    @property
    def input_shape(self) -> Shape:
        return self.shell.input_shape

    @property
    def output_shape(self) -> Shape:
        return self.shell.output_shape

    @property
    def metrics(self) -> tuple[Metric, ...]:
        return (*self.learner_kind.METRICS, *self.own_metrics)

    def loader(self, split: Split = "train", batch_size: int | None = None) -> Loader:
        """``(inputs, truth)`` for a loop of your own, over `train`, `validation` or `test`."""
        require(split in ("train", "validation", "test"), f"There is no split {split}. Give train, validation or test.")
        if (split, batch_size) not in self._loaders:  # so that the next epoch goes on from where this one ends
            task = replace(self, data=replace(self.data, batch_size=batch_size or self.data.batch_size))
            cases = task.cases(self.shell, read=True)
            cases.errors = self.errors
            make = {"train": cases.train_dataloader, "validation": cases.val_dataloader, "test": cases.test_dataloader}
            self._loaders[split, batch_size] = Loader(make[split](), self.shell.pair)
        return self._loaders[split, batch_size]

    def loss(self, outputs: Tensor, truth: Truth) -> Tensor:
        """One number, from a module's outputs and the loader's truth."""
        truth = truth.to(outputs.device) if isinstance(outputs, Tensor) else truth
        return self.own_loss(truth.shaped(outputs), truth).mean() if callable(self.own_loss) else truth.loss(outputs)

    def network(self, module: nn.Module) -> PlainNetwork:
        """A module from a loop of your own, as a network that designs, is evaluated and is saved like any other."""
        network = self.shell.holding(module)
        network.origin = self.provenance(network) | {"settings": self.described()}
        return network

    def test_inputs(self) -> np.ndarray:
        """A named task's test set, as float32 ``[cases, *input_shape]``."""
        benchmark = self.named()
        cases = benchmark.cases(self.scenario, self.design_input == "pilots")
        with torch.no_grad():
            return torch.cat(
                [self.inputs_for(truth, benchmark.fixed_conditions, k) for k, truth in enumerate(cases)]
            ).numpy()

    def score(self, outputs: Any) -> Row:
        """For outputs to `test_inputs`: the `score`, where higher is better, `score_ci`, `rate` and `gain_db`."""
        benchmark, network = self.named(), self.shell.without_module()
        network.module = Replay(outputs, CASES, network)
        cases = benchmark.cases(self.scenario, self.design_input == "pilots")
        return benchmark.row(self.contestant("yours", "Yours", network.eval()), cases)

    def leaderboard(self) -> list[Row]:
        """Rows like that of `score`, best first."""
        return self.named().leaderboard()

    def __repr__(self) -> str:
        name = self.benchmark.name if self.benchmark else self.name
        return f"Task {name}: float32 {['batch', *self.input_shape]} to {['batch', *self.output_shape]}"

    # What a run calls.

    @cached_property
    def shell(self) -> PlainNetwork:
        """The network that a plain module goes into."""
        with torch.device("cpu"), own_random_state(0):
            return self.make_shell()

    def make_shell(self) -> PlainNetwork:
        raise NotImplementedError

    def model_options(self, kind: type[Network], options: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments of a network's constructor that the task settles, where `options` lacks them."""
        return {}

    def check(self, network: Any) -> None:
        """Refuse a network that does not do what the task's settings say."""

    def why_store(self, kind: Any) -> str | None:
        """Why a network of this class needs a dataset, if it does. None stands for a plain module."""
        return None

    def cases(self, network: Any, read: bool = False) -> Cases:
        """Without `read` nothing is read or drawn yet, which is enough to know the loaders' lengths."""
        raise NotImplementedError

    def prepare(self, build: Callable[..., Network], is_new: bool) -> tuple[Network, Cases]:
        network = build()
        return network, self.cases(network, read=True)

    def learner(self, network: Network, optimizer: OptimizerSettings) -> Learner:
        if isinstance(network, PlainNetwork):
            network.use_loss(self.own_loss if callable(self.own_loss) else None)
        return self.learner_kind(network, optimizer, self.scenario.seed, self.metrics)

    def provenance(self, network: Network, earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Which channels training and validation use, with those in the `earlier` origin of a fine-tuned network."""
        earlier, dataset = earlier or {}, self.dataset
        seen, signatures = dict(earlier.get("seen", {})), unpacked(earlier.get("seen_signatures", ""))
        if dataset:
            seen |= {file: max(row, seen.get(file, 0)) for file, row in dataset.seen_channels().items()}
            if (key := ("signatures", dataset.hash)) not in self.cache:
                self.cache[key] = dataset.seen_signatures()
            signatures = np.concatenate([signatures, self.cache[key]])
        return {"seen": seen, "seen_signatures": packed(signatures)} if len(signatures) or seen else {}

    def described(self) -> dict[str, Any]:
        """The settings that an evaluation takes over."""
        scenario = to_plain(self.scenario)
        described = {key: scenario[key] for key in ("system", "propagation", "scene", "eta", "snr_db")}
        return described | {"dataset_hash": self.dataset and self.dataset.hash}

    def evaluation_keys(self) -> dict[str, Any]:
        """The keys of an evaluation on this task."""
        keys = {key: value for key, value in self.described().items() if key != "dataset_hash"}
        return keys | ({"dataset": str(self.dataset.store.path)} if self.dataset else {})

    @cached_property
    def _loaders(self) -> dict[tuple[str, int | None], Loader]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_loaders"} | {"keys": {}}

    # What a leaderboard calls.

    def named(self) -> Benchmark:
        if not self.benchmark:
            raise UserError(f"task={self.name} has no fixed test set. Use a named task, such as room_pilots.")
        return self.benchmark

    def inputs_for(self, truth: Problem, conditions: Conditions, batch: int) -> Tensor:
        """What a plain module gets for these test cases."""
        raise NotImplementedError

    def contestant(self, name: str, label: str, network: Any) -> Entry | Finder:
        """A network as a row, once it is known to work from what the task gives, and from no more."""
        require(
            network.task_name == self.name, f"{label} is for task={network.task_name}, and {self.named().name} is not."
        )
        network.check_system(self.system)
        return self._contestant(name, label, network)

    def _contestant(self, name: str, label: str, network: Any) -> Entry | Finder:
        return Entry(name, label, network.design)

    def rival(self, name: str) -> Entry | Finder | None:
        """A classical method that is this task's own."""
        return None

    # What an evaluation and a design call, for a network of this task.

    @staticmethod
    def scenario_of(network: Any, scene: Scene) -> dict[str, Any]:
        """The keys that an evaluation takes from a network, beside its system, unless the user sets them."""
        settings = network.origin.get("settings", {})
        return {key: settings[key] for key in ("eta", "propagation") if key in settings}

    @staticmethod
    def usual_methods(system: System) -> list[str] | None:
        """The model-based rows beside its networks, where those differ from the default of `methods`."""
        return None

    @staticmethod
    def method(network: Any, link: Link, solver: MMOAltMin, seed: int) -> Method:
        """The network as a method of design."""
        raise NotImplementedError
