"""A user's channel matrices."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from thzjrc.errors import UserError, require
from thzjrc.io.axes import LAYOUTS, Sizes, has_columns, padded
from thzjrc.io.band import Tones, ask_about_idle_places, ask_for_band, check_ports_hear_all, stated_band, tones_of
from thzjrc.io.choosing import NEEDS_PHASES, choose
from thzjrc.io.options import FileOptions
from thzjrc.io.source import Channels
from thzjrc.io.stored import Stored, check_whole, named, narrowed, reading, show, some
from thzjrc.physics import System
from thzjrc.physics.modes import channel_modes

ORDER = ("sample", "subband", "subcarrier", "user", "rx", "tx", "polarisation", "part")
NULL_SHARE = 1e-12  # of the strongest subcarrier's power: an FFT leaves less than this where there was nothing
ROWS_FOR_QUESTIONS = 64  # that are read once a key is missing, to find what else is


class ChannelFile(Channels):
    """Rows of ``[subcarrier, rx, tx]``. Opening reads the file once, to check it. Null subcarriers are left out."""

    axes: tuple[str, ...]
    tones: Tones

    def __init__(
        self, options: FileOptions, system: System, arrays: Mapping[str, Stored], most: int | None = None
    ) -> None:
        super().__init__(options)
        sizes = sizes_of(system, options)
        self.name, self._stored, self.axes, notes = choose(arrays, options, sizes)
        notes += self._pick_transmitter()
        self._shape = padded(self._stored.shape, self.axes)
        self._lengths = {role: math.prod(self._shape[axis] for axis in self._where(role)) for role in ORDER}
        rows, subbands, subcarriers, users, rx, tx = list(self._lengths.values())[:6]
        has_users = "user" in self.axes or system.users is not None
        require(
            "user" not in self.axes or (rx == 1 and system.users in (None, users)),
            f"{self.name} in {self.path} has {users} users of {rx} ports. Users have one port each, and system.users "
            "must match or be left out.",
        )
        require("polarisation" not in self.axes or sizes.polarised, "Pick one with polarisation=0 or polarisation=1.")
        # Where two polarisations share the axis of the ports, one follows the other.
        self._rx, self._tx = slice(None), slice(None)
        if tx != system.tx_ports:
            self._tx = _half(tx, options)
            self._rx = _half(rx, options) if sizes.rx_is_set and rx == 2 * sizes.rx else self._rx
        rx = len(range(users * rx)[self._rx])
        self.row_shape = (subbands * subcarriers, rx, system.tx_ports)
        self._check_size(rows)
        if options.missing_chunks == "refuse":
            check_whole(self.name, self._stored, self.path)
        self.notes += [self._headline(rows, has_users), *notes]

        self._ask_for_conventions()
        self.tones = tones_of(self.row_shape[0], options, system)
        self._places = self.tones.places
        own_rx = system.rx if rx == system.rx_ports else (max(1, rx // system.ports_per_subarray), 1)
        self.system = replace(system.narrowband, rx=own_rx, users=rx if has_users else None)
        if self.tones.count > 1 or options.tones or options.keep_path_loss:  # elsewhere the band changes nothing
            band = stated_band(arrays, options)
            if self.tones.count > 1:
                ask_for_band(options, band)
            self.system = self._obeying(self.system, band)
        self.valid = np.ones(min(rows, ROWS_FOR_QUESTIONS if options.missing else most or rows), bool)
        self._scan()
        self.notes.insert(1, self.geometry(has_phases=True))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_stored": None}  # it holds open files

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._stored = named(self.options.arrays(), self.name, self.path)[1]
        self._pick_transmitter()

    def read(self, rows: range) -> np.ndarray:
        return (self._raw(rows) / self._divisor[rows.start : rows.stop, None, None, None]).astype(np.complex64)

    def _pick_transmitter(self) -> list[str]:
        """Without `transmitter`, a layout's several transmitters are samples."""
        layout, shape = LAYOUTS.get(self.options.layout or ""), padded(self._stored.shape, self.axes)
        axis = layout.transmitter_axis if layout and len(self.axes) >= len(layout.axes) - 1 else None
        count = shape[axis] if axis and self.axes[axis] == "sample" else 1
        if self.options.transmitter is None:
            return [f"its {count} transmitters are samples too. transmitter=0 picks one."] if count > 1 else []
        place = self.options.chosen_transmitter([str(number) for number in range(count)])
        if axis and count > 1:
            self._stored = narrowed(self._stored, len(shape) + axis, place)
        return []

    def _where(self, role: str) -> list[int]:
        return [axis for axis, name in enumerate(self.axes) if name == role]

    def _headline(self, rows: int, has_users: bool) -> str:
        subcarriers, rx, tx = self.row_shape
        cells = f" from {self._shape[0]:,} cells" * self._stored.in_cells
        size = f"{rx} user(s) and {tx} ports" if has_users else f"{rx}×{tx}"
        convention = "conjugated to give y = Hx" if self.options.conjugate else "taken as y = Hx"
        return (
            f"read {self.name} {show(self._shape)}{cells} in {self.path} as {show(self.axes)}: {rows:,} channel(s) of "
            f"{size} on {subcarriers} subcarrier(s), {convention}."
        )

    def _ask_for_conventions(self) -> None:
        options, inside = self.options, int(self._stored.in_cells and self.axes[0] != "tx")
        is_stated = options.conjugate is not None or options.layout
        if not is_stated and has_columns(self._shape[inside:], self.axes[inside:]):
            options.missing.add(
                "conjugate=true",
                f"{self.name} in {self.path} has its transmit ports first. true is for y = hᴴx, with a "
                "column h for each "
                "receiver, and false for y = Hx, stored transposed. The wrong one misses the receiver.",
            )
        if options.layout == "teramimo":
            options.need("spacing", 10, "the distance between subarrays, in wavelengths. TeraMIMO's example has 10.")

    def _raw(self, rows: range) -> np.ndarray:
        """In double precision and C order. Consecutive rows along the last long sample axis are read together."""
        counted = [axis for axis in self._where("sample") if self._shape[axis] > 1]
        order, lengths = [axis for role in ORDER for axis in self._where(role)], list(self._lengths.values())
        places = zip(*np.unravel_index(rows, [self._shape[axis] for axis in counted]), strict=True) if counted else [()]
        parts = []
        for _, group in groupby(places, key=lambda place: place[:-1]):
            run, index = list(group), [slice(None)] * len(self._shape)
            for axis, first, last in zip(counted, run[0], run[-1], strict=True):
                index[axis] = slice(int(first), int(last) + 1)
            with reading(self.path):
                values = np.asarray(self._stored.read(tuple(index[: len(self._stored.shape)])))
            values = values.reshape(padded(values.shape, self.axes)).transpose(order)
            parts.append(values.reshape(len(run), lengths[1] * lengths[2], -1, *lengths[5:]))
        polarisation = self.options.polarisation if "polarisation" in self.axes else 0
        values = np.concatenate(parts)[:, :, self._rx, self._tx, polarisation]
        values = values[..., 0] + 1j * values[..., 1] if "part" in self.axes else values[..., 0]
        if not np.array_equal(self._places, range(values.shape[1])):
            values = values[:, self._places]
        return np.ascontiguousarray(values.conj() if self.options.conjugate else values, np.complex128)

    def _scan(self) -> None:
        level = np.zeros(len(self))
        silent = np.zeros(len(self), int)  # subcarriers of each row
        loudest = np.zeros(len(self._places))
        heard = np.zeros((len(self._places), *self.row_shape[1:]), bool)
        first = None
        short = deaf_users = 0
        for rows in tqdm(list(self.blocks()), "checking channels", unit="block", delay=2, leave=False):
            values = self._raw(rows)
            self._check_values(values, rows)
            self._fingerprint(values)
            peak = np.abs(values).max((1, 2, 3))
            scaled = values / np.where(peak > 0, peak, 1)[:, None, None, None]
            power = np.mean(np.abs(scaled) ** 2, (2, 3))
            level[rows.start : rows.stop] = peak * np.sqrt(power.mean(1))
            share = power / power.max(1, keepdims=True).clip(1e-300)
            loudest = np.maximum(loudest, share.max(0))
            silent[rows.start : rows.stop] = (share < NULL_SHARE).sum(1)
            heard |= values.any(0)
            if first is None and peak.any():
                first = scaled[peak > 0]
            strongest = scaled[np.arange(len(rows)), power.argmax(1)][peak > 0]
            deaf_users += int((~strongest.any(2)).sum())
            modes = channel_modes(torch.from_numpy(strongest.astype(np.complex64)), self.system.streams)[0]
            short += int((modes[:, -1] == 0).sum())

        if first is not None:
            is_live = loudest >= NULL_SHARE
            level *= math.sqrt(len(is_live) / is_live.sum())
            self._keep_subcarriers(is_live, first[:, is_live], heard[is_live])
            if len(faded := np.flatnonzero((silent > (~is_live).sum()) & (level > 0))):
                self.notes.append(f"sample {some(faded)} alone has some subcarriers of zeros. They count at rate 0.")
        self._conclude(level)
        self._divisor = np.where(self.valid & self.summary.normalized, level, self._common_level)
        if self.system.users and deaf_users:
            self.notes.append(f"{deaf_users:,} user(s) have an all-zero channel, and count with a rate of zero.")
        elif short and not self.system.users:
            self.notes.append(
                f"{short:,} channel(s) have rank below system.streams={self.system.streams}, and carry fewer."
            )

    def _check_values(self, values: np.ndarray, rows: range) -> None:
        if len(bad := np.flatnonzero(~np.isfinite(values).all((1, 2, 3)))):
            raise UserError(f"Sample {rows[bad[0]]} (from 0) of {self.path} holds NaN or infinity. Mend or remove it.")
        # A wave from broadside is real too, but it is as strong on one port as on the next.
        if not values.imag.any():
            sizes = np.abs(values.real)
            require(
                not ((sizes > 0) & (sizes < 0.999 * sizes.max(-1, keepdims=True))).any(),
                f"{self.name} in {self.path} is real: it has no imaginary part. {NEEDS_PHASES}",
            )

    def _keep_subcarriers(self, is_live: np.ndarray, first_rows: np.ndarray, heard: np.ndarray) -> None:
        nulls, live = self._places[~is_live], self._places[is_live]
        if len(live) > 1:
            check_ports_hear_all(heard, live, self.options)
            ask_about_idle_places(first_rows.reshape(*first_rows.shape[:2], -1), live, self.tones, self.options)
        if len(nulls):
            self.notes.append(
                f"{len(nulls)} of the {len(self.tones.at)} subcarriers are null ({some(np.sort(nulls))}, from 0). "
                "No design serves them, and no mean counts them."
            )
        self.tones, self._places = self.tones.without(nulls), live
        empty = np.setdiff1d(np.arange(self.tones.count), self.tones.subcarriers)
        self.system = replace(self.system, subcarriers=len(live), null_subcarriers=tuple(empty.tolist()))
        self.row_shape = (len(live), *self.row_shape[1:])


def sizes_of(system: System, options: FileOptions) -> Sizes:
    return Sizes(
        system.tx_ports,
        system.rx_ports,
        len(options.tones) if options.tones else system.subcarriers + len(system.null_subcarriers),
        rx_is_set="rx" in options.fixed or system.users is not None,
        subcarriers_are_set="subcarriers" in options.fixed or bool(options.tones),
        polarised=options.polarisation is not None,
        has_users=system.users is not None,
    )


def _half(ports: int, options: FileOptions) -> slice:
    return slice(ports // 2, None) if options.polarisation else slice(ports // 2)
