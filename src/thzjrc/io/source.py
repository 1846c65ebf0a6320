"""What a file of matrices and a list of paths have in common once they are open."""

import copy
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from thzjrc.errors import require
from thzjrc.io.band import Tones
from thzjrc.io.options import FileOptions
from thzjrc.io.recognition import first_copies, matrix_signatures, recognised, unpacked
from thzjrc.io.stored import show, some
from thzjrc.physics import System
from thzjrc.physics.modes import channel_modes
from thzjrc.physics.system import MAX_CHANNEL_ENTRIES, MAX_PORTS, Angles
from thzjrc.schema import added

MAX_ROWS = 10**7
BLOCK_ENTRIES = 2**21
UNIT_POWER_DB = 10  # a file this close to unit power is scored as it is
PATH_LOSS_DB = 40  # one this far from it holds a path loss or a receiver's gain
MAX_ARRAY_BYTES = 2**33


@dataclass(frozen=True)
class Imported:
    """A user's channels: a hash of their values, their receive ports, and the rows that are all zero.

    `paths` is the number of path slots, where they came as paths.
    """

    fingerprint: str
    rx_ports: int
    blocked: tuple[int, ...] = ()
    normalized: bool = False
    paths: int | None = added(None)


class Channels:
    """A user's channels, ``[sample, subcarrier, rx, tx]``, read as they are asked for.

    Index it, or take all of it with `numpy.asarray`.

    Attributes:
        system: the given one, with whatever the file settles: receive ports, users and subcarriers.
        valid: false for the rows that are blocked.
        notes: what was assumed or left out.
        path_gain_db: the scale taken out of all rows alike, where the file keeps its own path loss.
        tones: for a file of matrices, which subcarrier each of its places holds. Those that are read always rise.
        user_rows: where positions of a path list were dealt out as users, the file's row for each.
    """

    name: str
    system: System
    valid: np.ndarray
    row_shape: tuple[int, int, int]
    summary: Imported
    axes: tuple[str, ...] | None
    tones: Tones | None = None

    def __init__(self, options: FileOptions) -> None:
        self.options, self.path, self.notes = options, options.channel, list[str]()
        self.path_gain_db: float | None = None
        self.user_rows: np.ndarray | None = None
        self._digest, self._prefixes = hashlib.sha256(), bytearray()

    def read(self, rows: range) -> np.ndarray:
        """``[row, subcarrier, rx, tx]``, complex64."""
        raise NotImplementedError

    def mounted(self, orientation: Angles) -> "Channels":
        """As an array that stands so would have them. Matrices are the array's own, and stay as they are."""
        turned = copy.copy(self)
        turned.system = replace(self.system, orientation=orientation)
        return turned

    def __len__(self) -> int:
        return len(self.valid)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *self.row_shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) else (index,)
        rows = np.arange(len(self))[first]
        require(
            8 * rows.size * math.prod(self.row_shape) <= MAX_ARRAY_BYTES,
            f"{rows.size:,} channels of {self.path} are over {MAX_ARRAY_BYTES >> 30} GB as matrices. Take a slice.",
        )
        out, flat = np.empty((rows.size, *self.row_shape), np.complex64), rows.reshape(-1)
        for run in np.split(np.arange(rows.size), np.flatnonzero(np.diff(flat) != 1) + 1) if rows.size else ():
            for block in np.array_split(run, -(-len(run) // self._block_rows(256))):
                out[block] = self.read(range(flat[block[0]], flat[block[-1]] + 1))
        return out.reshape(*rows.shape, *self.row_shape)[(*[slice(None)] * rows.ndim, *rest)]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __repr__(self) -> str:
        return "\n".join([f"Channels {list(self.shape)}", *(f"  {note}" for note in self.notes)])

    def blocks(self, most: int = 256, first: int = 0) -> Iterator[range]:
        size = self._block_rows(most)
        return (range(start, min(start + size, len(self))) for start in range(first, len(self), size))

    def covariance_factor(self, modes: int = 64) -> torch.Tensor:
        """The leading modes of the mean of HᴴH over the whole file, ``[subcarrier, mode, tx]``."""
        factor = torch.zeros(self.row_shape[0], 0, self.row_shape[2], dtype=torch.complex64)
        for rows in self.blocks(max(1, 256 // self.row_shape[1])):
            stacked = torch.cat([factor, *torch.from_numpy(self.read(rows))], -2)
            values, vectors = channel_modes(stacked, min(modes, self.row_shape[2]))
            factor = (vectors * values[..., None, :]).mH
        return factor

    def first_unseen(self, seen: Mapping[str, int]) -> int:
        """The first row past all that a network saw. It may have been trained on the file's first rows alone."""
        prefixes = np.frombuffer(self._prefixes, ">u8")
        return max([0, *(row for fingerprint, row in seen.items() if int(fingerprint, 16) in prefixes)])

    def signatures(self, rows: range) -> np.ndarray:
        return matrix_signatures(self.system, torch.from_numpy(self.read(rows)))

    def first_copies(self) -> np.ndarray:
        """For each row, the first one that holds the same channel."""
        bar = tqdm(list(self.blocks()), "looking for repeats", unit="block", delay=2, leave=False)
        signatures = np.concatenate([self.signatures(rows) for rows in bar])
        return first_copies(np.where(self.valid[:, None, None], signatures, 0))

    def seen_by(self, origins: Sequence[Mapping[str, Any]]) -> np.ndarray:
        """For each row, whether training or validation used it, going by the networks' `origins`."""
        first = max([0, *(self.first_unseen(origin.get("seen", {})) for origin in origins)])
        seen = np.arange(len(self)) < first
        if known := [unpacked(origin["seen_signatures"]) for origin in origins if origin.get("seen_signatures")]:
            blocks = [rows for rows in self.blocks(first=first) if self.valid[rows.start : rows.stop].any()]
            if blocks:
                bar = tqdm(blocks, "looking for seen channels", unit="block", delay=2, leave=False)
                signatures = np.concatenate([self.signatures(rows) for rows in bar])
                seen[np.concatenate(blocks)] = recognised(signatures, np.concatenate(known))
        return seen & self.valid

    @property
    def positions(self) -> np.ndarray:
        """The receivers', in metres; NaN where the file has none."""
        return np.full((len(self), 3), np.nan)

    def geometry(self, has_phases: bool) -> str:
        """The array and the band, in words. A file that `has_phases` for each port fixes their order."""
        system = self.system
        order = show(system.port_order or tuple(system.plane))
        turned = (
            f", turned by {show([f'{angle:g}' for angle in system.orientation])}°" if any(system.orientation) else ""
        )
        subarrays = "" if has_phases else f" of {show(system.subarray)} elements"
        text = (
            f"the array has {show(system.tx)} subarrays{subarrays} in the {system.plane}-plane{turned}, "
            f"{system.spacing:g} wavelengths apart, with ports in the order {order} (system.plane, orientation, "
            f"spacing, port_order{'' if has_phases else ', subarray'})."
        )
        if system.subcarriers == 1 and not system.null_subcarriers:
            return text
        return f"{text} The band is {system.bandwidth_ghz:g} GHz wide, at {system.carrier_ghz:g} GHz."

    def _obeying(self, system: System, stated: Mapping[str, Any]) -> System:
        """With the fields that the file states."""
        changes = {key: x for key, x in stated.items() if not np.allclose(getattr(system, key), x, 1e-4, 1e-6)}
        shown = {key: f"system.{key}={np.round(value, 3).tolist()}" for key, value in changes.items()}
        for key in changes:
            require(
                key not in self.options.fixed,
                f"{self.path} states its own {key}, which is not {np.asarray(getattr(system, key)).tolist()}. "
                f"Leave that key out, or give {shown[key]}.",
            )
        if changes:
            self.notes.append(f"took {' and '.join(shown.values())} from the file.")
        return replace(system, **changes)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_digest"}

    def _block_rows(self, most: int) -> int:
        return max(1, min(most, BLOCK_ENTRIES // math.prod(self.row_shape)))

    def _check_size(self, rows: int) -> None:
        entries = math.prod(self.row_shape)
        require(
            entries <= MAX_CHANNEL_ENTRIES and self.row_shape[1] <= MAX_PORTS and rows <= MAX_ROWS,
            f"{self.path} holds {rows:,} channels of {entries:,} entries. The limits are {MAX_ROWS:,} "
            f"channels, {MAX_CHANNEL_ENTRIES:,} entries each and {MAX_PORTS:,} ports. Split the file, or check axes=.",
        )

    def _fingerprint(self, rows: np.ndarray) -> None:
        for row in rows:
            self._digest.update(row.data)
            self._prefixes += self._digest.digest()[:8]

    def _conclude(self, level: np.ndarray, paths: int | None = None) -> None:
        """From each row's root mean power: which are blocked, how they are scaled, and the summary."""
        self.valid = level > 0
        require(self.valid.any(), f"Every channel of {self.name} in {self.path} is all zero. Check the file.")
        blocked = np.flatnonzero(~self.valid)
        if len(blocked):
            self.notes.append(f"skipping {len(blocked):,} blocked (all-zero) channel(s): sample {some(blocked)}.")
        normalized = self._settle_scale(20 * np.log10(level[self.valid]), are_paths=paths is not None)
        self._common_level = 10 ** ((self.path_gain_db or 0) / 20)
        fingerprint = self._digest.hexdigest()[:16]
        self.summary = Imported(fingerprint, self.row_shape[1], tuple(blocked.tolist()), normalized, paths)

    def _settle_scale(self, levels_db: np.ndarray, are_paths: bool) -> bool:
        """Whether each channel is scaled to unit power. A link budget gets the file's path loss or the model's."""
        normalize = self.options.normalize
        has_budget = self.options.keep_path_loss
        median_db = float(np.median(levels_db))
        power = f"the mean power is {median_db:.0f} dB"
        is_unit = abs(median_db) <= UNIT_POWER_DB
        too_wide = np.abs(levels_db - (median_db if has_budget else 0)).max() > 300  # for single precision to square
        if normalize == "auto":
            if not is_unit and abs(median_db) <= PATH_LOSS_DB and (has_budget or not are_paths):
                kept = "as the path loss of the link budget" if has_budget else "and adds it to snr_db"
                self.options.missing.add(
                    "normalize=true",
                    f"{power} in {self.path}. true scales each channel to 0 dB, and false keeps that level {kept}.",
                )
            holds_loss = has_budget and median_db < -PATH_LOSS_DB
            normalize = not holds_loss and bool(are_paths or not is_unit or too_wide)
        require(
            normalize or not too_wide,
            f"{self.path} holds values too large or too small to use unscaled. Give normalize=true.",
        )
        if normalize:
            self.notes.append(f"{power}, and each channel is scaled to 0 dB. normalize=false keeps the scale.")
        if has_budget and not normalize and not is_unit:
            self.path_gain_db = median_db
            self.notes.append(f"{power}. tx_power_dbm keeps that as the path loss, and the model's is not added.")
        elif has_budget:
            self.notes.append("tx_power_dbm adds the model's path loss over propagation.distance_m to these channels.")
        return bool(normalize)
