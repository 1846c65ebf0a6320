"""Files that appear whole or not at all."""

import csv
import io
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TextIO

from pydantic_core import to_jsonable_python

PARTIAL_SUFFIX = ".thzjrc-partial"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to; it is flushed and renamed to `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as partial:
        partial.write_bytes(content)


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    """Tensors and plain values are accepted too."""
    import numpy as np  # `--help` must not wait for it

    plain: Any = {name: each.resolve_conj() if hasattr(each, "resolve_conj") else each for name, each in arrays.items()}
    with atomic(path) as partial, partial.open("wb") as file:
        np.savez(file, **plain)


def write_json(path: Path, values: Any) -> None:
    """JSON has no NaN or infinity, so they become null."""
    write_bytes(path, json.dumps(to_jsonable_python(values, inf_nan_mode="null"), indent=1).encode())


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    with atomic(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        _write_rows(file, rows)


def csv_text(rows: Iterable[Mapping[str, Any]]) -> str:
    _write_rows(text := io.StringIO(), rows)
    return text.getvalue()


def _write_rows(file: TextIO, rows: Iterable[Mapping[str, Any]]) -> None:
    """Columns come from the first row. Text that a spreadsheet would run as a formula gets a leading quote."""
    writer = csv.writer(file)
    for number, row in enumerate(rows):
        if number == 0:
            writer.writerow(map(_as_text, row))
        writer.writerow(map(_as_text, row.values()))


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def remove(folder: Path, names: Iterable[str]) -> None:
    """Delete these files of a folder, and the folder too if it holds nothing else."""
    for name in names:
        (folder / name).unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def free_bytes(path: Path) -> int:
    """On the disk where `path` is, or would be made."""
    return shutil.disk_usage(next(place for place in (path, *path.absolute().parents) if place.exists())).free


def size_text(count: int) -> str:
    return f"{count / 1e9:,.2f} GB" if count >= 1e9 else f"{count / 1e6:.2f} MB"
