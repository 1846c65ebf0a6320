"""MATLAB's files, and the names of what lies inside cells and structs.

A file is first read as a tree: a dict for a struct, a list for cells or a struct array, `Stored` for numbers, and
None for anything else.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy

from thzjrc.errors import require
from thzjrc.io.stored import Index, Stored, gathered, in_memory, is_numeric, numbers

MATLAB_NUMBERS = ("double", "single", "int", "uint")
MAX_MAT5_ENTRIES = 2**28  # the format's 2 GB a variable, which is read whole
EMPTY = in_memory(np.zeros((0, 0)), True)


class Structs(list):
    """A struct array, whose members are named s(1), where cells are named c{1}."""


def arrays_in(tree: dict[str, Any]) -> dict[str, Stored]:
    """Every array by its MATLAB name. Those that differ only in their indices are also gathered, under no index."""
    arrays = {name: stored for variable, node in tree.items() for name, stored in _leaves(variable, node)}
    fellows = defaultdict(list)
    for name in arrays:
        fellows[unindexed(name)].append(name)
    for whole, names in fellows.items():
        if whole not in arrays and (stored := gathered([arrays[name] for name in names])):
            arrays |= {name: replace(arrays[name], part_of=whole) for name in names} | {whole: stored}
    return {name: stored for name, stored in arrays.items() if 0 not in stored.shape}


def unindexed(name: str) -> str:
    return re.sub(r"[({]\d+[)}]", "", name)


def _leaves(name: str, node: Any) -> Iterator[tuple[str, Stored]]:
    if isinstance(node, Stored):
        yield name, node
    elif isinstance(node, dict):
        for field, child in node.items():
            yield from _leaves(f"{name}.{field}", child)
    elif isinstance(node, list):
        for number, child in enumerate(node, 1):
            index = f"({number})" * (len(node) > 1) if isinstance(node, Structs) else f"{{{number}}}"
            yield from _leaves(name + index, child)


def structs_from(fields: dict[str, list[Any]]) -> Structs:
    """From a list of values for each field."""
    return Structs(dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True))


def is_mat4(start: bytes) -> bool:
    """Version 4 has no signature: only five integers that make sense as a header."""
    headers = (np.frombuffer(start[:20].ljust(20, b"\xff"), f"{order}i4") for order in "<>")
    return any(0 <= kind < 1053 and rows >= 0 <= columns and imaginary in (0, 1) and 1 < name < 256
               for kind, rows, columns, imaginary, name in headers)  # fmt: skip


def mat5_tree(path: Path) -> dict[str, Any]:
    """Versions 4 to 7. A variable is read whole, and only one large one is held at a time."""

    @cache
    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]

    def node(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return None
        if value.dtype.names:  # a grid of structs is counted row by row
            return Structs({field: node(record[field]) for field in value.dtype.names} for record in value.flat)
        if value.dtype.kind == "O":
            return [node(cell) for cell in value.flatten("F")]
        return in_memory(value, True) if value.dtype.kind in "iufc" else None

    def read(name: str, shape: tuple[int, ...], index: Index) -> np.ndarray:
        require(
            math.prod(shape) <= MAX_MAT5_ENTRIES,
            f"{name} in {path} has more than 2^28 entries. Save it in MATLAB with -v7.3.",
        )
        return load(name)[index]

    tree = {}
    for name, shape, kind in scipy.io.whosmat(str(path), appendmat=False):
        if kind in ("struct", "cell"):
            tree[name] = node(load(name))
        elif kind.startswith(MATLAB_NUMBERS):
            # The listing does not say which arrays are complex, so each is looked at.
            is_real = math.prod(shape) <= MAX_MAT5_ENTRIES and not np.iscomplexobj(load(name))
            tree[name] = Stored(shape, partial(read, name, shape), True, is_real)
            if math.prod(shape) > 2**20:
                load.cache_clear()
    return tree


def hdf5_numbers(file: Callable[[], h5py.File], item: h5py.Dataset, reverse: bool) -> Stored | None:
    """MATLAB and Octave store their axes in `reverse`."""
    if item.shape is None or not is_numeric(item.dtype):
        return None
    # A cell's dataset is found by its address: looking up its name would search the whole file.
    place = item.ref

    def read(index: Index) -> np.ndarray:
        return file()[place][index[::-1]].T if reverse else file()[place][index]

    def hole() -> str | None:
        dataset = file()[place]
        if not dataset.chunks:
            return None if dataset.id.get_storage_size() or dataset.is_virtual else "at the start"
        written: set[tuple[int, ...]] = set()
        dataset.id.chunk_iter(lambda chunk: written.add(chunk.chunk_offset))
        corners = (tuple(part.start for part in chunk) for chunk in dataset.iter_chunks())
        return next((f"at {list(corner)}" for corner in corners if corner not in written), None)

    return numbers(item.shape[::-1] if reverse else item.shape, item.dtype, read, from_matlab=reverse, hole=hole)


def mat73_tree(file: Callable[[], h5py.File]) -> dict[str, Any]:
    def node(item: Any) -> Any:
        kind = item.attrs.get("MATLAB_class", "double" if isinstance(item, h5py.Dataset) else "struct")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if isinstance(item, h5py.Group):
            if kind != "struct":
                return None
            fields = {name: node(child) for name, child in item.items() if not name.startswith("#")}
            # A struct array keeps a list of references for each field, with no class of its own.
            is_array = fields and all(_is_references(item[n]) and "MATLAB_class" not in item[n].attrs for n in fields)
            return structs_from(fields) if is_array else fields
        if item.attrs.get("MATLAB_empty"):
            return EMPTY
        if _is_references(item):
            return [node(item.file[reference]) for reference in item[()].flat]
        return hdf5_numbers(file, item, True) if kind.startswith(MATLAB_NUMBERS) else None

    return {name: node(item) for name, item in file().items() if not name.startswith("#")}


def _is_references(item: Any) -> bool:
    return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None
