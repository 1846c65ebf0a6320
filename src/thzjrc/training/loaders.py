"""Shuffled batches from a store. Each is a function of the seed and its position, so a run resumes exactly."""

from typing import Any

import numpy as np

from thzjrc.data_gen import Dataset, Purpose
from thzjrc.data_gen.layout import Rows
from thzjrc.data_gen.sampling import Draw, generator
from thzjrc.data_gen.scattered import ScatteredRows
from thzjrc.errors import require
from thzjrc.models.batches import BeamBatch
from thzjrc.solvers import Problem

COLUMNS = ("channel_index", "targets", "phases", "f_bb")
SLAB_ROWS = 512  # each read from Zarr has a fixed cost of milliseconds
LEAST_SLABS = 8  # in the buffer, or there would be little to shuffle


class ShuffledRows:
    """Batches from a range of a dataset: slabs in random order fill a buffer, which is shuffled in turn.

    Every sample comes once in each pass of `len(self)` batches.
    """

    def __init__(
        self, dataset: Dataset, rows: range, batch_size: int, buffer_mb: float = 256, seed: int = 0, dense: bool = False
    ) -> None:
        self.dataset = dataset
        self.rows = rows
        self.batch_size = batch_size
        self.seed = seed
        self.dense = dense
        config = dataset.config
        system = dataset.system
        rx = system.rx_ports if dense or system.users else config.path_slots
        rx = config.imported.rx_ports if config.imported and config.has_matrices else rx
        self._channel_bytes = 8 * system.subcarriers * system.tx_ports * (rx + system.streams)
        budget = buffer_mb * 1e6
        require(
            self._bytes(batch_size) <= budget,
            f"One batch needs {self._bytes(batch_size) / 1e6:.1f} MB. Raise data.buffer_mb, or lower data.batch_size.",
        )
        batches_that_fit = int(budget / LEAST_SLABS / self._bytes(batch_size))
        self.slab = batch_size * max(1, min(SLAB_ROWS // batch_size, batches_that_fit))
        self.slabs_in_buffer = max(1, int(budget / self._bytes(self.slab)))
        self._held: tuple[int, int] | None = None
        self._buffer: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return -(-len(self.rows) // self.batch_size)

    def __call__(self, position: int) -> BeamBatch:
        cycle, batch = divmod(position, len(self))
        window, first = divmod(batch * self.batch_size, self.slab * self.slabs_in_buffer)
        if self._held != (cycle, window):
            self._hold(cycle, window)
        rows, channel_of, channels, comm = self._buffer
        picks = self._order[first : first + self.batch_size]
        config = self.dataset.config
        if len(picks) == 1 < self.batch_size:  # BatchNorm cannot train on one sample, so another joins it
            picks = self._order[[first, first - 1]]
        problem = Problem(config.system, channels[channel_of[picks]], rows["targets"][picks], config.eta, config.snr_db)
        problem = problem.with_comm(comm[channel_of[picks]])
        label = self.dataset.labels({name: rows[name][picks] for name in ("phases", "f_bb")})
        return BeamBatch(problem, problem, label)

    def _bytes(self, samples: int) -> int:
        config = self.dataset.config
        channels = min(samples, samples * self.rows.step // config.scenes + 2)
        return samples * config.row_bytes("samples") + channels * self._channel_bytes

    def _hold(self, cycle: int, window: int) -> None:
        holds_all = self._buffer and len(self.rows) <= self.slab * self.slabs_in_buffer
        if not holds_all:
            self._buffer = ()  # free the old buffer before the new one is read
            self._buffer = self._fill(cycle, window)
        self._order = generator(self.seed, Purpose.TRAINING, Draw.ORDER, cycle, window).permutation(
            len(self._buffer[1])
        )
        self._held = cycle, window

    def _fill(self, cycle: int, window: int) -> tuple[Any, ...]:
        whole = len(self.rows) // self.slab  # a short last slab stays last, so that batches never straddle buffers
        order = np.r_[generator(self.seed, Purpose.TRAINING, Draw.ORDER, cycle).permutation(whole), whole]
        chosen = np.sort(order[window * self.slabs_in_buffer : (window + 1) * self.slabs_in_buffer])
        slabs = [self.rows[number * self.slab : (number + 1) * self.slab] for number in chosen]
        rows = read_runs(self.dataset, slabs)
        indices, channel_of = np.unique(rows["channel_index"], return_inverse=True)
        channels = self.dataset.channels(indices, self.dense)
        config = self.dataset.config
        return rows, channel_of, channels, Problem(config.system, channels, eta=1, snr_db=config.snr_db).comm


def read_runs(dataset: Dataset, runs: list[range]) -> Rows:
    """Runs of samples, one after the other, without holding any of them twice."""
    if any(run.step > 1 for run in runs):
        return ScatteredRows(dataset.store, "samples").read(np.array([row for run in runs for row in run]))
    rows = dataset.config.empty_rows("samples", sum(map(len, runs)), COLUMNS)
    done = 0
    for run in filter(len, runs):
        for name, values in dataset.store.read("samples", run, COLUMNS).items():
            rows[name][done : done + len(run)] = values
        done += len(run)
    return rows


def spread_runs(rows: range, count: int, length: int = 4) -> list[range]:
    """About `count` samples, in short runs spread evenly over `rows`."""
    stride = max(length, len(rows) // max(1, count // length))
    return [rows[first : first + length] for first in range(0, len(rows), stride)][: -(-count // length)]
