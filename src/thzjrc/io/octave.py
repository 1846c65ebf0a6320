"""Octave's own two formats, as the trees of `thzjrc.io.matlab`."""

import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from thzjrc.io.matlab import EMPTY, hdf5_numbers, structs_from
from thzjrc.io.stored import in_memory

NOT_NUMBERS = ("bool", "sparse", "diagonal", "permutation", "string", "range")
LINES_AT_ONCE = 2**14


def is_octave_text(start: bytes) -> bool:
    return start.lstrip(b"\xef\xbb\xbf").startswith((b"# Created by Octave", b"# name: "))


def _is_numbers(kind: str) -> bool:
    return kind.endswith(("matrix", "scalar")) and not any(word in kind for word in NOT_NUMBERS)


class _Text:
    """Each value is some `# key: value` lines, then its numbers or the values inside it."""

    def __init__(self, lines: Iterator[str]) -> None:
        self.lines = (line for line in lines if line.strip())
        self.line = next(self.lines, "")

    def variables(self, count: int | None = None) -> Iterator[tuple[str, Any]]:
        for _ in itertools.count() if count is None else range(count):
            while self.line and not self.line.startswith("# name: "):
                self.take()
            if not self.line and count is None:
                return
            yield self.field("name"), self.value(self.field("type").removeprefix("global "))

    def take(self) -> str:
        if not self.line:
            raise ValueError("it ends early")
        line, self.line = self.line, next(self.lines, "")
        return line

    def field(self, key: str) -> str:
        return self.take().split(f"# {key}:")[1].strip()

    def shape(self) -> tuple[int, ...]:
        if self.line.startswith("# ndims"):
            self.take()
            return tuple(map(int, self.take().split()))
        return int(self.field("rows")), int(self.field("columns"))

    def value(self, kind: str) -> Any:
        if kind == "cell":
            return [cell for _, cell in self.variables(math.prod(self.shape()))]
        if kind.endswith("struct"):
            self.shape()
            fields = dict(self.variables(int(self.field("length"))))
            return fields if kind == "scalar struct" else structs_from(fields)
        if not _is_numbers(kind):
            return None
        by_rows = self.line.startswith("# rows")
        shape = (1, 1) if kind.endswith("scalar") else self.shape()
        if 0 in shape:
            return EMPTY
        lines, parts = shape[0] if by_rows else math.prod(shape), []
        for first in range(0, lines, LINES_AT_ONCE):
            text = "".join(self.take() for _ in range(min(LINES_AT_ONCE, lines - first)))
            if not text.endswith("\n"):
                raise ValueError("it ends early")
            parts.append(np.array(text.replace("NA", "nan").translate(str.maketrans("(),", "   ")).split(), float))
        values = np.concatenate(parts).view(complex if "complex" in kind else float)
        return in_memory(values.reshape(shape, order="C" if by_rows else "F"), True)


def text_tree(path: Path) -> dict[str, Any]:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return dict(_Text(file).variables())


def is_octave_hdf5(file: h5py.File) -> bool:
    return any("OCTAVE_NEW_FORMAT" in item.attrs for item in file.values())


def hdf5_tree(file: Callable[[], h5py.File]) -> dict[str, Any]:
    """Each value is a group that holds its `type` and its `value`."""

    def node(group: h5py.Group) -> Any:
        kind, value = group["type"][()].decode(), group["value"]
        if kind == "cell":
            return [node(value[name]) for name in sorted(set(value) - {"dims"}, key=lambda name: int(name[1:]))]
        if kind.endswith("struct"):
            fields = {name: node(child) for name, child in value.items()}
            return fields if kind == "scalar struct" else structs_from(fields)
        if "OCTAVE_EMPTY_MATRIX" in group.attrs:
            return EMPTY
        return hdf5_numbers(file, value, True) if _is_numbers(kind) else None

    return {name: node(group) for name, group in file().items() if "OCTAVE_NEW_FORMAT" in group.attrs}
