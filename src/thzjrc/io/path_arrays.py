"""Paths that are saved as arrays, one for each quantity."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from thzjrc.errors import require
from thzjrc.io.band import stated_band
from thzjrc.io.matlab import unindexed
from thzjrc.io.options import FileOptions
from thzjrc.io.path_names import (
    DEEPMIMO,
    NAMINGS,
    OLDER_NAMES,
    POSITIONS,
    SIONNA,
    Traced,
    check_complete,
    in_own_unit,
    likeliest_naming,
    name_and_unit,
)
from thzjrc.io.sionna_paths import between_centres, has_sionnas_axes
from thzjrc.io.stored import Stored, check_whole, in_memory, reading, show
from thzjrc.physics.propagation import MAX_PATHS
from thzjrc.physics.system import MAX_CHANNEL_ENTRIES

ORIENTATIONS = {"orientation": "tx", "tx_orientation": "tx", "rx_orientation": "rx"}
KNOWN = (*SIONNA, *DEEPMIMO, *POSITIONS, *ORIENTATIONS, *(f"{name}_deg" for name in ORIENTATIONS))
TURNS_ARRAY = r"(^|_)(rot|rotation|orient|tilt|downtilt|yaw|pitch)($|_)|orientation"
SPLITS_PATHS = r"polari[sz]|valid|mask|(^|_)(tx|bs|transmitter)(_?id|_?idx|_?index)?$"
Columns = dict[str, np.ndarray]


def path_columns(arrays: Mapping[str, Stored], variable: str | None) -> dict[str, dict[str, str]]:
    """For each struct or group that seems to hold paths, its arrays' full names by their own. Cells count as one."""
    groups: dict[str, dict[str, str]] = defaultdict(dict)
    asked = (variable or "").strip("/").replace("/", ".")
    for name, stored in arrays.items():
        if stored.part_of and unindexed(name) == name:
            continue
        group, _, own = (
            name if name.startswith(f"{asked}.") and asked != unindexed(asked) else unindexed(name)
        ).rpartition(".")
        bare = own.lower() if own.lower() in KNOWN else name_and_unit(own)[0]
        if (known := OLDER_NAMES.get(bare, bare)) in KNOWN:
            groups[group][known] = f"{group}.{own}" if group else own
    return {
        group: names
        for group, names in groups.items()
        if len(likeliest_naming(names)[1]) <= 2 and (not variable or asked in (group, *names.values()))
    }


def read_path_arrays(arrays: Mapping[str, Stored], names: Mapping[str, str], options: FileOptions) -> Traced:
    path, tool, notes = options.channel, check_complete(names, options.channel), list[str]()
    loaded = {own: _load(arrays, name, options) for own, name in names.items()}
    units = {own: name_and_unit(names[own].rpartition(".")[2])[1] for own in NAMINGS[tool]}
    columns = {name: in_own_unit(loaded[name], name, unit, str(path)) for name, unit in units.items()}
    columns, steps = _by_sample(columns, tool, options, notes)
    samples, slots = columns[NAMINGS[tool][0]].shape
    turn = "If the file is [path,sample], give 'axes=[path,sample]'."
    require(slots <= MAX_PATHS, f"{path} has {slots:,} paths a position; the limit is {MAX_PATHS:,}. {turn}")

    position = next((loaded[name] for name in POSITIONS if name in loaded), np.full((samples // steps, 3), np.nan))
    require(
        position.size * steps == 3 * samples,
        f"{path} has {samples // steps:,} samples, but position is {show(position.shape)}. {turn}",
    )
    position = position.T if position.shape == (3, samples // steps) != (3, 3) else position.reshape(-1, 3)
    is_older = "dod_phi" in names.get("aod_az", "").lower()
    if is_older and any(name != unindexed(name) == names["power"] for name in arrays):  # as DeepMIMO itself saves them
        units |= {"power": units["power"] or "w", "phase": units["phase"] or "deg"}
    traced = Traced(
        tool,
        columns,
        position.repeat(steps, 0),
        lambda sample, slot: f"Path {slot} of sample {sample} (from 0) in {path}",
        f"{tool}'s {'older ' if is_older else ''}names",
        notes,
        units,
        stated_band(arrays, options),
    )
    _add_orientations(traced, loaded, steps, options)
    _check_unread(arrays, names, traced, options)
    return traced


def _load(arrays: Mapping[str, Stored], name: str, options: FileOptions) -> np.ndarray:
    members = [each for each in arrays if each != name and unindexed(each) == name]
    stored = _from_cells(arrays, members, options) if members else arrays[name]
    require(
        math.prod(stored.shape) <= MAX_CHANNEL_ENTRIES,
        f"{name} in {options.channel} has over {MAX_CHANNEL_ENTRIES:,} entries. Split the file, or trace one antenna.",
    )
    if options.missing_chunks == "refuse":
        check_whole(name, stored, options.channel)
    with reading(options.channel):
        return stored.whole()


def _from_cells(arrays: Mapping[str, Stored], members: list[str], options: FileOptions) -> Stored:
    """A cell for each receiver, of any length, perhaps inside one for each transmitter. An empty one is blocked."""
    places = {name: [int(number) - 1 for number in re.findall(r"[({](\d+)[)}]", name)] for name in members}
    require(
        all(len(place) <= 2 for place in places.values()),
        f"The paths in {options.channel} lie in cells more than two deep. Save those of one transmitter.",
    )
    if any(len(place) == 2 for place in places.values()):
        transmitter = options.chosen_transmitter([str(n) for n in range(1 + max(at[0] for at in places.values()))])
        places = {name: place for name, place in places.items() if place[0] == transmitter}
    require(places, f"No path leaves that transmitter of {options.channel}. Choose another with transmitter=.")
    with reading(options.channel):
        rows = {place[-1]: arrays[name].whole().ravel() for name, place in places.items()}
    values = np.full((1 + max(rows), max(map(len, rows.values()))), np.nan, np.result_type(float, *rows.values()))
    for sample, row in rows.items():
        values[sample, : len(row)] = row
    return in_memory(values)


def _by_sample(columns: Columns, tool: str, options: FileOptions, notes: list[str]) -> tuple[Columns, int]:
    """Each as ``[sample, path]``, and the time steps of one receiver."""
    path, delay = options.channel, NAMINGS[tool][-5]
    shape = columns[delay].shape
    for name in NAMINGS[tool]:
        require(name == "a" or np.isrealobj(columns[name]), f"{name} in {path} is complex. It must be real.")
    if tool == "Sionna":
        columns["a"] = _with_parts_joined(columns["a"], shape, options)
        if has_sionnas_axes(columns["a"].shape, shape):
            require(not options.axes, f"{path} holds paths with Sionna's own axes. Leave out axes=.")
            return between_centres(columns, options, notes)
    require(options.polarisation is None, f"{path} holds one polarisation. Leave out polarisation=.")
    if len(shape) == 3 and shape[0] == 1 < shape[1] and options.transmitter is None and not options.axes:
        options.missing.add(
            "axes=[sample,path]",
            f"the second axis of {show(shape)} counts samples; for transmitters, give transmitter=.",
        )
    elif len(shape) == 3 and (min(shape[:2]) > 1 or options.transmitter is not None):  # [rx, tx, path]
        place = options.chosen_transmitter([str(number) for number in range(shape[1])])
        columns = {name: values[:, place] if values.shape == shape else values for name, values in columns.items()}
        shape = columns[delay].shape
    for name in NAMINGS[tool]:
        require(
            _long(columns[name].shape) == _long(shape) and len(_long(shape[:-1])) <= 1 and all(shape),
            f"{name} in {path} is {show(columns[name].shape)}, and {delay} {show(shape)}. Each must be [sample,path].",
        )
    require(
        options.axes in (None, ("sample", "path"), ("path", "sample")),
        f"{path} holds paths, so axes= can only be [sample,path] or [path,sample].",
    )
    flat = {name: values.reshape(-1, shape[-1] if shape else 1) for name, values in columns.items()}
    return {name: values.T if options.axes == ("path", "sample") else values for name, values in flat.items()}, 1


def _with_parts_joined(a: np.ndarray, tau: tuple[int, ...], options: FileOptions) -> np.ndarray:
    """Sionna gives a pair of real tensors."""
    if np.iscomplexobj(a) or not a.ndim:
        return a
    if a.shape[0] == 2 and has_sionnas_axes(a.shape[1:], tau) and a.shape[1] == tau[0]:
        return a[0] + 1j * a[1]
    if a.size != 2 * math.prod(tau):
        return a
    require(
        (a.shape[0] == 2) != (a.shape[-1] == 2) or a.shape[1:] != a.shape[:-1],
        f"The paths' gains, a, in {options.channel} are real numbers. Save them as complex.",
    )
    real, imaginary = a if a.shape[0] == 2 and _long(a.shape[1:]) == _long(tau) else np.moveaxis(a, -1, 0)
    return real + 1j * imaginary


def _add_orientations(traced: Traced, loaded: Columns, steps: int, options: FileOptions) -> None:
    """They are in the unit of the file's other angles, unless the name ends in `_deg`."""
    for name in (name for name in loaded if name.removesuffix("_deg") in ORIENTATIONS):
        values, in_radians = loaded[name].astype(float), traced.tool == "Sionna" and not name.endswith("_deg")
        require(
            values.size
            and values.size % 3 == 0
            and (np.abs(values) <= (2 * math.pi + 1e-2 if in_radians else 360)).all(),
            f"{name} in {options.channel} must be a yaw, a pitch and a roll, in the unit of its other angles. For "
            f"degrees, name it {name.removesuffix('_deg')}_deg.",
        )
        rows = (values.T if values.shape[-1:] != (3,) else values).reshape(-1, 3)
        rows = (np.degrees(rows) if in_radians else rows).round(4)
        is_shared = (rows == rows[0]).all()
        if ORIENTATIONS[name.removesuffix("_deg")] == "tx":
            place = 0 if is_shared else options.chosen_transmitter([str(number) for number in range(len(rows))])
            traced.orientation = tuple(rows[place].tolist())
        else:
            require(is_shared or len(rows) * steps == len(traced.position), f"{name} needs a row for each receiver.")
            traced.rx_orientation = rows[0] if is_shared else rows.repeat(steps, 0)


def _check_unread(arrays: Mapping[str, Stored], names: Mapping[str, str], traced: Traced, options: FileOptions) -> None:
    """Arrays that we do not read, but that would change what the paths mean."""
    delay = traced.columns[NAMINGS[traced.tool][-5]]
    has_path = (delay >= 0) & (np.nan_to_num(traced.columns[NAMINGS[traced.tool][0]]) != 0)
    for name in sorted(arrays.keys() - set(names.values())):
        own, stored = name.rpartition(".")[2].lower(), arrays[name]
        if re.search(TURNS_ARRAY, own) and not traced.orientation and _load(arrays, name, options).any():
            options.need(
                "orientation",
                "[0,0,0]",
                f"{options.channel} holds {name}, which is not read. Give the array's yaw, pitch and roll in degrees.",
            )
        if re.search(SPLITS_PATHS, own) and stored.shape == delay.shape:
            require(
                len(np.unique(_load(arrays, name, options)[has_path])) <= 1,
                f"The paths in {options.channel} differ in {name}, and would be added up. Keep only those "
                "of one value.",
            )


def _long(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]
