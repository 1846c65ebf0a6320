"""What a task is: cases to draw, a way to run a method on them, and metrics."""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from thzjrc.data_gen.dataset import Split
from thzjrc.evaluation.benchmark import Benchmark, Row, benchmark_of
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Result, Scorer
from thzjrc.models.losses import mean_loss
from thzjrc.models.plain import PlainNetwork, Shape, TaskModule
from thzjrc.training.data import Batches, DataSettings, on_device
from thzjrc.training.metrics import Metric
from thzjrc.training.setup import TrainingSetup, setup_of, system_of, with_run_settings


@dataclass(frozen=True)
class Cases:
    """A batch of cases. Each part has a row for each case.

    Attributes:
        known: what a method may be shown.
        truth: what `Task.run` simulates with and the metrics compare with. It has a `len`.
        group: a number or a name that cases share if they are not independent, such as the frames of one drive.
    """

    known: Any
    truth: Any
    group: Any = None

    def __len__(self) -> int:
        return len(self.truth)


@dataclass(frozen=True)
class Loader:
    """Pairs of a module's inputs and their truth. Each pass over the training split goes on from the last."""

    batches: Batches
    pair: Callable[[Any], tuple[Tensor, Any]]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[tuple[Tensor, Any]]:
        for batch in self.batches:
            with torch.no_grad():
                pair = self.pair(batch)
            yield pair


@dataclass(frozen=True)
class RunSettings:
    """What `thzjrc.task` was given beside the task's own settings. `thzjrc.train` adds to its `keys`."""

    seed: int = 0
    data: DataSettings = DataSettings()
    loss: Any = None
    metrics: Sequence[Metric] = ()
    keys: Mapping[str, Any] = field(default_factory=dict)


class Task:
    """A problem for a network. Subclass it, and give it the shapes, `draw`, `run`, `metrics` and `baselines`.

    Attributes:
        Config: a frozen dataclass of the task's own keys. `config` is the instance.
        input_shape: of one case, as a plain module takes it.
        output_shape: of one case, as a plain module returns it.
        metrics: the first is the score, where higher is better. The loss, the monitor and the board read it.
        benchmark: makes it a named task, with a frozen test set and a board.
        sizes: for a finite set of rows, how many each of `train`, `validation` and `test` has.
    """

    @dataclass(frozen=True)
    class Config:
        pass

    name: ClassVar[str] = ""
    input_shape: Shape
    output_shape: Shape
    metrics: Sequence[Metric]
    benchmark: Benchmark | None = None
    sizes: Mapping[str, int] | None = None
    _run_settings: RunSettings = RunSettings()
    _setup_class: ClassVar[type[TrainingSetup]] = TrainingSetup
    _scorer_class: ClassVar[type[Scorer]] = Scorer
    _served: Cases | None = None  # the loader's last batch

    def __init__(self, config: Any = None) -> None:
        self.config = self.Config() if config is None else config

    @cached_property
    def config(self) -> Any:
        return self.Config()  # for a subclass whose constructor does not call ours

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = cls.name or cls.__name__

    # What a task gives.

    def draw(self, split: Split, numbers: Any, rng: np.random.Generator) -> Cases:
        """The cases with these `numbers` in a split. All chance comes from `rng`, the noise that `run` adds too."""
        raise NotImplementedError

    def run(self, method: Any, cases: Any) -> Any:
        """The answers of a network or a baseline, with gradients. It may loop, and never hands over the truth."""
        raise NotImplementedError

    def baselines(self) -> Mapping[str, Any]:
        """The classical methods that `run` takes, by name."""
        return {}

    def wrap(self, module: nn.Module) -> PlainNetwork:
        """A plain module as a network, which checks the shape of its outputs and can be saved."""
        trial = copy.copy(self)  # weights may be counted on the meta device, and nothing made there may be cached
        with torch.device("cpu"):
            cases = trial.draw(
                "validation", range(min(2, (self.sizes or {}).get("validation", 2))), np.random.default_rng(0)
            )
        return self._wrapper().around(
            module, lambda network: trial.run(network, on_device(cases, network.module_device))
        )

    def training_loss(self, network: Any, cases: Any) -> Tensor:
        """Minus the mean score. Override it with a smooth form where the score has no gradient."""
        return -self.metrics[0].function(self.run(network, cases), cases.truth).float().mean()

    def sections(self, results: Mapping[str, Result]) -> Iterable[Section]:
        """The task's own part of a report, from each row's result by its name."""
        return ()

    # What a user calls.

    def loader(self, split: Split = "train", batch_size: int | None = None) -> Loader:
        """``(inputs, truth)`` for a loop of your own, over `train`, `validation` or `test`."""
        loaders = vars(self).setdefault("_loaders", {})
        if (split, batch_size) not in loaders:  # so that the next epoch goes on from where this one ends
            data = self._run_settings.data
            task = with_run_settings(self, data=replace(data, batch_size=batch_size or data.batch_size))
            loaders[split, batch_size] = Loader(setup_of(task).batches(split), self._pair)
        return loaders[split, batch_size]

    def loss(self, outputs: Tensor, truth: Any) -> Tensor:
        """One number, from a module's outputs and the loader's truth."""
        network = self._wrapper()
        if own_loss := self._run_settings.loss:
            return mean_loss(own_loss(network.checked(outputs, len(truth)), truth))
        network.module = _Answering(outputs)
        served = self._served
        is_served = served is not None and served.truth is truth
        cases = served if is_served else Cases(outputs.new_zeros(len(truth), *self.input_shape), truth)
        return self.training_loss(network, on_device(cases, outputs.device))

    def network(self, module: nn.Module) -> PlainNetwork:
        """A module from a loop of your own, as a network that is evaluated and saved like any other."""
        return self.wrap(module)

    def leaderboard(self) -> list[Row]:
        """The published rows, best first."""
        return benchmark_of(self).leaderboard()

    def __repr__(self) -> str:
        name = self.benchmark.name if self.benchmark else self.name
        return f"Task {name}: float32 {['batch', *self.input_shape]} to {['batch', *self.output_shape]}"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_loaders", "_served")}

    def _wrapper(self) -> PlainNetwork:
        return TaskModule(system_of(self), self.name, list(self.input_shape), list(self.output_shape))

    def _pair(self, cases: Any) -> tuple[Tensor, Any]:
        """The inputs are those of the module's first call in `run`."""
        network = self._wrapper()
        network.module = module = _Answering(torch.ones(len(cases), *self.output_shape))
        self.run(network, cases)
        self._served = cases
        return module.inputs[0], cases.truth


class _Answering(nn.Module):
    """Stands in for a module whose outputs are at hand."""

    def __init__(self, outputs: Tensor) -> None:
        super().__init__()
        self.outputs = outputs
        self.inputs: list[Tensor] = []

    def forward(self, inputs: Tensor, *more: Any) -> Any:
        self.inputs.append(inputs)
        return (self.outputs, *more) if more else self.outputs
