"""A user's pilots and echoes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from thzjrc.errors import require
from thzjrc.io.axes import Axes, padded
from thzjrc.io.options import FileOptions
from thzjrc.io.stored import Stored, check_whole, listing, named, reading, show
from thzjrc.missing import MissingKeys

Lengths = Mapping[str, int | None]  # of each axis after the sample's, where it is fixed


@dataclass(frozen=True)
class Measurements:
    """A complex array that is read with these `axes`, whatever order or fewer of them it is `stored_as`."""

    path: Path
    stored: Stored
    axes: Axes
    stored_as: Axes
    conjugated: bool = False
    correction: torch.Tensor | None = None  # a factor for each sample, such as undoes a receiver's gain
    places: np.ndarray | None = None  # on the axis of subcarriers, those that are read

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = dict(zip(self.stored_as, padded(self.stored.shape, self.stored_as), strict=True))
        return tuple(lengths.get(axis, 1) for axis in self.axes)

    def __len__(self) -> int:
        return self.shape[0]

    def read(self, rows: range) -> torch.Tensor:
        index = tuple(slice(rows.start, rows.stop) if axis == "sample" else slice(None) for axis in self.stored_as)
        with reading(self.path):
            values = np.array(self.stored.read(index[: len(self.stored.shape)]), np.complex128)
        order = [self.stored_as.index(axis) for axis in self.axes if axis in self.stored_as]
        values = values.reshape(padded(values.shape, self.stored_as)).transpose(order).reshape(-1, *self.shape[1:])
        values = values if self.places is None else values[:, :, self.places]
        bad = np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(1))
        require(
            not len(bad),
            f"Sample {rows.start + bad[:1].sum()} of {self.path} holds NaN or infinity. Mend or remove it.",
        )
        heard = torch.from_numpy(values.conj() if self.conjugated else values)
        return heard if self.correction is None else heard * self.correction[rows.start : rows.stop]


def ask_for_wave(wave: str | None, kind: str, missing: MissingKeys) -> None:
    require(wave in (None, "physical", "conjugate"), f"wave={wave} must be physical or conjugate.")
    if wave is None:
        missing.add(
            "wave=physical",
            f"physical is for {kind} as an array hears them, and conjugate for those of our simulator, which makes "
            "their conjugates. The wrong one mirrors every direction.",
        )


def open_measurements(
    options: FileOptions, kind: str, forms: Sequence[Lengths], order: Axes | None = None
) -> Measurements:
    """`kind` is `pilots` or `echoes`. The first of the `forms` that fits is taken; `order` is the file's, if known."""
    path, arrays = options.channel, options.arrays()
    if variable := options.variable or (kind if kind in arrays else None):
        arrays = dict([named(arrays, variable, path)])
    readings = {
        name: next((each for form in forms for each in _readings(path, stored, form, order)), None)
        for name, stored in arrays.items()
        if variable or not stored.part_of
    }
    found = {name: each for name, each in readings.items() if each is not None}
    wanted = " or ".join(
        f"{show(['sample', *form])} = {show([length or 'any' for length in (None, *form.values())])}" for form in forms
    )
    advice = (
        "Reshape them, or give echo_axes=."
        if kind == "echoes"
        else "Reshape them. Pilots on many subcarriers are for checkpoint=ofdm."
    )
    require(found, f"The {kind} must be {wanted}, but {path} holds {listing(arrays) or 'no numbers'}. {advice}")
    found = {name: each for name, each in found.items() if not each.stored.is_real} or found
    name, measurements = next(iter(found.items()))
    require(
        len(found) == 1, f"{path} holds {', '.join(list(found)[:8])}. Choose the {kind} with {kind}_variable={name}."
    )
    require(not measurements.stored.is_real, f"The {kind} in {path} are real. They must be complex, with their phases.")
    if options.missing_chunks == "refuse":
        check_whole(name, measurements.stored, path)
    return measurements


def _readings(path: Path, stored: Stored, form: Lengths, order: Axes | None) -> Iterator[Measurements]:
    """One sample, and one slot, may come without its axis."""
    axes = ("sample", *form)
    orders = [axes, axes[1:]]
    if "slot" in form and form["slot"] in (1, None):
        orders = [axes, ("sample", *axes[2:]), axes[2:]]
    for stored_as in [order] if order else orders:
        has_all = len(stored.shape) == len(stored_as) or (stored.from_matlab and len(stored.shape) < len(stored_as))
        if not (has_all and set(stored_as) <= set(axes)):
            continue
        found = Measurements(path, stored, axes, stored_as)
        if all(found.shape) and all(
            want in (None, got) for want, got in zip(form.values(), found.shape[1:], strict=True)
        ):
            yield found
