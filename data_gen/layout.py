"""What a dataset is made from, and the arrays and shards that follow from that."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from thzjrc.data_gen.sampling import Scenario
from thzjrc.errors import require
from thzjrc.io.source import Imported
from thzjrc.schema import Count, added, fingerprint, to_stored
from thzjrc.solvers import Direct, MMOAltMin

LABEL_SOLVER = MMOAltMin(outer=10, inner=3, tolerance=1e-3)
MAX_SAMPLES = 10**9
MAX_SHARDS = 10**6
MAX_SHARD_BYTES = 2**29
CHANNEL_SHARD_BYTES = 2**25
CHUNK_BYTES = 2**19

Family = Literal["channels", "samples"]
FAMILIES: tuple[Family, ...] = ("channels", "samples")
Rows = dict[str, np.ndarray]


class Shard(NamedTuple):
    family: Family
    number: int

    def __str__(self) -> str:
        return f"{self.family}-{self.number:06d}"


class Column(NamedTuple):
    """One Zarr array: its type, and the names and lengths of its axes after the first."""

    dtype: str
    axes: dict[str, int]

    @property
    def row_bytes(self) -> int:
        return np.dtype(self.dtype).itemsize * math.prod(self.axes.values())


@dataclass(frozen=True)
class DatasetConfig(Scenario):
    """Sample i is scene i mod `scenes` on usable channel i div `scenes`. Rates are stored at `snr_db`."""

    channels: Count = 100
    scenes: Count = 100
    solver: MMOAltMin = LABEL_SOLVER
    shard_size: Count = 1024
    imported: Imported | None = None
    method: Literal["mmo", "direct"] = added("mmo")
    min_gain_db: float | None = added(None)
    user_weights: tuple[float, ...] | None = added(None)
    repeats: tuple[tuple[int, int], ...] = added(())  # each row that repeats a channel, and that channel's first row

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.method == "direct" or (self.min_gain_db is None and self.user_weights is None),
            "min_gain_db and user_weights need method=direct.",
        )
        asked = self.channels * self.scenes
        require(
            asked <= MAX_SAMPLES, f"channels × scenes is {asked:,}; the limit is {MAX_SAMPLES:,} samples. Lower either."
        )
        require(
            asked <= MAX_SHARDS * self.shard_rows("samples"),
            f"The dataset would have more than {MAX_SHARDS:,} shards, which is the limit. "
            "Raise shard_size, or lower channels or scenes.",
        )

    def with_user_power(self, user_power: Any) -> "DatasetConfig":
        """It is recorded only where it has an effect, so that other stores keep their hash."""
        is_scaled = self.has_rays and (self.imported is None or self.imported.normalized)
        return replace(self, user_power=user_power if is_scaled else "equal")

    @property
    def hash(self) -> str:
        return fingerprint(to_stored(self))

    @property
    def format_version(self) -> int:
        """The lowest that will do, so that an earlier release opens whatever it would not misread."""
        system = self.system
        if self.repeats:
            return 4
        if system != system.unturned or self.user_power == "relative" or self.propagation.sites:
            return 3
        return 2 if self.has_rays or self.method != "mmo" or system.users or system.null_subcarriers else 1

    @property
    def has_rays(self) -> bool:
        """Whether the channels are a site's traced paths."""
        return bool(self.imported.paths if self.imported else self.propagation.traced)

    @property
    def has_matrices(self) -> bool:
        return self.imported is not None and not self.imported.paths

    @property
    def path_slots(self) -> int:
        return (self.imported and self.imported.paths) or self.propagation.paths

    @property
    def direct(self) -> Direct:
        return Direct(self.min_gain_db, solver=self.solver, weights=self.user_weights)

    @cached_property
    def usable_channels(self) -> NDArray[np.int64]:
        """In the order of the samples: those of training, then of validation, then of the test."""
        return np.concatenate(self.split_channels)

    @cached_property
    def split_channels(self) -> list[NDArray[np.int64]]:
        """The last tenth of the distinct channels is for the test, and the tenth before it for validation."""
        first = np.arange(self.channels)
        rows = np.delete(first, list(self.imported.blocked) if self.imported else [])
        if self.repeats:
            repeated, originals = np.transpose(self.repeats)
            first[repeated] = originals
        distinct, place = np.unique(first[rows], return_inverse=True)
        held = max(1, len(distinct) // 10)
        split = np.digitize(place, [len(distinct) - 2 * held, len(distinct) - held])
        return [rows[split == number] for number in range(3)]

    def with_repeats(self, first_rows: np.ndarray) -> "DatasetConfig":
        """`first_rows` has each row's first copy. They are recorded only if two splits would share a channel."""
        if all(np.isin(first_rows[rows], rows).all() for rows in self.split_channels):
            return self
        repeated = np.flatnonzero(first_rows != np.arange(self.channels))
        return replace(self, repeats=tuple(zip(repeated.tolist(), first_rows[repeated].tolist(), strict=True)))

    def rows(self, family: Family) -> int:
        blocked = len(self.imported.blocked) if self.imported else 0
        return self.channels if family == "channels" else (self.channels - blocked) * self.scenes

    def columns(self, family: Family) -> dict[str, Column]:
        system = self.system
        band = {"subcarrier": system.subcarriers}
        if family == "samples":
            return {
                "channel_index": Column("int64", {}),
                "targets": Column("float32", {"target": self.scene.count, "angle": 2}),
                "phases": Column("int16", {"rf": system.rf_chains, "shifter": system.chain_span}),
                "f_bb": Column("complex64", band | {"rf": system.rf_chains, "stream": system.streams}),
                "cost": Column("float32", {}),
                "rate": Column("float32", {}),
                "gain_db": Column("float32", {}),
            }
        if self.imported and self.has_matrices:
            ports = {"rx": self.imported.rx_ports, "tx": system.tx_ports}
            return {"matrix": Column("complex64", band | ports), "valid": Column("bool", {})}
        user, path = {"user": system.users} if system.users else {}, {"path": self.path_slots}
        directions = dict.fromkeys(("departure", "arrival"), Column("float32", user | path | {"angle": 2}))
        if not self.has_rays:
            return directions | {"gain": Column("complex64", user | band | path)}
        return directions | {
            "amplitude": Column("complex64", user | path),
            "delay_ns": Column("float64", user | path),
            "position": Column("float32", user | {"axis": 3}),
            "valid": Column("bool", {}),
        }

    def empty_rows(self, family: Family, count: int, names: Iterable[str] | None = None) -> Rows:
        columns = self.columns(family)
        return {name: np.empty((count, *columns[name].axes.values()), columns[name].dtype) for name in names or columns}

    def row_bytes(self, family: Family) -> int:
        return self._row_bytes[family]

    @cached_property
    def _row_bytes(self) -> dict[Family, int]:
        return {family: sum(column.row_bytes for column in self.columns(family).values()) for family in FAMILIES}

    def shard_rows(self, family: Family) -> int:
        wanted, budget = (self.shard_size, MAX_SHARD_BYTES) if family == "samples" else (1024, CHANNEL_SHARD_BYTES)
        fitting = 2 ** int(math.log2(max(1, budget // self.row_bytes(family))))
        return min(wanted, fitting, self.rows(family))

    def chunk_rows(self, family: Family, column: Column) -> int:
        """The largest divisor of the shard's rows that stays within `CHUNK_BYTES`."""
        rows = self.shard_rows(family)
        most = min(rows, max(1, CHUNK_BYTES // max(column.row_bytes, 1)))
        return next(size for size in range(most, 0, -1) if rows % size == 0)

    def shards(self, family: Family, rows: range | None = None) -> list[Shard]:
        """The shards that hold `rows`, or all of them."""
        rows, size = range(self.rows(family)) if rows is None else rows, self.shard_rows(family)
        return [Shard(family, number) for number in range(rows.start // size, -(-rows.stop // size))]

    def rows_of(self, shard: Shard) -> range:
        size = self.shard_rows(shard.family)
        return range(shard.number * size, min((shard.number + 1) * size, self.rows(shard.family)))

    def shard_bytes(self, shard: Shard) -> int:
        """With a file-system block for each of its files, of which there are at most eight."""
        return len(self.rows_of(shard)) * self.row_bytes(shard.family) + 8 * 4096
