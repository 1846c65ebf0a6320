"""A user's pilots and echoes."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from thzjrc.errors import require
from thzjrc.io.axes import padded
from thzjrc.io.options import FileOptions
from thzjrc.io.stored import Stored, check_whole, listing, named, reading, show


@dataclass(frozen=True)
class Measurements:
    """A complex array of three axes, the first of which counts the samples."""

    path: Path
    stored: Stored
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, rows: range) -> torch.Tensor:
        with reading(self.path):
            values = self.stored.read((slice(rows.start, rows.stop), *[slice(None)] * (len(self.stored.shape) - 1)))
        values = np.array(values, np.complex128).reshape(len(rows), *self.shape[1:])
        bad = np.flatnonzero(~np.isfinite(values).all((1, 2)))
        require(
            not len(bad),
            f"Sample {rows.start + bad[:1].sum()} of {self.path} holds NaN or infinity. Mend or remove it.",
        )
        return torch.from_numpy(values)


def open_measurements(options: FileOptions, kind: str, axes: dict[str, int | None]) -> Measurements:
    """`kind` is `pilots` or `echoes`. `axes` names those after the sample's, with any fixed lengths."""
    path, arrays = options.channel, options.arrays()

    def shape_of(stored: Stored) -> tuple[int, ...]:
        return padded(stored.shape, ("sample", *axes)) if stored.from_matlab else stored.shape

    def fits(stored: Stored) -> bool:
        shape = shape_of(stored)
        return (
            len(shape) == 3
            and all(shape)
            and all(want in (None, got) for want, got in zip(axes.values(), shape[1:], strict=True))
        )

    if variable := options.variable or (kind if kind in arrays else None):
        arrays = dict([named(arrays, variable, path)])
    found = [name for name, stored in arrays.items() if fits(stored) and (variable or not stored.part_of)]
    wanted = f"{show(['sample', *axes])} = {show([length or 'any' for length in (None, *axes.values())])}"
    require(found, f"The {kind} must be {wanted}, but {path} holds {listing(arrays) or 'no numbers'}. Reshape them.")
    require(len(found) == 1, f"{path} holds {', '.join(found[:8])}. Choose the {kind} with {kind}_variable={found[0]}.")
    stored = arrays[found[0]]
    require(not stored.is_real, f"The {kind} in {path} are real. They must be complex, with their phases.")
    if options.missing_chunks == "refuse":
        check_whole(found[0], stored, path)
    return Measurements(path, stored, shape_of(stored))
