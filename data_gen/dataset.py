"""Reading a finished dataset."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from thzjrc.data_gen.labelling import channels_from, paths_from, stored_design
from thzjrc.data_gen.layout import Rows
from thzjrc.data_gen.store import Store
from thzjrc.data_gen.torch_samples import TorchSamples
from thzjrc.errors import require
from thzjrc.estimation.site import Factors, Site
from thzjrc.io.recognition import SIZE, matrix_signatures, path_signatures
from thzjrc.physics.system import Angles
from thzjrc.solvers import Problem

Split = Literal["train", "validation", "test"]
HELD_CHANNEL_BYTES = 2**26  # a store's channels are kept in memory up to this size


@dataclass(frozen=True)
class Sample:
    """One labelled case, as NumPy arrays."""

    dataset: "Dataset"
    channel_index: int
    targets: np.ndarray  # [target, 2], degrees
    label: np.ndarray  # [subcarrier, tx, stream], F_RF @ F_BB
    f_rf: np.ndarray  # [tx, rf]
    f_bb: np.ndarray  # [subcarrier, rf, stream]
    cost: float
    rate: float
    gain_db: float

    @cached_property
    def channel(self) -> np.ndarray:
        """H, ``[subcarrier, rx, tx]``; built on first use."""
        return self.dataset.channels(np.array([self.channel_index]), dense=True)[0].numpy()


class Dataset:
    """A sequence of `Sample`s. A fault in the store raises an error that names the shard."""

    def __init__(self, path: str | Path) -> None:
        self.store = Store(path)
        self.store.check(self.store.shards)
        self.config, self.system, self.hash = self.store.config, self.store.config.system, self.store.hash

    def __len__(self) -> int:
        return self.config.rows("samples")

    def __fspath__(self) -> str:
        """So that it serves wherever its path does."""
        return str(self.store.path)

    def __getitem__(self, index: int) -> Sample:
        index = range(len(self))[operator.index(index)]
        return next(self._samples(range(index, index + 1)))

    def __iter__(self) -> Iterator[Sample]:
        for first in range(0, len(self), 64):
            yield from self._samples(range(first, min(first + 64, len(self))))

    def split(self, name: Split) -> range:
        """The samples of one split. The last tenth of the channels is `test`, and the tenth before `validation`."""
        count = len(self.channel_indices(name))
        first = sum(map(len, self.config.split_channels[: get_args(Split).index(name)]))
        return range(first * self.config.scenes, (first + count) * self.config.scenes)

    def seen_channels(self) -> dict[str, int]:
        """For a user's file, its fingerprint and the first row that neither training nor validation uses."""
        first_test = self.channel_indices("test")[0]
        return {self.config.imported.fingerprint: int(first_test)} if self.config.imported else {}

    def seen_signatures(self) -> np.ndarray:
        """Of the channels that training and validation use."""
        spent = np.concatenate([self.channel_indices("train"), self.channel_indices("validation")])
        return self.signatures(spent).reshape(-1, SIZE)

    def signatures(self, indices: np.ndarray) -> np.ndarray:
        """What recognises the channels at rising `indices` wherever they turn up again."""

        def of_block(block: np.ndarray) -> np.ndarray:
            rows = self.channel_rows(block)
            if self.config.has_matrices:
                return matrix_signatures(self.system, channels_from(self.config, rows))
            return path_signatures(self.system, paths_from(self.config, rows))

        size = max(1, min(256, HELD_CHANNEL_BYTES // self.config.row_bytes("channels")))
        blocks = np.array_split(indices, -(-len(indices) // size))
        return np.concatenate([of_block(each) for each in tqdm(blocks, "noting channels", delay=2, leave=False)])

    def channels(self, indices: np.ndarray, dense: bool = False, orientation: Angles | None = None) -> Tensor:
        """``[channel, subcarrier, rx, tx]`` at rising `indices`; paths give the compact form unless `dense`."""
        system = replace(self.system, orientation=orientation or self.system.orientation)
        return channels_from(replace(self.config, system=system), self.channel_rows(indices), dense)

    def channel_rows(self, indices: np.ndarray) -> Rows:
        """The `channels` arrays at rising `indices`."""
        if self.config.rows("channels") * self.config.row_bytes("channels") <= HELD_CHANNEL_BYTES:
            return {name: values[indices] for name, values in self._all_channels.items()}
        return self.store.read_at("channels", indices)

    @cached_property
    def _all_channels(self) -> Rows:
        return self.store.read("channels", range(self.config.rows("channels")))

    def channel_indices(self, name: Split) -> np.ndarray:
        """The channels of one split."""
        require(name in get_args(Split), f"There is no split {name}. Choose from {', '.join(get_args(Split))}.")
        require(
            all(map(len, self.config.split_channels)),
            f"{self.store.path} has fewer than 3 distinct usable channels, but training, validation and test each "
            "need their own. Generate it with channels=3 or more.",
        )
        return self.config.split_channels[get_args(Split).index(name)]

    def training_positions(self, positions: int | None = None) -> np.ndarray:
        """That many channels of the training split, spread evenly over it, or all."""
        indices = self.channel_indices("train")
        require(
            positions is None or 1 <= positions <= len(indices),
            f"{self.store.path} has {len(indices):,} training positions, not {positions}. Lower data.positions.",
        )
        return indices[np.linspace(0, len(indices) - 1, positions or len(indices)).round().astype(int)]

    def site(self, positions: int | None = None, modes: int | None = None) -> Site:
        """What those `training_positions` tell of their site."""
        indices = self.training_positions(positions)

        def read(numbers: np.ndarray) -> Factors:
            rows = self.channel_rows(indices[numbers])
            if self.config.has_matrices:
                return Factors.of_matrix(channels_from(self.config, rows))
            return Factors.of_paths(self.system, paths_from(self.config, rows))

        return Site.survey(self.system, read, len(indices), modes)

    def as_torch(self, split: Split | None = None, dense: bool = False) -> TorchSamples:
        """A torch `Dataset` of dicts, for the whole store or one split. `dense` adds H itself, which is costly."""
        return TorchSamples(self.store, self.split(split) if split else range(len(self)), dense)

    def __repr__(self) -> str:
        return f"Dataset of {len(self):,} samples at {self.store.path}: {self.system}; labelled by {self.config.method}"

    def problem(self, rows: Rows, dense: bool = False, orientation: Angles | None = None) -> Problem:
        """The inputs behind rows of the `samples` arrays, perhaps for an array that stands otherwise."""
        indices, which = np.unique(rows["channel_index"], return_inverse=True)
        channel, config = self.channels(indices, dense, orientation)[which], self.config
        system = replace(self.system, orientation=orientation or self.system.orientation)
        return Problem(system, channel, torch.from_numpy(rows["targets"]), config.eta, config.snr_db)

    def labels(self, rows: Rows) -> Tensor:
        return stored_design(self.system, rows["phases"], rows["f_bb"]).precoder

    def _samples(self, indices: range) -> Iterator[Sample]:
        rows = self.store.read("samples", indices)
        for i in range(len(indices)):
            design = stored_design(self.system, rows["phases"][i], rows["f_bb"][i])
            arrays = (rows["targets"][i], design.precoder.numpy(), design.f_rf.numpy(), rows["f_bb"][i])
            cost, rate, gain_db = (float(rows[name][i]) for name in ("cost", "rate", "gain_db"))
            yield Sample(self, int(rows["channel_index"][i]), *arrays, cost, rate, gain_db)


def open_dataset(path: str | Path) -> Dataset:
    """A finished store from `thzjrc.generate`: a sequence of `Sample`s, or with `as_torch` a torch `Dataset`."""
    return Dataset(path)
