"""The Zarr store on disk. A shard counts only once its record exists, and the record is written last."""

import json
import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from filelock import FileLock
from zarr.codecs import Crc32cCodec
from zarr.storage import MemoryStore

from thzjrc.data_gen.layout import FAMILIES, Column, DatasetConfig, Family, Rows, Shard
from thzjrc.data_gen.records import FORMAT, advice, read_attributes, record_of, shard_fault
from thzjrc.errors import UserError, first_line, require
from thzjrc.files import PARTIAL_SUFFIX, write_bytes, write_json
from thzjrc.schema import differences, from_plain, to_plain, to_stored

LOCKS = ".thzjrc-locks"
# What plain Zarr reads where nothing is written yet.
UNWRITTEN: dict[str, Any] = {"int64": -1, "int16": -(2**15), "bool": False, "complex64": complex(math.nan, math.nan)}


class DamagedShard(UserError):
    def __init__(self, path: Path, shard: Shard, fault: str) -> None:
        super().__init__(f"Shard {shard} of {path} {fault}. {advice(path)}")
        self.parts = (path, shard, fault)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.parts


class Store:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        attributes = read_attributes(self.path)
        self.config = from_plain(DatasetConfig, attributes["config"])
        self.hash: str = attributes["config_hash"]
        self._arrays: dict[str, zarr.Array] = {}

    @staticmethod
    def existing(path: Path, config: DatasetConfig) -> "Store | None":
        """The store at `path` if it was made from `config`, or None if the place is free. Anything else is refused."""
        require(path.is_dir() or not path.exists(), f"{path} is a file. Choose a new folder with out=.")
        names = [entry.name for entry in path.iterdir()] if path.exists() else []
        if all(name == LOCKS or name.endswith(PARTIAL_SUFFIX) for name in names):
            return None
        require("zarr.json" in names, f"{path} holds other files and is not a thzjrc dataset. Choose another out=.")
        store = Store(path)
        changed = differences(to_plain(store.config), to_plain(config))
        require(
            not changed,
            f"{path} holds another configuration: {changed}. Choose another out=, or give the settings that it has.",
        )
        return store

    @staticmethod
    def prepare(path: Path, config: DatasetConfig, is_whole: bool = False) -> "Store":
        """Create the store's metadata, or mend it. A store that `is_whole` keeps the fill values that it has."""
        Store.existing(path, config)
        with _lock(path, "metadata"):
            is_new = Store.existing(path, config) is None  # another job may have come first
            for name, content in _encode(config, FAMILIES).items():  # the root comes first
                file = path / name
                _remove_partials([file])
                if is_new or (name != "zarr.json" and not _holds(file, content, is_whole)):
                    write_bytes(file, content)
        return Store(path)

    def ensure(self, shard: Shard, make: Callable[[], Rows]) -> None:
        """Write the shard from `make()` unless it is already whole. One process at a time holds a shard."""
        with _lock(self.path, str(shard)):
            if self.fault(shard, checksums=True) is None:
                return
            self._record(shard).unlink(missing_ok=True)
            rows = make()
            files = _encode(self.config, [shard.family], shard, rows)
            _remove_partials([self._record(shard), *(self.path / name for name in self._files(shard))])
            summary = {}
            for name in self._files(shard):
                write_bytes(self.path / name, files[name])
                summary[name] = [len(files[name]), zlib.crc32(files[name])]
            write_json(self._record(shard), {"config_hash": self.hash, "files": summary})

    def fault(self, shard: Shard, checksums: bool = False) -> str | None:
        """What is wrong with a shard, if anything. Without `checksums` only its record and sizes are checked."""
        return shard_fault(self.path, self.hash, shard, self._files(shard), checksums)

    def check(self, shards: Iterable[Shard]) -> None:
        for shard in shards:
            if fault := self.fault(shard):
                raise DamagedShard(self.path, shard, fault)

    @property
    def shards(self) -> list[Shard]:
        return [shard for family in FAMILIES for shard in self.config.shards(family)]

    def read(self, family: Family, rows: range, names: Iterable[str] | None = None) -> Rows:
        """Consecutive rows of a family's arrays."""
        out, shards = self.config.empty_rows(family, len(rows), names), self.config.shards(family, rows)
        for shard in shards:
            held = self.config.rows_of(shard)
            first, end = max(rows.start, held.start), min(rows.stop, held.stop)
            for name in (name for name in out if out[name].size):
                array = self.array(family, name)
                try:
                    out[name][first - rows.start : end - rows.start] = array[first:end]
                except Exception as error:  # each codec fails in its own way
                    fault = self.fault(shard, checksums=True) or f"cannot be read ({first_line(error)})"
                    raise DamagedShard(self.path, shard, fault) from error
        self.check(shards)  # Zarr reads a missing file as its fill value
        return out

    def read_at(self, family: Family, indices: np.ndarray) -> Rows:
        parts = [self.read(family, run) for run in consecutive_runs(indices)]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def array(self, family: Family, name: str) -> zarr.Array:
        key = f"{family}/{name}"
        if key not in self._arrays:
            column = self.config.columns(family)[name]
            expected = ((self.config.rows(family), *column.axes.values()), column.dtype, self.config.shard_rows(family))
            try:
                array = zarr.open_array(self.path / key, mode="r", zarr_format=3)
                found = (array.shape, array.dtype, array.shards and array.shards[0])
            except Exception:
                found = None
            require(
                found == expected,
                f"{self.path / key}/zarr.json is missing or damaged. {advice(self.path)}",
            )
            self._arrays[key] = array
        return self._arrays[key]

    def _record(self, shard: Shard) -> Path:
        return record_of(self.path, shard)

    def _files(self, shard: Shard) -> list[str]:
        columns = self.config.columns(shard.family).items()
        return [self.file(shard.family, name, shard.number, column) for name, column in columns if column.row_bytes]

    @staticmethod
    def file(family: Family, name: str, shard: int, column: Column) -> str:
        """Where one array of one shard lies in the store."""
        return f"{family}/{name}/c.{shard}{'.0' * len(column.axes)}"


def consecutive_runs(indices: Sequence[int] | np.ndarray) -> list[range]:
    return [range(run[0], run[-1] + 1) for run in np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)]


def _encode(
    config: DatasetConfig, families: Iterable[Family], shard: Shard | None = None, rows: Rows | None = None
) -> dict[str, bytes]:
    """Have Zarr write to memory, so that we can checksum its files and put them on disk whole."""
    files: dict[str, Any] = {}
    attributes = {
        "format": FORMAT,
        "format_version": config.format_version,
        "config": to_stored(config),
        "config_hash": config.hash,
    }
    root = zarr.create_group(MemoryStore(files), zarr_format=3, attributes=attributes)
    for family in families:
        group = root.create_group(family)
        for name, column in config.columns(family).items():
            block = tuple(max(length, 1) for length in column.axes.values())
            array = group.create_array(
                name,
                shape=(config.rows(family), *column.axes.values()),
                dtype=column.dtype,
                fill_value=UNWRITTEN.get(column.dtype, math.nan),
                chunks=(config.chunk_rows(family, column), *block),
                shards=(config.shard_rows(family), *block),
                compressors=[Crc32cCodec()],
                chunk_key_encoding={"name": "default", "separator": "."},
                dimension_names=(family.removesuffix("s"), *column.axes),
                config={"write_empty_chunks": True},
            )
            if shard and rows and column.row_bytes:
                held = config.rows_of(shard)
                array[held.start : held.stop] = rows[name]
    return {name: files[name].to_bytes() for name in sorted(files, key=lambda name: name.count("/"))}


def _holds(file: Path, metadata: bytes, any_fill: bool) -> bool:
    free = {"fill_value": None} if any_fill else {}
    try:
        return json.loads(file.read_bytes()) | free == json.loads(metadata) | free
    except (OSError, ValueError, TypeError):
        return False


def _lock(path: Path, name: str) -> FileLock:
    (path / LOCKS).mkdir(parents=True, exist_ok=True)
    return FileLock(path / LOCKS / name)


def _remove_partials(files: Iterable[Path]) -> None:
    """Clear what a killed writer left. The caller holds these files' lock."""
    for file in files:
        for partial in file.parent.glob(f".{file.name}.????????{PARTIAL_SUFFIX}"):
            partial.unlink(missing_ok=True)
