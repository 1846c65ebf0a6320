"""What every task's Lightning data module has in common."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeVar

import numpy as np
import pytorch_lightning as pl
import torch
from pydantic import Field

from thzjrc.data_gen import Purpose
from thzjrc.data_gen.dataset import Split
from thzjrc.data_gen.sampling import Draw, generator
from thzjrc.errors import require
from thzjrc.parallel import available_cores
from thzjrc.physics.system import MAX_TARGETS
from thzjrc.schema import Bounded, Count, NonNegative, Positive
from thzjrc.training.ahead import DrawnAhead

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task

T = TypeVar("T")
SPLITS: dict[Purpose, Split] = {Purpose.TRAINING: "train", Purpose.VALIDATION: "validation", Purpose.TEST: "test"}
PURPOSES = {split: purpose for purpose, split in SPLITS.items()}


@dataclass(frozen=True)
class DataSettings(Bounded):
    """See ``conf/data/default.yaml`` for each key."""

    _group = "data"
    batch_size: Annotated[int, Field(ge=1, le=2**16)] = 16
    buffer_mb: Positive = 256
    epoch_samples: Annotated[int, Field(ge=1, le=10**12)] | None = None
    validation_samples: Annotated[int, Field(ge=1, le=2**16)] = 128
    channel_error_db: tuple[float, float] | None = None
    direction_error_deg: NonNegative = 0.0
    echo_snr_db: tuple[float, float] = (-14.0, 14.0)
    snapshots: Annotated[int, Field(ge=1, le=10**5)] = 100
    coherent_share: Annotated[float, Field(ge=0, le=1)] = 0.4
    positions: Annotated[int, Field(ge=1, le=10**9)] | None = None
    least_snapshots: Count | None = None
    least_targets: Annotated[int, Field(ge=1, le=MAX_TARGETS)] | None = None
    echo_spread_db: Annotated[float, Field(ge=0, le=100)] = 0.0
    pilot_snr_db: tuple[float, float] | None = None
    samples: Annotated[int, Field(ge=1, le=10**9)] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("channel_error_db", "echo_snr_db", "pilot_snr_db"):
            low, high = getattr(self, name) or (0, 0)
            require(-100 <= low <= high <= 100, f"data.{name} must be a range from low to high, within [-100,100].")
        require((self.least_snapshots or 1) <= self.snapshots, "data.least_snapshots must not exceed data.snapshots.")

    @property
    def varies_echoes(self) -> bool:
        return bool(self.least_snapshots or self.least_targets or self.echo_spread_db)


class SampleCount(NamedTuple):
    """How many distinct samples a run saw, of those `available`. None stands for samples that are drawn afresh."""

    seen: int
    available: int | None

    def __str__(self) -> str:
        source = ", each drawn afresh" if self.available is None else f" of {self.available:,}"
        return f"{self.seen:,} distinct training samples{source}"


@dataclass(frozen=True)
class Batches:
    """A loader that makes each batch when it is needed."""

    make: Callable[[int], Any]
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return map(self.make, range(self.count))


def map_tensors(change: Callable[[torch.Tensor], torch.Tensor], held: Any) -> Any:
    """A copy of nested dataclasses, dicts, lists and tuples, with each tensor changed."""
    if isinstance(held, torch.Tensor):
        return change(held)
    if isinstance(held, dict):
        return {key: map_tensors(change, each) for key, each in held.items()}
    if isinstance(held, list | tuple):
        items = [map_tensors(change, each) for each in held]
        return type(held)(*items) if hasattr(held, "_fields") else type(held)(items)
    if is_dataclass(held) and not isinstance(held, type):
        return replace(held, **map_tensors(change, {f.name: getattr(held, f.name) for f in fields(held) if f.init}))
    return held


def on_device(batch: Any, device: torch.device) -> Any:
    """Lightning's own way refuses frozen dataclasses."""
    return batch.to(device) if hasattr(batch, "to") else map_tensors(lambda each: each.to(device), batch)


def own_copy(cases: T) -> T:
    """A copy that a method may write to. Tensors are cloned first, as `deepcopy` would copy all that a view is of."""
    clones: dict[int, Any] = {}
    map_tensors(lambda each: clones.setdefault(id(each), each.clone()), cases)
    return copy.deepcopy(cases, clones)


def _warmed(batch_at: Callable[[int], Any], warm_up: Callable[[Any], None] | None, position: int) -> Any:
    batch = batch_at(position)
    if warm_up:
        warm_up(batch)
    return batch


class TaskData(pl.LightningDataModule):
    """Numbered cases, dealt out so that no two DDP processes get the same one."""

    DEFAULT_EPOCH_SAMPLES = 4096
    MOST_WORKERS = 0  # that draw training batches ahead: one where `batch` keeps a state, and none for a user's code
    PREFERS_PROCESSES = False
    warm_up: Callable[[Any], None] | None = None  # of each training batch, in its worker
    conditions = ""  # of the held-out cases, where an evaluation has others
    test_set: Batches | None = None  # a named task's, which every process scores whole

    def __init__(self, task: "Task") -> None:
        super().__init__()
        self.task: Any = task
        self.seed, self.settings = task._run_settings.seed, task._run_settings.data
        self.position = 0  # training batches served, over all epochs
        self._planned_world = 1

    def state_dict(self) -> dict[str, Any]:
        return {"position": self.position}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.position = state["position"]

    def batch(self, purpose: Purpose, cases: range) -> Any:
        return self.task.draw(SPLITS[purpose], cases, self._rng(purpose, cases))

    @property
    def place(self) -> tuple[int, int]:
        """This process's rank, and the number of processes."""
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, self._planned_world)

    def batch_counts(self, world: int) -> dict[str, int]:
        """The loaders' lengths, if `world` processes were to share the work."""
        self._planned_world = world
        loaders = {"training": self.train_dataloader, "validation": self.val_dataloader, "test": self.test_dataloader}
        return {stage: len(loader()) for stage, loader in loaders.items()}

    def sample_count(self) -> SampleCount:
        """Over all processes, and all attempts of a resumed run."""
        return SampleCount(self.position * self.settings.batch_size * self.place[1], None)

    def conclude(self, network: Any) -> None:
        """The last word on the trained network, before it is saved."""

    def train_dataloader(self) -> Batches:
        return self._stream(
            lambda position: self.batch(Purpose.TRAINING, self._cases_at(position)), self._epoch_batches()
        )

    def val_dataloader(self) -> Batches:
        return self._held_out(Purpose.VALIDATION)

    def test_dataloader(self) -> Batches:
        return self.test_set or self._held_out(Purpose.TEST)

    def loader(self, split: Split) -> Batches:
        loaders = {"train": self.train_dataloader, "validation": self.val_dataloader, "test": self.test_dataloader}
        require(split in loaders, f"There is no split {split}. Give train, validation or test.")
        return loaders[split]()

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return on_device(batch, device)

    def _stream(self, batch_at: Callable[[int], Any], count: int) -> Batches:
        """An endless sequence, served `count` batches to an epoch from wherever it stands."""

        workers = min(self.MOST_WORKERS, max(1, available_cores() // self.place[1] - 1))
        warmed = partial(_warmed, batch_at, self.warm_up)
        serve = DrawnAhead(warmed, workers, self.PREFERS_PROCESSES) if workers else warmed

        def next_batch(_: int) -> Any:
            self.position += 1
            return serve(self.position - 1)

        return Batches(next_batch, count)

    def _cases_at(self, position: int) -> range:
        rank, world = self.place
        size = self.settings.batch_size
        return range((position * world + rank) * size, (position * world + rank + 1) * size)

    def _epoch_batches(self) -> int:
        samples = self.settings.epoch_samples or self.DEFAULT_EPOCH_SAMPLES
        return -(-samples // (self.settings.batch_size * self.place[1]))

    def _held_out(self, purpose: Purpose) -> Batches:
        rank, world = self.place
        size = self._held_out_batch()
        cases = range(self._held_out_count(purpose))
        require(
            len(cases) >= world,
            f"{world} processes need a validation and a test sample each. Raise data.validation_samples.",
        )
        mine = cases[rank * len(cases) // world : (rank + 1) * len(cases) // world]
        return Batches(lambda k: self.batch(purpose, mine[k * size : (k + 1) * size]), -(-len(mine) // size))

    def _held_out_batch(self) -> int:
        return self.settings.batch_size

    def _held_out_count(self, purpose: Purpose) -> int:
        return self.settings.validation_samples

    def _rng(self, purpose: Purpose, cases: range) -> np.random.Generator:
        return generator(self.seed, purpose, Draw.NOISE, cases.start)
