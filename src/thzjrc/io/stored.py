"""An array in a user's file, not yet read, and the ways in which several of them make one."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from thzjrc.errors import UserError, first_line, require, suggestion

Index = tuple[slice | int, ...]
PART_WORDS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"), ("i", "q"))


@dataclass(frozen=True)
class Stored:
    """A shape, and a way to read slices.

    Attributes:
        from_matlab: which drops trailing axes of length 1.
        in_cells: its first axis counts the cells or structs that it was gathered from.
        part_of: the name of the array that was made from this one and its fellows.
        hole: names a chunk that the file lacks, if there is one.
    """

    shape: tuple[int, ...]
    read: Callable[[Index], np.ndarray]
    from_matlab: bool = False
    is_real: bool = False
    in_cells: bool = False
    part_of: str | None = None
    hole: Callable[[], str | None] = lambda: None

    def whole(self) -> np.ndarray:
        return np.asarray(self.read((slice(None),) * len(self.shape)))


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


def is_numeric(dtype: np.dtype) -> bool:
    """Plain numbers, or records of a real and an imaginary part."""
    return dtype.kind in "iufc" or _fields(dtype) is not None


def numbers(shape: tuple[int, ...], dtype: np.dtype, read: Callable[[Index], Any], **traits: Any) -> Stored:
    if not (fields := _fields(dtype)):
        return Stored(shape, read, is_real=dtype.kind != "c", **traits)

    def read_parts(index: Index) -> np.ndarray:
        records = read(index)
        return records[fields[0]] + 1j * records[fields[1]]

    return Stored(shape, read_parts, **traits)


def in_memory(values: np.ndarray, from_matlab: bool = False) -> Stored:
    return numbers(values.shape, values.dtype, values.__getitem__, from_matlab=from_matlab)


def _fields(dtype: np.dtype) -> tuple[str, str] | None:
    names = dtype.names or ()
    return next(((name, other) for name in names if len(names) == 2 and (other := _imaginary(name, names))), None)


def _imaginary(name: str, names: Sequence[str]) -> str | None:
    """The name among `names` that differs from this one as an imaginary part's does from a real part's."""
    lowered = {each.lower(): each for each in names}
    return next((lowered[other] for _, other in _renamings(name) if other in lowered), None)


def _renamings(name: str) -> Iterator[tuple[str, str]]:
    """What is left of a name without a word for the real part, and the name with that for the imaginary one."""
    for real, imaginary in PART_WORDS:
        # At either end of the name or of a word in it, or after a capital, as in H_real, reH, Hr and hRealTest.
        for word in re.finditer(f"(?<![A-Za-z])(?i:{real})|(?i:{real})(?![a-z])", name):
            before, after = name[: word.start()], name[word.end() :]
            stem = (before + after.lstrip("_.") if before[-1:] in "_." else before + after).strip("_.")
            yield stem, (before + imaginary + after).lower()


def joined(real: Stored, imaginary: Stored) -> Stored:
    def read(index: Index) -> np.ndarray:
        return real.read(index) + 1j * imaginary.read(index)

    return replace(real, read=read, is_real=False, hole=lambda: real.hole() or imaginary.hole())


def narrowed(stored: Stored, axis: int, place: int) -> Stored:
    """With only one place left on an axis."""

    def read(index: Index) -> np.ndarray:
        return stored.read((*index[:axis], slice(place, place + 1), *index[axis + 1 :]))

    return replace(stored, shape=(*stored.shape[:axis], 1, *stored.shape[axis + 1 :]), read=read)


def with_parts_joined(arrays: Mapping[str, Stored]) -> dict[str, Stored]:
    """Add a complex array for each two real ones whose names pair up, such as H_real and H_imag."""
    out = dict(arrays)
    real = {name.lower(): name for name, stored in arrays.items() if stored.is_real and not stored.part_of}
    for name in real.values():
        for stem, lowered in _renamings(name):
            other = real.get(lowered)
            if other and arrays[other].shape == arrays[name].shape and not (out[name].part_of or out[other].part_of):
                whole = stem if stem and stem not in out else f"{name}+{other}"
                out[whole] = joined(arrays[name], arrays[other])
                out |= {part: replace(arrays[part], part_of=whole) for part in (name, other)}
    return out


def gathered(cells: Sequence[Stored]) -> Stored | None:
    """Cells of one size as one array, with an axis for them in front. An empty cell is all zero."""
    filled = [cell for cell in cells if 0 not in cell.shape]
    if len({cell.shape for cell in filled}) != 1:
        return None
    shape = filled[0].shape

    def read(index: Index) -> np.ndarray:
        first: Any = index[0]
        blank = np.broadcast_to(0.0, shape)
        return np.stack([blank[index[1:]] if 0 in cell.shape else cell.read(index[1:]) for cell in cells[first]])

    return Stored((len(cells), *shape), read, True, all(cell.is_real for cell in filled), True)


def named(arrays: Mapping[str, Stored], variable: str, path: Path) -> tuple[str, Stored]:
    """The array that a user means. `a+b` joins two as real and imaginary parts, and a lone part brings its fellow."""
    name = variable.strip("/").replace("/", ".")
    if name not in arrays and (cell := name.translate(str.maketrans("()", "{}"))) in arrays:
        name = cell
    if name not in arrays and name.count("+") == 1:
        real, imaginary = (_find(arrays, part, path) for part in name.split("+"))
        require(
            real.is_real and imaginary.is_real and real.shape == imaginary.shape,
            f"{name} in {path} must be two real arrays of one shape: the real part, then the imaginary.",
        )
        return name, joined(real, imaginary)
    stored = _find(arrays, name, path)
    if stored.part_of and arrays[stored.part_of].shape == stored.shape:
        return stored.part_of, arrays[stored.part_of]
    return name, stored


def _find(arrays: Mapping[str, Stored], name: str, path: Path) -> Stored:
    if name not in arrays:
        cells = {each: stored for each, stored in arrays.items() if each.startswith((name + "{", name + "("))}
        if cells:
            raise UserError(
                f"The cells of {name} in {path} differ in size: {listing(cells)}. "
                f"Pick one, such as 'variable={next(iter(cells))}'."
            )
        raise UserError(f"{path} has no array {name}.{suggestion(name, arrays)} It holds {listing(arrays)}.")
    return arrays[name]


def check_whole(name: str, stored: Stored, path: Path) -> None:
    with reading(path):
        hole = stored.hole()
    require(
        not hole,
        f"{name} in {path} lacks its chunk {hole}, which would read as zeros. Copy or save it again; "
        "if that chunk was meant to be zeros, add missing_chunks=zeros.",
    )


def listing(arrays: Mapping[str, Stored]) -> str:
    whole = [(name, stored) for name, stored in arrays.items() if not stored.part_of]
    largest = sorted(whole, key=lambda item: -int(np.prod(item[1].shape, dtype=float)))
    return ", ".join(f"{name} {show(stored.shape)}" for name, stored in largest[:8]) + ", …" * (len(whole) > 8)


def show(axes: Sequence[object]) -> str:
    return f"[{','.join(map(str, axes))}]"


def some(numbers: np.ndarray) -> str:
    return ", ".join(map(str, numbers[:8])) + (", …" if len(numbers) > 8 else "")
