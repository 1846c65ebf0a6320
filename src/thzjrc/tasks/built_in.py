"""What the tasks `channel`, `pilots` and `directions` share: a scenario, a store, and an array with errors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from thzjrc.data_gen import Dataset, DatasetConfig, Purpose, Scenario
from thzjrc.data_gen.dataset import Split
from thzjrc.data_gen.generation import matching_store
from thzjrc.effort import FULL, Effort
from thzjrc.errors import UserError, require
from thzjrc.evaluation.benchmark import Benchmark, Row
from thzjrc.evaluation.cases import DENSE_BATCH_ENTRIES, TrialSet
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.scoring import score_entries
from thzjrc.io.recognition import packed, unpacked
from thzjrc.models import Network
from thzjrc.models.batches import BeamBatch
from thzjrc.models.network import Objective
from thzjrc.models.plain import PlainNetwork, Shape, Truth
from thzjrc.models.recipes import own_random_state
from thzjrc.physics import Sounding, System
from thzjrc.physics.as_built import DrawnErrors
from thzjrc.settings import fingerprint, to_plain, to_stored
from thzjrc.solvers.real_array import RealArray
from thzjrc.solvers.score import RATE_PER_MISSING_DB
from thzjrc.tasks.contract import benchmark_of, mean_loss
from thzjrc.tasks.harness import Baseline, Batch, Harness, Net
from thzjrc.tasks.replay import Replay
from thzjrc.training.data import Batches, DataSettings, TaskData
from thzjrc.training.metrics import Metric

Loss = Callable[[Tensor, Any], Tensor]


@dataclass(frozen=True)
class Sensing:
    """The keys under `sensing`: how a plain module listens for echoes, and the grid that it scores."""

    combiner: Literal["random", "matched", "separating", "learned"] = "matched"
    step: float = 1.0
    elevation_step: float = 2.5


@dataclass(frozen=True)
class OnDemand(Mapping[str, Any]):
    """Baselines by name. Some take seconds to tune, so each is made only when it is asked for."""

    makers: Mapping[str, Callable[[], Any]]

    def __getitem__(self, name: str) -> Any:
        return self.makers[name]()

    def __contains__(self, name: object) -> bool:
        return name in self.makers

    def __iter__(self) -> Iterator[str]:
        return iter(self.makers)

    def __len__(self) -> int:
        return len(self.makers)


@dataclass(frozen=True)
class PlannedStore:
    """The store of `data.generate`, which is found or made when it is first read."""

    config: DatasetConfig
    root: Path

    @cached_property
    def dataset(self) -> Dataset:
        return Dataset(matching_store(self.config, self.root))


def name_of(method: object) -> str:
    """For an error's message."""
    return getattr(method, "own_name", None) or getattr(method, "title", None) or "this method"


@dataclass(eq=False, repr=False)
class BuiltInTask(Harness[Net, Baseline, Batch]):
    """The tasks that `thzjrc.task` makes from the keys of ``thzjrc-train``.

    A plain module maps float32 ``[batch, *input_shape]`` to ``[batch, *output_shape]``, flat or not.
    """

    name: ClassVar[str] = "built_in"
    task_metrics: ClassVar[tuple[Metric, ...]]  # beside the score
    task_columns: ClassVar[dict[str, str]]
    keys_from_store: ClassVar[tuple[str, ...]] = ("system", "propagation", "scene", "eta")
    own_keys: ClassVar[tuple[str, ...]]  # of a run: those that not every task reads
    plain_keys: ClassVar[tuple[str, ...]] = ()  # those of them that only a plain module reads
    losses: ClassVar[tuple[str, ...]] = ()  # that `loss=` may name
    uses_store: ClassVar[bool] = True

    scenario: Scenario
    data: DataSettings = DataSettings()
    dataset: Dataset | None = None
    sounding: Sounding = Sounding()
    probes: Literal["scattered", "matched", "learned", "prior"] = "scattered"
    sensing: Sensing = Sensing()
    own_loss: Loss | str | None = None
    own_metrics: Sequence[Metric] = ()
    keys: Mapping[str, Any] = field(default_factory=dict)  # as they were given, for the calls that take this task
    errors: DrawnErrors | None = None
    array: RealArray | None = None  # a calibration is applied to what a run writes
    benchmark: Benchmark | None = None
    cache: dict[Any, Any] = field(default_factory=dict)  # what is slow to read, shared with those calls
    planned_store: PlannedStore | None = None  # with `data.generate`
    effort: Effort = FULL
    made_with: Mapping[str, Any] = field(default_factory=dict)  # `as_keys`, as `keys` gave them

    def __post_init__(self) -> None:
        require(
            not isinstance(self.own_loss, str) or self.own_loss in self.losses,
            f"loss={self.own_loss} is not a loss of task={self.name}. Give "
            f"{''.join(f'{name}, ' for name in self.losses)}a function, or loss._target_.",
        )
        _ = self.all_metrics  # which checks their names

    # What a user calls.

    @property
    def system(self) -> System:  # type: ignore[override]
        return self.scenario.system

    @property
    def seed(self) -> int:  # type: ignore[override]
        return self.scenario.seed

    @property
    def min_gain_db(self) -> float | None:
        """The floor in the score."""
        return self.benchmark.min_gain_db if self.benchmark else None

    @property
    def input_shape(self) -> Shape:  # type: ignore[override]
        return self.wrapper.input_shape

    @property
    def output_shape(self) -> Shape:  # type: ignore[override]
        return self.wrapper.output_shape

    @property
    def metrics(self) -> tuple[Metric, ...]:  # type: ignore[override]
        return (self.score_metric(), *self.task_metrics, *self.own_metrics)

    def batches(self, split: Split) -> Batches:
        if split == "test" and self.benchmark:
            return self.test_set()
        return self.read_data(cast(Net, self.wrapper)).loader(split)

    def loss(self, outputs: Tensor, truth: Truth) -> Tensor:
        """One number, from a module's outputs and the loader's truth."""
        truth = truth.to(outputs.device) if isinstance(outputs, Tensor) else truth
        return mean_loss(
            self.own_loss(truth.shaped(outputs), truth) if callable(self.own_loss) else truth.loss(outputs)
        )

    def network(self, module: nn.Module) -> PlainNetwork:
        network = self.wrap(module)
        network.origin = self.provenance(network) | {"settings": self.described()}
        return network

    def test_inputs(self) -> np.ndarray:
        """A named task's test set, as float32 ``[cases, *input_shape]``."""
        with torch.no_grad():
            return torch.cat([self.module_inputs(cases) for cases in self.test_set()]).numpy()

    def score(self, outputs: object) -> Row:
        """For outputs to `test_inputs`: the `score`, where higher is better, `score_ci`, `rate` and `gain_db`."""
        network = self.wrapper.without_module()
        network.module = Replay(outputs, benchmark_of(self).cases, network)
        (result,) = score_entries(self, [Entry("yours", "Yours", network.eval())], self.test_set())
        require(not result.failure, str(result.failure))
        row = {key: value for key, value in result.row().items() if key != "scores"}
        return row | ({"differs": changed} if (changed := self.changes_from_board()) else {})

    # What each of the three gives.

    def score_metric(self) -> Metric:
        raise NotImplementedError

    def make_wrapper(self) -> PlainNetwork:
        raise NotImplementedError

    def make_data(self, network: Net) -> TaskData:
        raise NotImplementedError

    def module_inputs(self, cases: Batch) -> Tensor:
        """What a plain module gets for these test cases."""
        raise NotImplementedError

    def why_store(self, kind: type[Network] | None) -> str | None:
        """Why a network of this class needs a dataset, if it does. None stands for a plain module."""
        return None

    # What a run calls.

    @cached_property
    def wrapper(self) -> PlainNetwork:
        """The network that a plain module goes into."""
        with torch.device("cpu"), own_random_state(0):
            return self.make_wrapper()

    @property
    def is_scored(self) -> bool:
        return bool(self.benchmark)

    def with_dataset(self, kind: type[Network] | None, name: str) -> Self:
        if self.planned_store:
            return self.changed(dataset=self.planned_store.dataset)
        if self.uses_store and not self.dataset and (reason := self.why_store(kind)):
            raise UserError(f"{name} {reason}. Give data.path= from thzjrc-generate, or data.generate=true.")
        return self

    def wrap(self, module: nn.Module) -> PlainNetwork:
        return self.wrapper.around(module)

    @property
    def objective(self) -> Objective:
        return Objective(None, None, self.loss)

    def training_loss(self, network: Net, cases: Batch) -> Tensor:
        return network.loss_for(self.objective, cases)

    def step_loss(self, network: Net, cases: Batch) -> Tensor:
        return self.training_loss(network, cases)

    def training_data(self, network: Net) -> TaskData:
        data = self.make_data(network)
        data.errors = self.errors
        data.test_set = self.test_set() if self.benchmark else None
        return data

    def read_data(self, network: Net) -> TaskData:
        """`training_data`, with whatever is slow to read."""
        return self.training_data(network)

    def prepare(self, build: Callable[..., Net], is_new: bool) -> tuple[Net, TaskData]:
        network = build()
        return network, self.read_data(network)

    def test_set(self) -> Batches:
        """With the array's `errors`, if the task has any."""
        benchmark = benchmark_of(self)
        scenario = replace(self.scenario, seed=benchmark.seed)
        is_dense = scenario.dense_entries <= DENSE_BATCH_ENTRIES or benchmark.conditions.channel_error_db is not None
        trials = TrialSet(scenario, benchmark.cases, is_dense)
        return Batches(partial(self.test_batch, trials), len(trials.batch_ranges))

    def test_batch(self, trials: TrialSet, number: int) -> Any:
        numbers = trials.batch_ranges[number]
        truth = trials.scenario.problem(Purpose.EVALUATION, numbers, trials.dense)
        known = benchmark_of(self).fixed_conditions.known(truth, number)
        errors = self.errors.of_its_seed() if self.errors else None
        if errors:
            truth = trials.scenario.mounted(errors.orientation).problem(Purpose.EVALUATION, numbers, trials.dense)
        return BeamBatch(known, truth, None, errors)

    def definition(self) -> dict[str, Any]:
        scenario = {key: value for key, value in to_stored(self.scenario).items() if key != "seed"}
        definition = {"task": self.name} | scenario
        if self.benchmark:
            conditions = {key: value for key, value in to_plain(self.benchmark.conditions).items() if key != "power"}
            definition |= {"min_gain_db": self.min_gain_db, "price": RATE_PER_MISSING_DB, "conditions": conditions}
        if self.errors:
            errors = self.errors.of_its_seed()
            gains = torch.view_as_real(torch.cat([errors.port_gain, errors.chain_gain])).double().round(decimals=3)
            definition["errors"] = fingerprint({"gains": gains.tolist(), "orientation": errors.orientation})
        return definition

    def as_keys(self) -> dict[str, Any]:
        """The task as it is now, in the keys of a run."""
        groups = {"data": self.data, "sounding": self.sounding, "sensing": self.sensing}
        keys = to_plain(self.scenario) | {key: to_plain(group) for key, group in groups.items()}
        keys["sounding"]["probes"] = self.probes
        return keys

    def _pair(self, cases: Batch) -> tuple[Tensor, Truth]:
        inputs, truth = self.wrapper.pair(cases)
        return inputs, truth.aiming_at(self.objective)

    def provenance(self, network: Network, earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Which channels training and validation use, with those in the `earlier` origin of a fine-tuned network."""
        earlier = earlier or {}
        dataset = self.dataset
        seen = dict(earlier.get("seen", {}))
        signatures = unpacked(earlier.get("seen_signatures", ""))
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

    # What an evaluation calls.

    @property
    def columns(self) -> dict[str, str]:
        return self.task_columns | {each.name: each.name for each in self.own_metrics}
