"""The rows of one shard: channels drawn or copied, and samples solved."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from thzjrc.data_gen.layout import DatasetConfig, Imported, Rows
from thzjrc.data_gen.sampling import Purpose
from thzjrc.data_gen.store import Store
from thzjrc.data_gen.wideband import SharedChannel, suits
from thzjrc.io.paths import PathFile
from thzjrc.parallel import available_cores
from thzjrc.physics import Paths, Rays, System
from thzjrc.physics.precoders import power_scale
from thzjrc.physics.wiring import analog_precoder, shifter_phases
from thzjrc.solvers import Design, Problem

PHASE_STEP = 2 * math.pi / 2**16
SHARED_BATCH = 16
BATCH_BYTES = 2**22  # of F_RF and F_C: what one pass keeps in cache
DEVICE_BYTES = 2**33  # of an accelerator that does not say how many it has
WORKING_COPIES = 24  # of F_RF and F_C, that the solver holds at once


class ChannelSource(Protocol):
    """A user's channels, read a few at a time."""

    @property
    def summary(self) -> Imported: ...

    def __len__(self) -> int: ...

    def read(self, rows: range) -> np.ndarray:
        """``[row, subcarrier, rx, tx]``, complex64."""
        ...


def channel_rows(config: DatasetConfig, rows: range, source: ChannelSource | None) -> Rows:
    if config.has_rays:
        trace = source.rays if isinstance(source, PathFile) else partial(config.rays, Purpose.DATASET)
        size = max(1, BATCH_BYTES // (config.path_slots * config.dense_entries // config.system.one_link.rx_ports))
        blocks = [vars(trace(rows[first : first + size])) for first in range(0, len(rows), size)]
        rays = {name: np.concatenate([block[name].numpy() for block in blocks]) for name in blocks[0]}
        return rays | {"valid": np.asarray(rays["amplitude"].reshape(len(rows), -1).any(1))}
    if source is not None:
        matrix = source.read(rows)
        return {"matrix": matrix, "valid": np.asarray(matrix.any((1, 2, 3)))}
    return {name: values.numpy() for name, values in vars(config.paths(Purpose.DATASET, rows)).items()}


def paths_from(config: DatasetConfig, rows: Rows) -> Paths:
    tensors = {name: torch.from_numpy(values) for name, values in rows.items() if name != "valid"}
    return Rays(**tensors).on(config.system.one_link) if config.has_rays else Paths(**tensors)


def channels_from(config: DatasetConfig, rows: Rows, dense: bool = False) -> Tensor:
    """Stored channels as ``[channel, subcarrier, rx, tx]``; paths give the compact form unless `dense`."""
    if config.has_matrices:
        return torch.from_numpy(rows["matrix"])
    return config.channel(paths_from(config, rows), dense)


def stored_design(system: System, phases: np.ndarray | Tensor, f_bb: np.ndarray | Tensor) -> Design:
    return Design(analog_precoder(torch.as_tensor(phases) * PHASE_STEP, system), torch.as_tensor(f_bb))


def sample_rows(store: Store, rows: range) -> Rows:
    config = store.config
    out, done = config.empty_rows("samples", len(rows)), 0
    for channel, labels in _labelled(store, rows):
        for name, values in (labels | {"channel_index": channel}).items():
            out[name][done : done + len(channel)] = values
        done += len(channel)
    return out


def label(config: DatasetConfig, problem: Problem) -> Rows:
    """Solve, round the phases to 16 bits, and score the design as it will be read back."""
    system = config.system
    if config.solver.device:
        problem = problem.to(config.solver.device)
    if config.method == "direct":
        solved = config.direct.search(problem)
    else:
        solved = config.solver.solve(problem) if system.phase_bits is None else config.solver(problem)
    phases = _stored_phases(solved, system)
    precoder = stored_design(system, phases, solved.f_bb).precoder
    scale = power_scale(precoder)
    precoder = precoder * scale
    scores = {"cost": problem.cost(precoder), "rate": problem.rate(precoder), "gain_db": problem.gain_db(precoder)}
    tensors = scores | {"phases": phases, "targets": problem.targets, "f_bb": solved.f_bb * scale}
    return {name: values.numpy(force=True) for name, values in tensors.items()}


def _label_shared(channel: SharedChannel, targets: Tensor) -> Rows:
    """Rounding the phases to 16 bits moves the scores by less than single precision does."""
    solved, scores = channel.solve(targets)
    tensors = scores | {
        "phases": _stored_phases(solved, channel.config.system),
        "targets": targets,
        "f_bb": solved.f_bb,
    }
    return {name: values.numpy() for name, values in tensors.items()}


def _stored_phases(design: Design, system: System) -> Tensor:
    return (shifter_phases(design.f_rf, system) / PHASE_STEP).round().int().short()  # +π wraps to −π


def batch_size(system: System, device: str | None = None) -> int:
    kind = torch.device(device or "cpu").type
    if kind == "cpu":
        budget = BATCH_BYTES
    else:  # a worker on each core may share the device
        memory = torch.cuda.get_device_properties(device).total_memory if kind == "cuda" else DEVICE_BYTES
        budget = memory // (WORKING_COPIES * available_cores())
    return max(1, budget // (8 * system.tx_ports * (system.rf_chains + system.subcarriers * system.streams)))


def _labelled(store: Store, rows: range) -> Iterator[tuple[np.ndarray, Rows]]:
    """Batches of samples, with their channels' indices. A channel's F_C is worked out once."""
    config, size = store.config, batch_size(store.config.system, store.config.solver.device)
    ordinals = range(rows.start // config.scenes, (rows.stop - 1) // config.scenes + 1)
    together = max(1, min(size // config.scenes, config.shard_rows("channels")))
    if is_shared := suits(config):
        size, together = SHARED_BATCH, 1
    loaded = range(0)
    for group in (ordinals[first : first + together] for first in range(0, len(ordinals), together)):
        indices = config.usable_channels[group.start : group.stop]
        if group[-1] not in loaded:
            loaded = range(group.start, min(group.start + config.shard_rows("channels"), ordinals.stop))
            stored = store.read_at("channels", config.usable_channels[loaded.start : loaded.stop])
        held = np.array(group) - loaded.start
        channel = channels_from(config, {name: values[held] for name, values in stored.items()})
        channels = Problem(config.system, channel, torch.zeros(config.scene.count, 2), config.eta, config.snr_db)
        shared = SharedChannel(config, channels) if is_shared else None
        samples = np.arange(max(rows.start, group.start * config.scenes), min(rows.stop, group.stop * config.scenes))
        for first in range(0, len(samples), size):
            own, scenes = np.divmod(samples[first : first + size] - group.start * config.scenes, config.scenes)
            targets = config.targets(Purpose.DATASET, zip(indices[own].tolist(), scenes.tolist(), strict=True))
            yield (
                indices[own],
                _label_shared(shared, targets) if shared else label(config, channels.on_targets(targets, own.tolist())),
            )
