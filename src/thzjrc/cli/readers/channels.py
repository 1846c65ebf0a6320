"""A user's channels: the one reader behind thzjrc-design, thzjrc-generate and thzjrc-evaluate."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from tqdm import tqdm

from thzjrc.cli.keys import suggestion
from thzjrc.cli.readers.axes import LAYOUTS, ROLES, Axes, Sizes, check_axes, is_default_order, padded, readings, show
from thzjrc.cli.readers.containers import Stored, list_arrays, reading
from thzjrc.cli.request import Request
from thzjrc.data_gen.layout import Imported
from thzjrc.errors import UserError, require
from thzjrc.physics import System
from thzjrc.physics.precoders import channel_modes
from thzjrc.physics.system import MAX_CHANNEL_ENTRIES, MAX_PORTS

MAX_ROWS = 10**7
BLOCK_ENTRIES = 2**21
ORDINARY_DB = 40  # further than this from unit power, a file is taken to include path loss


@dataclass(frozen=True)
class FileOptions:
    """The keys of ``conf/channel_file.yaml``."""

    channel: Path
    variable: str | None = None
    axes: tuple[str, ...] | None = None
    layout: Literal["sionna", "sionna_rt", "deepmimo", "teramimo", "altmin"] | None = None
    normalize: bool | Literal["auto"] = "auto"


class ChannelFile:
    """Rows of ``[subcarrier, rx, tx]``. Opening reads the file once, to check it; `notes` says what was assumed.

    Attributes:
        system: the given one, with the file's receive ports and subcarriers where those were left open.
        valid: false for the rows that are all zero.
    """

    def __init__(
        self,
        options: FileOptions,
        system: System,
        rx_is_set: bool = False,
        subcarriers_are_set: bool = False,
        most: int | None = None,
    ) -> None:
        self.path, self.notes = options.channel, list[str]()
        sizes = Sizes(system.tx_ports, system.rx_ports, system.subcarriers, rx_is_set, subcarriers_are_set)
        self.name, self._stored, self._axes = self._choose(options, sizes)
        self._shape = padded(self._stored.shape, self._axes)
        lengths = {role: math.prod(self._shape[axis] for axis in self._where(role)) for role in ROLES}
        rows, subcarriers, rx, tx = lengths.values()
        self.notes.insert(0, f"read {self.name} {show(self._shape)} in {self.path} as {show(self._axes)}: {rows:,} "
                             f"channel(s) of {rx}×{tx} on {subcarriers} subcarrier(s).")  # fmt: skip
        require(
            subcarriers * rx * tx <= MAX_CHANNEL_ENTRIES and rx <= MAX_PORTS and rows <= MAX_ROWS,
            f"{self.path} holds {rows:,} channels of {subcarriers * rx * tx:,} entries. The limits are {MAX_ROWS:,} "
            f"channels, {MAX_CHANNEL_ENTRIES:,} entries each and {MAX_PORTS:,} ports. Split the file, or check axes=.",
        )
        self.row_shape, self._rows = (subcarriers, rx, tx), min(rows, most or rows)
        own_rx = system.rx if rx == system.rx_ports else (max(1, rx // system.ports_per_subarray), 1)
        self.system = replace(system, subcarriers=subcarriers, rx=own_rx)
        self._scan(options.normalize)

    def __len__(self) -> int:
        return self._rows

    def read(self, rows: range) -> np.ndarray:
        return (self._raw(rows) / self._divisor[rows.start : rows.stop, None, None, None]).astype(np.complex64)

    def blocks(self, most: int = 256, first: int = 0) -> Iterator[range]:
        size = max(1, min(most, BLOCK_ENTRIES // math.prod(self.row_shape)))
        return (range(start, min(start + size, len(self))) for start in range(first, len(self), size))

    def covariance_factor(self, modes: int = 64) -> torch.Tensor:
        """The leading modes of the mean of HᴴH over the whole file, ``[subcarrier, mode, tx]``."""
        factor = torch.zeros(self.row_shape[0], 0, self.row_shape[2], dtype=torch.complex64)
        for rows in self.blocks(max(1, 256 // self.row_shape[1])):
            stacked = torch.cat([factor, *torch.from_numpy(self.read(rows))], -2)
            values, vectors = channel_modes(stacked, min(modes, self.row_shape[2]))
            factor = (vectors * values[..., None, :]).mH
        return factor

    def _where(self, role: str) -> list[int]:
        return [axis for axis, name in enumerate(self._axes) if name == role]

    def _raw(self, rows: range) -> np.ndarray:
        """In double precision and C order. Consecutive rows along the last long sample axis are read together."""
        counted = [axis for axis in self._where("sample") if self._shape[axis] > 1]
        order = [axis for role in ROLES for axis in self._where(role)]
        places = zip(*np.unravel_index(rows, [self._shape[axis] for axis in counted]), strict=True) if counted else [()]
        parts = []
        for _, group in groupby(places, key=lambda place: place[:-1]):
            run, index = list(group), [slice(None)] * len(self._shape)
            for axis, first, last in zip(counted, run[0], run[-1], strict=True):
                index[axis] = slice(int(first), int(last) + 1)
            with reading(self.path):
                values = np.asarray(self._stored.read(tuple(index[: len(self._stored.shape)])))
            parts.append(values.reshape(padded(values.shape, self._axes)).transpose(order).reshape(-1, *self.row_shape))
        return np.ascontiguousarray(np.concatenate(parts), np.complex128)

    def _scan(self, normalize: bool | str) -> None:
        digest, level, short = hashlib.sha256(), np.zeros(len(self)), 0
        for rows in tqdm(list(self.blocks()), "checking channels", unit="block", delay=2, leave=False):
            values = self._raw(rows)
            bad = np.flatnonzero(~np.isfinite(values).all((1, 2, 3)))
            if len(bad):
                raise UserError(
                    f"Sample {rows[bad[0]]} (from 0) of {self.path} holds NaN or infinity. Mend or remove it."
                )
            digest.update(values.data)
            peak = np.abs(values).max((1, 2, 3))
            scaled = values / np.where(peak > 0, peak, 1)[:, None, None, None]
            level[rows.start : rows.stop] = peak * np.sqrt(np.mean(np.abs(scaled) ** 2, (1, 2, 3)))
            middle = torch.from_numpy(scaled[peak > 0, self.row_shape[0] // 2].astype(np.complex64))
            short += int((channel_modes(middle, self.system.streams)[0][:, -1] == 0).sum())

        self.valid = level > 0
        require(self.valid.any(), f"Every channel of {self.name} in {self.path} is all zero. Check the file.")
        blocked = np.flatnonzero(~self.valid)
        if len(blocked):
            shown = ", ".join(map(str, blocked[:8])) + ", …" * (len(blocked) > 8)
            self.notes.append(f"skipping {len(blocked):,} blocked (all-zero) channel(s): sample {shown}.")
        if short:
            self.notes.append(
                f"{short:,} channel(s) have rank below system.streams={self.system.streams}, and carry fewer."
            )
        levels_db = 20 * np.log10(level[self.valid])
        extreme = np.abs(levels_db).max() > 300  # past what single precision can square
        require(
            normalize or not extreme, f"{self.path} is too far from unit scale for normalize=false. Leave that out."
        )
        if normalize == "auto":
            normalize = bool(abs(np.median(levels_db)) > ORDINARY_DB or extreme)
        if normalize:
            self.notes.append(f"the mean power is {np.median(levels_db):.0f} dB; each channel is scaled to 0 dB, so "
                              "snr_db is the received SNR. normalize=false keeps the scale.")  # fmt: skip
        self._divisor = np.where(self.valid & bool(normalize), level, 1)
        fingerprint = digest.hexdigest()[:16]
        self.summary = Imported(fingerprint, self.row_shape[1], tuple(blocked.tolist()), bool(normalize))

    def _choose(self, options: FileOptions, sizes: Sizes) -> tuple[str, Stored, Axes]:
        arrays, layout = list_arrays(self.path), LAYOUTS.get(options.layout or "")
        require(arrays, f"{self.path} holds no numeric array. Save the channel as one.")
        variable = options.variable or (layout.variable if layout and layout.variable in arrays else None)
        if variable:
            name = variable.strip("/").replace("/", ".")
            require(
                name in arrays,
                f"{self.path} has no array {variable}.{suggestion(name, arrays)} It holds {_list(arrays)}.",
            )
            arrays = {name: arrays[name]}
        given = options.axes or (layout.axes if layout else None)
        if given:
            check_axes(given)

        def ways(stored: Stored) -> list[Axes]:
            if not given:
                return readings(stored.shape, sizes)
            shape, axes = stored.shape, given
            if options.layout == "sionna" and len(shape) == 6 and not stored.from_matlab:
                axes = axes[1:]  # its ray tracer has no batch axis
            return [axes] if len(shape) <= len(axes) and 0 not in shape and sizes.fit(padded(shape, axes), axes) else []

        candidates = {name: found for name, stored in arrays.items() if (found := ways(stored))}
        require(
            candidates,
            f"No array in {self.path} ({_list(arrays)}) fits {sizes.tx} transmit ports, {sizes.rx} receive ports and "
            f"{sizes.subcarriers} subcarrier(s){f' with axes={show(given)}' if given else ''}. Set system.tx, "
            "system.rx and system.subcarriers to match, such as 'system.tx=[8,8]', or give axes= or layout=.",
        )
        name, found = next(iter(candidates.items()))
        require(
            len(candidates) == 1,
            f"{self.path} holds {len(candidates)} arrays that could be the channel "
            f"({', '.join(list(candidates)[:30])}). Choose one with variable={name}.",
        )
        shape = arrays[name].shape
        default = [axes for axes in found if is_default_order(shape, axes) and not arrays[name].from_matlab]
        choices = " or ".join(f"axes={show(axes)}" for axes in found[:6])
        require(
            len(found) == 1 or default,
            f"{name} {show(shape)} in {self.path} can be read in several ways. Give {choices}.",
        )
        if len(found) > 1:
            self.notes.append(f"assumed the default order of axes; the sizes allow {choices}.")
        return name, arrays[name], (default or found)[0]


def open_channels(request: Request, most: int | None = None, key: str = "channel") -> ChannelFile:
    """The file that `key` names, with its notes printed."""
    options = Request(request.values | {"channel": request.values[key]}).build(FileOptions)
    layout = LAYOUTS.get(options.layout or "")
    if layout and layout.plane and not request.asked("system.plane"):
        request = request.inheriting({"system": {"plane": layout.plane, "port_order": layout.port_order}})
    rx_is_set, subcarriers_are_set = request.asked("system.rx"), "system.subcarriers" in request.typed
    source = ChannelFile(options, request.build(System, "system"), rx_is_set, subcarriers_are_set, most)
    for note in source.notes:
        print(f"note: {note}")
    return source


def _list(arrays: dict[str, Stored]) -> str:
    largest = sorted(arrays.items(), key=lambda item: -math.prod(item[1].shape))
    return ", ".join(f"{name} {show(stored.shape)}" for name, stored in largest[:8]) + ", …" * (len(arrays) > 8)
