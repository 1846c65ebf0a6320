"""Which array of a file is the channel, and how its axes are read. Where there are two answers, it refuses."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from thzjrc.errors import UserError, require
from thzjrc.io.axes import (
    LAYOUTS,
    ROLES,
    Axes,
    Sizes,
    check_axes,
    has_known_receiver,
    is_default_order,
    padded,
    readings,
)
from thzjrc.io.matlab import unindexed
from thzjrc.io.options import FileOptions
from thzjrc.io.stored import Stored, listing, named, show

POLAR_NAME = r"(?i)(?<![a-z])(abs|mag|magnitude|amp|amplitude|phase|angle|ang)(?![a-z])"
NEEDS_PHASES = (
    "A magnitude or a real part is no channel, as beams are made of its phases. Save H itself, as complex numbers, "
    "or join two parts with variable=A+B."
)


class Choice(NamedTuple):
    name: str
    stored: Stored
    axes: Axes
    notes: list[str]


def choose(arrays: Mapping[str, Stored], options: FileOptions, sizes: Sizes) -> Choice:
    path, layout, notes = options.channel, LAYOUTS.get(options.layout or ""), []
    require(arrays, f"{path} holds no numeric array. Save the channel as one.")
    if options.axes:
        check_axes(options.axes)
    if variable := options.variable or (layout.variable if layout and layout.variable in arrays else None):
        name, stored = named(arrays, variable, path)
        offered = {name: replace(stored, part_of=None)}
    else:
        offered = dict(arrays)
    candidates = fitting(offered, options, sizes)
    if not candidates:
        raise UserError(_why_none_fits(offered, options, sizes))
    plain = {name: found for name, found in candidates.items() if not offered[name].in_cells and "{" not in name}
    if plain and len(plain) < len(candidates):
        notes.append(f"{', '.join(sorted(candidates.keys() - plain.keys())[:8])} would fit too; variable= picks one.")
    name, found = next(iter((plain or candidates).items()))
    _check_alone(plain or candidates, offered, options)

    stored = offered[name]
    cells = {each: offered[each] for each in offered if unindexed(each) == unindexed(name)}
    if len(cells) > 1 and not stored.in_cells:
        notes.append(f"the cells differ in size ({listing(cells)}), and only {name} fits. 'variable={name}' picks one.")
    about_cells = f" The other cells differ in size: {listing(cells)}." * (len(cells) > 1 and not stored.in_cells)
    _check_parts(name, stored, found, options, sizes)
    default = [axes for axes in found if is_default_order(stored.shape, axes) and not (stored.from_matlab or layout)]
    axes = (default or found)[0]
    what = f"{name} {show(stored.shape)} in {path}"
    if not (
        options.axes or layout or has_known_receiver(stored.shape[stored.in_cells :], axes[stored.in_cells :], sizes)
    ):
        _ask_for_receiver(what, stored.shape, default or found, options)
    elif len(found) > 1 and not default:
        options.missing.add(f"axes={show(axes)}", f"{what} can be read as {_either(found, 6)}.{about_cells}")
    return Choice(name, stored, axes, notes)


def _ask_for_receiver(what: str, shape: tuple[int, ...], found: list[Axes], options: FileOptions) -> None:
    axes = next((each for each in found if "rx" in each), found[0])
    meanings = {"rx": "the ports of one receiver", "user": "separate users", "sample": "samples of one port each"}
    if "rx" not in axes:
        options.missing.add(f"axes={show(axes)}", f"{what} can be read as {_either(found, 6)}.")
        return
    ways = {role: show([role if each == "rx" else each for each in axes]) for role in (*meanings, "subcarrier")}
    choices = ", ".join(f"axes={ways[role]} for {meaning}" for role, meaning in meanings.items())
    if "subcarrier" not in axes:
        choices += f", or axes={ways['subcarrier']} for subcarriers"
    options.missing.add(
        f"axes={ways['rx' if len(shape) > 2 else 'sample']}",
        f"{what} has an axis of {shape[axes.index('rx')]}, and no system.rx says what that counts. Give {choices}.",
    )


def fitting(arrays: Mapping[str, Stored], options: FileOptions, sizes: Sizes) -> dict[str, list[Axes]]:
    """The arrays that could be the channel, each with the ways to read it."""
    ways = {name: _ways(stored, options, sizes) for name, stored in arrays.items() if not stored.part_of}
    return {name: found for name, found in ways.items() if found}


def _ways(stored: Stored, options: FileOptions, sizes: Sizes) -> list[Axes]:
    shape, layout = stored.shape, LAYOUTS.get(options.layout or "")
    given = options.axes or (layout.axes if layout else None)
    if not given:
        found = readings(shape[stored.in_cells :], sizes)
        if len(shape) == 4 and shape[0] == 1 < shape[1] and not stored.from_matlab and sizes.fit(shape, ROLES):
            found = [ROLES, *(axes for axes in found if not is_default_order(shape, axes))]  # as with more samples
        return [("sample", *axes) for axes in found] if stored.in_cells else found
    if "rx" not in given or "user" in given:
        sizes = replace(sizes, rx_is_set=False)

    orders = [given]
    if stored.in_cells:  # the axes may be those of one cell, or may name the cells first or last
        has_one_more = len(given) == len(shape)
        named_cells = [given, (given[-1], *given[:-1])] if has_one_more and not layout else []
        orders = named_cells or [("sample", *given)]
        if given[0] == "sample":
            orders.append(given)
    elif not options.axes and options.layout == "sionna" and len(shape) == 6 and not stored.from_matlab:
        orders = [given[1:]]  # its ray tracer has no batch axis
    elif not options.axes and options.layout == "deepmimo" and len(shape) < 4:
        orders = [given, given[1:]]  # one user has no user axis
    if sizes.has_users and layout and layout.receiver_axis and not options.axes and not stored.in_cells:
        orders, sizes = _receivers_as_users(orders, shape, layout.receiver_axis, sizes)
    distinct = {}
    for axes in orders:
        full = padded(shape, axes)
        if len(shape) <= len(axes) and 0 not in shape and sizes.fit(full, axes):
            distinct[tuple(role for role, length in zip(axes, full, strict=True) if length > 1)] = axes
    return [axes for axes in distinct.values() if stored.is_real or "part" not in axes]


def _receivers_as_users(
    orders: list[Axes], shape: tuple[int, ...], axis: int, sizes: Sizes
) -> tuple[list[Axes], Sizes]:
    """Where a layout holds just as many receivers as there are users, and each has one port."""
    for axes in (axes for axes in orders if len(shape) <= len(axes) >= -axis):
        full = padded(shape, axes)
        if full[axis] == sizes.rx > 1 == full[axes.index("rx")]:
            return [(*axes[:axis], "user", *axes[axis + 1 :])], replace(sizes, rx_is_set=False)
    return orders, sizes


def _with_parts(stored: Stored, options: FileOptions, sizes: Sizes) -> list[Axes]:
    """The ways to read a real array with one of its axes for the real and imaginary parts."""
    found = []
    for axis in (axis for axis, length in enumerate(stored.shape) if length == 2 and stored.is_real):
        shape = stored.shape[:axis] + stored.shape[axis + 1 :]
        rest = _ways(replace(stored, shape=shape, in_cells=stored.in_cells and axis > 0), options, sizes)
        rest = [axes for axes in rest if is_default_order(shape, axes) and not stored.from_matlab] or rest
        found += [(*axes[:axis], "part", *axes[axis:]) for axes in rest if "part" not in axes]
    return found


def _check_parts(name: str, stored: Stored, found: list[Axes], options: FileOptions, sizes: Sizes) -> None:
    if not stored.is_real or "part" in found[0]:
        return
    what = f"{name} {show(stored.shape)} in {options.channel} is real"
    if 2 in stored.shape and not options.axes:
        axis = stored.shape.index(2)
        as_parts = _with_parts(stored, options, sizes) or [(*found[0][:axis], "part", *found[0][axis + 1 :])]
        raise UserError(f"{what} and has an axis of length 2. For real and imaginary parts, give {_either(as_parts)}.")
    raise UserError(f"{what}. {NEEDS_PHASES}")


def _check_alone(candidates: Mapping[str, list[Axes]], arrays: Mapping[str, Stored], options: FileOptions) -> None:
    if len(candidates) == 1:
        return
    names, path = list(candidates), options.channel
    real = [name for name in names if arrays[name].is_real]
    require(
        sum(bool(re.search(POLAR_NAME, name)) for name in real) < 2,
        f"{path} seems to hold a magnitude and a phase ({', '.join(real[:8])}). Save magnitude·exp(j·phase) instead.",
    )
    if len({unindexed(name) for name in names}) == 1:
        raise UserError(
            f"The cells in {path} differ in size: {listing({name: arrays[name] for name in names})}. "
            f"Pick one, such as 'variable={names[0]}'."
        )
    advice = f"Choose one with variable={names[0]}."
    if len(real) == len(names) == 2 and arrays[real[0]].shape == arrays[real[1]].shape:
        advice = f"If they are real and imaginary parts, give variable={'+'.join(real)}. If not, name one alone."
    raise UserError(f"{path} holds {len(names)} arrays that could be the channel ({', '.join(names[:30])}). {advice}")


def _why_none_fits(arrays: Mapping[str, Stored], options: FileOptions, sizes: Sizes) -> str:
    path, layout = options.channel, LAYOUTS.get(options.layout or "")
    given = options.axes or (layout.axes if layout else None)
    cells = {name: stored for name, stored in arrays.items() if "{" in name and not stored.part_of}
    pick = f" Cells that differ in size are picked one at a time, as in 'variable={min(cells)}'." if cells else ""
    for name, stored in ((name, stored) for name, stored in arrays.items() if not stored.part_of):
        what = f"{name} {show(stored.shape)} in {path}"
        if as_parts := _with_parts(stored, options, sizes):
            return (
                f"{what} is real and has an axis of length 2. For real and imaginary parts, give {_either(as_parts)}."
            )
        if not sizes.polarised and _ways(stored, options, replace(sizes, polarised=True)):
            halves = " If its halves are real and imaginary parts, save it as complex." * stored.is_real
            return (
                f"{what} has {2 * sizes.tx} transmit ports, twice the {sizes.tx} of system.tx. If it holds two "
                "polarisations, one after the other, pick one with polarisation=0 or polarisation=1. If not, set "
                f"system.tx to match.{halves}"
            ) + (pick and f" The file holds {listing(cells)}.{pick}")
        if options.layout == "teramimo" and not options.axes and len(stored.shape) == 5:
            return f"{what} has five axes. Name them, such as 'axes=[rx,tx,subcarrier,subband,sample]'."
    ports = sizes.tx * (1 + sizes.polarised)
    tables = [stored.shape for stored in arrays.values() if len(stored.shape) == 2 and ports in stored.shape]
    if tables and not given:
        axes = "[sample,tx]" if tables[0][1] == ports else "[tx,sample]"
        pick = f" If each single-antenna channel is a sample, give 'axes={axes}'.{pick}"
    return (
        f"No array in {path} ({listing(arrays)}) fits {ports} transmit ports, {sizes.rx} receive "
        f"ports and {sizes.subcarriers} subcarrier(s){f' with axes={show(given)}' if given else ''}. Set system.tx, "
        "system.rx and system.subcarriers to match, such as 'system.tx=[8,8]', or give axes= or layout=."
    ) + pick


def _either(ways: list[Axes], most: int = 3) -> str:
    return " or ".join(f"axes={show(axes)}" for axes in ways[:most])
