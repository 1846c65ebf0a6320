"""The rows of one shard: channels drawn or copied, and samples solved."""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from thzjrc.data_gen.layout import DatasetConfig, Imported, Rows
from thzjrc.data_gen.sampling import Purpose
from thzjrc.data_gen.store import Store
from thzjrc.physics import Paths, System, comm_precoder
from thzjrc.physics.precoders import power_scale
from thzjrc.physics.wiring import analog_precoder, shifter_phases
from thzjrc.solvers import Design, Problem

PHASE_STEP = 2 * math.pi / 2**16
BATCH_BYTES = 2**22  # of F_RF and F_C: what one pass keeps in cache


class ChannelSource(Protocol):
    """A user's channels, read a few at a time."""

    @property
    def summary(self) -> Imported: ...

    def __len__(self) -> int: ...

    def read(self, rows: range) -> np.ndarray:
        """``[row, subcarrier, rx, tx]``, complex64."""
        ...


def channel_rows(config: DatasetConfig, rows: range, source: ChannelSource | None) -> Rows:
    if source is not None:
        matrix = source.read(rows)
        return {"matrix": matrix, "valid": np.asarray(matrix.any((1, 2, 3)))}
    return {name: values.numpy() for name, values in vars(config.paths(Purpose.DATASET, rows)).items()}


def channels_from(config: DatasetConfig, rows: Rows, dense: bool = False) -> Tensor:
    """Stored channels as ``[channel, subcarrier, rx, tx]``; drawn ones are compact unless `dense`."""
    if config.imported:
        return torch.from_numpy(rows["matrix"])
    return config.channel(Paths(**{name: torch.from_numpy(values) for name, values in rows.items()}), dense)


def stored_design(system: System, phases: np.ndarray, f_bb: np.ndarray) -> Design:
    return Design(analog_precoder(torch.from_numpy(phases) * PHASE_STEP, system), torch.from_numpy(f_bb))


def sample_rows(store: Store, rows: range) -> Rows:
    config = store.config
    out, done = config.empty_rows("samples", len(rows)), 0
    for channel, problem in _problems(store, rows):
        for name, values in (label(config, problem) | {"channel_index": channel}).items():
            out[name][done : done + len(problem)] = values
        done += len(problem)
    return out


def label(config: DatasetConfig, problem: Problem) -> Rows:
    """Solve, round the phases to 16 bits, and score the design as it will be read back."""
    system = config.system
    solved = config.solver.solve(problem) if system.phase_bits is None else config.solver(problem)
    phases = (shifter_phases(solved.f_rf, system) / PHASE_STEP).round().int().short().numpy()  # +π wraps to −π
    precoder = stored_design(system, phases, solved.f_bb.numpy()).precoder
    scale = power_scale(precoder)
    precoder = precoder * scale
    scores = {"cost": problem.cost(precoder), "rate": problem.rate(precoder), "gain_db": problem.gain_db(precoder)}
    tensors = scores | {"targets": problem.targets, "f_bb": solved.f_bb * scale}
    return {"phases": phases} | {name: values.numpy() for name, values in tensors.items()}


def batch_size(system: System) -> int:
    return max(1, BATCH_BYTES // (8 * system.tx_ports * (system.rf_chains + system.subcarriers * system.streams)))


def _problems(store: Store, rows: range) -> Iterator[tuple[int, Problem]]:
    """Batches of scenes, with each channel's index. A channel's F_C is worked out once."""
    config, size = store.config, batch_size(store.config.system)
    ordinals = range(rows.start // config.scenes, (rows.stop - 1) // config.scenes + 1)
    loaded = range(0)
    for ordinal in ordinals:
        index = int(config.usable_channels[ordinal])
        if index not in loaded:
            end = min(index + config.shard_rows("channels"), config.usable_channels[ordinals[-1]] + 1)
            loaded = range(index, end)
            stored = store.read("channels", loaded)
        channel = channels_from(config, {name: values[[index - loaded.start]] for name, values in stored.items()})
        comm = comm_precoder(channel, config.system.streams)
        first = ordinal * config.scenes
        scenes = range(max(rows.start - first, 0), min(rows.stop - first, config.scenes))
        for start in range(0, len(scenes), size):
            targets = config.targets(Purpose.DATASET, ((index, scene) for scene in scenes[start : start + size]))
            repeated = (len(targets), -1, -1, -1)
            problem = Problem(config.system, channel.expand(repeated), targets, config.eta, config.snr_db)
            yield index, problem.with_comm(comm.expand(repeated))
