"""The numeric arrays in a file, listed without reading them. The format is told by content, not by extension."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import scipy.io
import zarr

from thzjrc.errors import UserError, first_line, require

Index = tuple[slice | int, ...]
MATLAB_NUMBERS = ("double", "single", "int", "uint")
MAX_MAT5_ENTRIES = 2**28  # the format's 2 GB a variable, which is read whole
KINDS = ".npy, .npz, .mat, HDF5 or Zarr"


@dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    read: Callable[[Index], np.ndarray]
    from_matlab: bool = False  # which drops trailing axes of length 1


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Each library fails on a damaged file in its own way."""
    try:
        yield
    except (UserError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise UserError(
            f"{path} is truncated or damaged ({first_line(error)[:100]}). Copy or save it again."
        ) from error


def list_arrays(path: Path) -> dict[str, Stored]:
    require(path.exists(), f"There is no file {path}.")
    with reading(path):
        if path.is_dir():
            is_zarr = any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
            require(is_zarr, f"{path} is a folder, but not a Zarr store. Give a {KINDS} file.")
            return _zarr(path)
        with path.open("rb") as file:
            start = file.read(128)
        if start.startswith(b"\x93NUMPY"):
            return _npy(path)
        if start.startswith(b"PK"):
            return _npz(path)
        if start.startswith((b"MATLAB 7.3", b"\x89HDF")) or h5py.is_hdf5(path):
            return _hdf5(path, start.startswith(b"MATLAB"))
        if start.startswith(b"MATLAB") or start[126:] in (b"IM", b"MI"):
            return _mat5(path)
        require(start, f"{path} is empty. Copy or save it again.")
        require(not start.startswith(b"\x80"), _pickled(path))
        raise UserError(f"{path} is not a {KINDS} file. Save the channel as one of those.")


def _pickled(path: Path) -> str:
    return (
        f"{path} holds a pickle, which could run code and is never opened. Save a plain numeric array with numpy.save."
    )


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)
    return shape, dtype


def _mapped(path: Path | str, index: Index) -> np.ndarray:
    """Mapped anew for each read, so that the pages of earlier reads are let go."""
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])


def _npy(path: Path) -> dict[str, Stored]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
        missing = file.tell() + math.prod(shape) * dtype.itemsize - path.stat().st_size
    require(not dtype.hasobject, _pickled(path))
    require(missing <= 0, f"{path} is truncated: {missing:,} bytes are missing. Copy or save it again.")
    return {"array": Stored(shape, partial(_mapped, path))} if dtype.kind in "iufc" else {}


def _npz(path: Path) -> dict[str, Stored]:
    @cache
    def extracted(member: str) -> Any:
        copy = tempfile.NamedTemporaryFile(prefix="thzjrc-", suffix=".npy")  # noqa: SIM115  It lives as long as the cache.
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            shutil.copyfileobj(file, copy)
        copy.flush()
        return copy

    def read(member: str, index: Index) -> np.ndarray:
        return _mapped(extracted(member).name, index)

    arrays = {}
    with zipfile.ZipFile(path) as archive:
        pickled = any(member.endswith(".pkl") for member in archive.namelist())
        for member in (member for member in archive.namelist() if member.endswith(".npy")):
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            pickled |= dtype.hasobject
            if dtype.kind in "iufc":
                arrays[member.removesuffix(".npy")] = Stored(shape, partial(read, member))
    require(arrays or not pickled, _pickled(path))
    return arrays


def _mat5(path: Path) -> dict[str, Stored]:
    @cache
    def load(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]

    def read(name: str, shape: tuple[int, ...], index: Index) -> np.ndarray:
        require(math.prod(shape) <= MAX_MAT5_ENTRIES, f"{name} in {path} is past the limit of 2^28 entries. Use -v7.3.")
        return load(name)[index]

    def fields(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
        if isinstance(value, np.ndarray) and value.dtype.names:
            for number, record in enumerate(value.flat, 1):
                for field in value.dtype.names:
                    yield from fields(f"{name}{f'({number})' * (value.size > 1)}.{field}", record[field])
        elif isinstance(value, np.ndarray) and value.dtype.kind in "iufc":
            yield name, Stored(value.shape, value.__getitem__, True)

    arrays: dict[str, Stored] = {}
    for name, shape, kind in scipy.io.whosmat(str(path), appendmat=False):
        if kind == "struct":
            arrays |= dict(fields(name, load(name)))
        elif kind.startswith(MATLAB_NUMBERS):
            arrays[name] = Stored(shape, partial(read, name, shape), True)
    return arrays


def _hdf5(path: Path, matlab: bool) -> dict[str, Stored]:
    def read(name: str, index: Index) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = file[name][index[::-1]].T if matlab else file[name][index]
        if not (parts := values.dtype.names):
            return values
        real, imag = sorted(parts, key=lambda part: part.lower().startswith("i"))
        return values[real] + 1j * values[imag]

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        is_pair = sorted(part[0].lower() for part in item.dtype.names or ()) == ["i", "r"]
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if (is_pair or item.dtype.kind in "iufc") and kind.startswith(MATLAB_NUMBERS):
            shape = item.shape[::-1] if matlab else item.shape
            arrays[name.replace("/", ".")] = Stored(shape, partial(read, name), matlab)

    arrays: dict[str, Stored] = {}
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays


def _zarr(path: Path) -> dict[str, Stored]:
    root = zarr.open(path, mode="r")
    members = [("array", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
    arrays = {}
    for name, array in members:
        if isinstance(array, zarr.Array) and array.dtype.kind in "iufc":
            require("pickle" not in repr((array.filters, array.compressors)).lower(), _pickled(path))
            read: Any = array.__getitem__
            arrays[name.replace("/", ".")] = Stored(array.shape, read)
    return arrays
