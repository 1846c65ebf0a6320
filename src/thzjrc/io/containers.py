"""The numeric arrays in a file, listed without reading them. The format is told by content, not by extension."""

import math
import shutil
import tempfile
import zipfile
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from thzjrc.errors import UserError, first_line, require
from thzjrc.io import matlab, octave
from thzjrc.io.stored import Index, Stored, in_memory, is_numeric, numbers, reading, with_parts_joined

KINDS = ".npy, .npz, .mat, HDF5 or Zarr"


class UnknownKind(UserError):
    """The file is none of the containers. It may yet be a table."""


def list_arrays(path: Path) -> dict[str, Stored]:
    require(path.exists(), f"There is no file {path}. Check the path.")
    with reading(path):
        return with_parts_joined(_list(path))


def arrays_of(content: Any) -> dict[str, Stored]:
    """Like `list_arrays`, for an array of NumPy or torch, or a dict of them."""
    arrays = {}
    for name, values in (content if isinstance(content, Mapping) else {"array": content}).items():
        try:
            values = values.detach().cpu().resolve_conj().numpy() if hasattr(values, "detach") else np.asarray(values)
        except (TypeError, ValueError) as error:
            raise UserError(f"The given {name} is not one array of numbers ({first_line(error)}).") from error
        if is_numeric(values.dtype):
            arrays[name] = in_memory(values)
    return with_parts_joined(arrays)


def _list(path: Path) -> dict[str, Stored]:
    if path.is_dir():
        is_zarr = any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))
        require(is_zarr, f"{path} is a folder, but not a Zarr store or a DeepMIMO scenario. Give a {KINDS} file.")
        return _zarr(path)
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"\x93NUMPY"):
        return _npy(path)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _npz(path)
    if start.startswith((b"MATLAB 7.3", b"\x89HDF")) or h5py.is_hdf5(path):
        return _hdf5(path, start.startswith(b"MATLAB"))
    if octave.is_octave_text(start):
        return matlab.arrays_in(octave.text_tree(path))
    if start.startswith(b"MATLAB") or start[124:] in (b"\0\x01IM", b"\x01\0MI") or matlab.is_mat4(start):
        return matlab.arrays_in(matlab.mat5_tree(path))
    require(start, f"{path} is empty. Copy or save it again.")
    require(not start.startswith(b"\x80"), _pickled(path))
    require(not start.startswith(b"Octave-1-"), f"{path} is in Octave's binary format. Save it with -v7 or -hdf5.")
    require(not start.startswith(b"\x1f\x8b"), f"{path} is compressed with gzip. Unpack it first.")
    raise UnknownKind(f"{path} is not a {KINDS} file. Save it as one of those.")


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
    return {"array": numbers(shape, dtype, partial(_mapped, path))} if is_numeric(dtype) else {}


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
            if is_numeric(dtype):
                arrays[member.removesuffix(".npy")] = numbers(shape, dtype, partial(read, member))
    require(arrays or not pickled, _pickled(path))
    return arrays


def _hdf5(path: Path, from_matlab: bool) -> dict[str, Stored]:
    file = cache(partial(h5py.File, path, "r", locking=False))  # open for as long as its arrays are kept
    if from_matlab:
        return matlab.arrays_in(matlab.mat73_tree(file))
    if octave.is_octave_hdf5(file()):
        return matlab.arrays_in(octave.hdf5_tree(file))
    arrays: dict[str, Stored] = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and (stored := matlab.hdf5_numbers(file, item, False)):
            arrays[name.replace("/", ".")] = stored

    file().visititems(visit)
    return arrays


def _zarr(path: Path) -> dict[str, Stored]:
    import zarr  # it takes a third of a second

    root = zarr.open(path, mode="r")
    members = [("array", root)] if isinstance(root, zarr.Array) else root.members(max_depth=None)
    arrays = {}
    for name, array in members:
        if isinstance(array, zarr.Array) and array.dtype.kind in "iufc":
            require("pickle" not in repr((array.filters, array.compressors)).lower(), _pickled(path))
            read: Any = array.__getitem__
            arrays[name.replace("/", ".")] = numbers(array.shape, array.dtype, read, hole=partial(_hole, path, array))
    return arrays


def _hole(path: Path, array: Any) -> str | None:
    """Zarr reads a missing file as the fill value. It also leaves out a chunk that holds nothing else."""
    counts = (-(-length // size) for length, size in zip(array.shape, array.shards or array.chunks, strict=True))
    keys = (Path(array.path, array.metadata.encode_chunk_key(place)) for place in np.ndindex(*counts))
    return next((str(key) for key in keys if not (path / key).is_file()), None)
