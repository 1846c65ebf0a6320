"""What the tasks `channel`, `pilots` and `directions` share: a scenario, a store, and an array with errors."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from thzjrc.data_gen import Dataset, DatasetConfig, Purpose, Scenario
from thzjrc.data_gen.generation import matching_store
from thzjrc.data_gen.sampling import Draw, generator
from thzjrc.effort import FULL, Effort
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import Benchmark, Row, benchmark_of
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.scoring import score_entries, scorer_of
from thzjrc.models.losses import mean_loss
from thzjrc.models.network import Objective
from thzjrc.models.plain import PlainNetwork, Shape, Truth
from thzjrc.models.recipes import own_random_state
from thzjrc.physics import Sounding, System
from thzjrc.physics.as_built import ArrayErrors, DrawnErrors
from thzjrc.schema import to_plain
from thzjrc.tasks.contract import RunSettings, Task
from thzjrc.tasks.replay import Replay
from thzjrc.training.data import DataSettings
from thzjrc.training.setup import setup_of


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


@dataclass(frozen=True, eq=False, repr=False)
class BuiltInTask(Task):
    """The tasks that `thzjrc.task` makes from the keys of ``thzjrc-train``.

    A plain module maps float32 ``[batch, *input_shape]`` to ``[batch, *output_shape]``, flat or not.
    """

    scenario: Scenario
    dataset: Dataset | None = None
    planned_store: PlannedStore | None = None  # with `data.generate`
    sounding: Sounding = Sounding()
    probes: Literal["scattered", "matched", "learned", "prior"] = "scattered"
    sensing: Sensing = Sensing()
    errors: DrawnErrors | None = None
    benchmark: Benchmark | None = None
    effort: Effort = FULL
    _run_settings: RunSettings = RunSettings()
    _cache: dict[Any, Any] = field(default_factory=dict)  # what is slow to read, which copies share

    @property
    def system(self) -> System:
        return self.scenario.system

    @property
    def data(self) -> DataSettings:
        return self._run_settings.data

    @property
    def input_shape(self) -> Shape:  # type: ignore[override]
        return self.wrapper.input_shape

    @property
    def output_shape(self) -> Shape:  # type: ignore[override]
        return self.wrapper.output_shape

    def wrap(self, module: nn.Module) -> PlainNetwork:
        return self.wrapper.around(module)

    def training_loss(self, network: Any, cases: Any) -> Tensor:
        return network.loss_for(self._objective, cases)

    def loss(self, outputs: Tensor, truth: Truth) -> Tensor:
        """One number, from a module's outputs and the loader's truth."""
        truth = truth.to(outputs.device) if isinstance(outputs, Tensor) else truth
        own_loss = self._run_settings.loss
        return mean_loss(own_loss(truth.shaped(outputs), truth) if callable(own_loss) else truth.loss(outputs))

    def network(self, module: nn.Module) -> PlainNetwork:
        network = self.wrap(module)
        settings = scenario_keys(self.scenario) | {"dataset_hash": self.dataset and self.dataset.hash}
        network.origin = setup_of(self).provenance(network) | {"settings": settings}
        return network

    def test_inputs(self) -> np.ndarray:
        """A named task's test set, as float32 ``[cases, *input_shape]``."""
        benchmark_of(self)
        with torch.no_grad():
            return torch.cat([self._inputs(cases) for cases in setup_of(self).batches("test")]).numpy()

    def score(self, outputs: object) -> Row:
        """For outputs to `test_inputs`: the `score`, where higher is better, `score_ci`, `rate` and `gain_db`."""
        network, scorer = self.wrapper.without_module(), scorer_of(self)
        network.module = Replay(outputs, benchmark_of(self).cases, network)
        (result,) = score_entries(scorer, [Entry("yours", "Yours", network.eval())], scorer.batches())
        require(not result.failure, str(result.failure))
        row = {key: value for key, value in result.row().items() if key != "scores"}
        return row | ({"differs": changed} if (changed := scorer.changes_from_board()) else {})

    @cached_property
    def wrapper(self) -> PlainNetwork:
        """The network that a plain module goes into."""
        with torch.device("cpu"), own_random_state(0):
            return self._wrapper()

    @property
    def _objective(self) -> Objective:
        return Objective(None, None, self.loss)

    def _pair(self, cases: Any) -> tuple[Tensor, Truth]:
        inputs, truth = self.wrapper.pair(cases)
        return inputs, truth.aiming_at(self._objective)

    def _inputs(self, cases: Any) -> Tensor:
        """What a plain module gets for these test cases."""
        return self._pair(cases)[0]

    def _errors_of(self, purpose: Purpose, first_case: int) -> ArrayErrors | None:
        """Each batch meets another array."""
        return self.errors(generator(self.scenario.seed, purpose, Draw.ARRAY, first_case)) if self.errors else None


def scenario_keys(scenario: Scenario) -> dict[str, Any]:
    """The settings that an evaluation takes over from a task, or from a network's training."""
    keys = to_plain(scenario)
    return {key: keys[key] for key in ("system", "propagation", "scene", "eta", "snr_db")}
