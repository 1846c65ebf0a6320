"""Single rows from all over a store. Zarr takes a millisecond for each, so this reads its shard files directly."""

import os
from functools import lru_cache

import google_crc32c
import numpy as np

from thzjrc.data_gen.layout import Family, Rows, Shard
from thzjrc.data_gen.store import DamagedShard, Store


class ScatteredRows:
    """A shard file is its chunks, each followed by its CRC-32C, then their offsets and lengths and one more CRC.

    A chunk is checked the first time that a row of it is read. No thread is used, so a process that reads may fork.
    """

    def __init__(self, store: Store, family: Family) -> None:
        config = store.config
        self.store, self.family, self.columns = store, family, config.columns(family)
        self.shard_rows = config.shard_rows(family)
        self.chunk_rows = {name: config.chunk_rows(family, column) for name, column in self.columns.items()}
        self._chunk_start = lru_cache(2**18)(self._check_chunk)

    def __reduce__(self) -> tuple[type["ScatteredRows"], tuple[Store, Family]]:
        return ScatteredRows, (self.store, self.family)

    def read(self, indices: np.ndarray) -> Rows:
        out = self.store.config.empty_rows(self.family, len(indices))
        for name, column in ((name, column) for name, column in self.columns.items() if column.row_bytes):
            target, size = out[name].reshape(len(indices), -1).view(np.uint8), column.row_bytes
            for row, index in zip(target, indices.tolist(), strict=True):
                shard, inside = divmod(index, self.shard_rows)
                chunk, inside = divmod(inside, self.chunk_rows[name])
                row[:] = np.frombuffer(
                    self._bytes(name, shard, self._chunk_start(name, shard, chunk) + inside * size, size), np.uint8
                )
        return out

    def _check_chunk(self, name: str, shard: int, chunk: int) -> int:
        index_bytes = 16 * (self.shard_rows // self.chunk_rows[name]) + 4
        start, length = (
            np.frombuffer(self._checked(name, shard, -index_bytes, index_bytes), "<u8").reshape(-1, 2)[chunk].tolist()
        )
        self._checked(name, shard, start, length)
        return start

    def _checked(self, name: str, shard: int, start: int, length: int) -> bytes:
        content = self._bytes(name, shard, start, length)
        if google_crc32c.value(content[:-4]) != int.from_bytes(content[-4:], "little"):
            raise self._damaged(shard)
        return content[:-4]

    def _bytes(self, name: str, shard: int, start: int, length: int) -> bytes:
        try:
            with open(
                f"{self.store.path}/{self.store.file(self.family, name, shard, self.columns[name])}", "rb", 0
            ) as file:
                file.seek(start, os.SEEK_END if start < 0 else os.SEEK_SET)
                content = file.read(length)
        except OSError as error:
            raise self._damaged(shard) from error
        if len(content) != length:
            raise self._damaged(shard)
        return content

    def _damaged(self, number: int) -> DamagedShard:
        shard = Shard(self.family, number)
        return DamagedShard(self.store.path, shard, self.store.fault(shard, checksums=True) or "cannot be read")
