"""QuaDRiGa's channels: `coeff[rx, tx, path, snapshot]`, whose paths add up with their `delay`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from thzjrc.errors import require
from thzjrc.io.matlab import unindexed
from thzjrc.io.options import FileOptions
from thzjrc.io.path_names import LONGEST_DELAY_S
from thzjrc.io.stored import Stored, reading, show
from thzjrc.physics import System
from thzjrc.physics.system import MAX_CHANNEL_ENTRIES


def quadriga_links(arrays: Mapping[str, Stored], options: FileOptions) -> list[str]:
    """The name of each link's `coeff`, at the top of the file or in a struct. Stating axes= reads it as it is."""
    names = [name for name in arrays if name.rpartition(".")[2] == "coeff" and _delay_of(name) in arrays]
    members = [name for name in names if unindexed(name) != name]
    if options.axes or options.layout:
        return []
    if options.variable:
        return [
            name for name in members or names if options.variable in (name, unindexed(name), name.rpartition(".")[0])
        ]
    return members or names


def as_matrices(arrays: Mapping[str, Stored], links: list[str], options: FileOptions, system: System) -> FileOptions:
    """Options that read the links' frequency responses. Each snapshot of each link is a sample."""
    responses = [_response(arrays, name, options, system) for name in links]
    require(
        len({each.shape[1:] for each in responses}) == 1,
        f"The links in {options.channel} have arrays of different sizes. Pick one, as in variable={links[0]}.",
    )
    content = {"coeff": np.concatenate(responses)}
    return replace(options, content=content, variable="coeff", axes=("sample", "subcarrier", "rx", "tx"))


def _delay_of(name: str) -> str:
    return name.removesuffix("coeff") + "delay"


def _response(arrays: Mapping[str, Stored], name: str, options: FileOptions, system: System) -> np.ndarray:
    where, shape = f"{name} in {options.channel}", arrays[name].shape
    require(2 <= len(shape) <= 4, f"{where} is {show(shape)}, not QuaDRiGa's [rx,tx,path,snapshot]. Give axes=.")
    require(np.prod(shape) * system.subcarriers <= MAX_CHANNEL_ENTRIES, f"{where} is too large. Split the file.")
    with reading(options.channel):
        coeff, delay = arrays[name].whole(), arrays[_delay_of(name)].whole().real
    coeff = coeff.reshape(*shape, *[1] * (4 - len(shape)))
    paths, snapshots = coeff.shape[2:]
    sizes = {paths: (1, 1, paths, 1), paths * snapshots: (1, 1, paths, snapshots), coeff.size: coeff.shape}
    require(
        delay.size in sizes, f"{where} is {show(shape)}, but its delay is {show(delay.shape)}. Save both as they are."
    )
    if delay.shape == (snapshots, paths) != (paths, snapshots):
        delay = delay.T
    require(np.abs(delay).max() <= LONGEST_DELAY_S, f"The delays of {where} must be in seconds, up to 0.001.")
    # The coefficients hold the carrier's phase already.
    offsets_hz = (np.asarray(system.frequencies_ghz, float) - system.carrier_ghz) * 1e9
    turns = np.exp(-2j * np.pi * offsets_hz[:, None, None, None, None] * delay.reshape(sizes[delay.size]))
    return np.moveaxis((coeff * turns).sum(3), -1, 0)
