"""QuaDRiGa's channels: `coeff[rx, tx, path, snapshot]`, whose paths add up with their `delay`."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from thzjrc.errors import require
from thzjrc.io.band import stated_band
from thzjrc.io.matlab import unindexed
from thzjrc.io.options import FileOptions
from thzjrc.io.path_names import LONGEST_DELAY_S
from thzjrc.io.stored import Stored, reading, show
from thzjrc.physics import System
from thzjrc.physics.system import MAX_CHANNEL_ENTRIES

COEFFICIENTS = re.compile(r"(^|\.)coeff$|(?<=channel_\d{5})_Coeffs$")


def quadriga_links(arrays: Mapping[str, Stored], options: FileOptions) -> list[str]:
    """The name of each link's coefficients: as `mat_save` writes them, or a `coeff`, perhaps in a struct.

    Stating axes= reads such an array as it is.
    """
    names = [name for name in arrays if COEFFICIENTS.search(name) and _beside(name, "delay") in arrays]
    members = [name for name in names if unindexed(name) != name]
    if options.axes or options.layout:
        return []
    if options.variable:
        return [n for n in members or sorted(names) if options.variable in (n, unindexed(n), COEFFICIENTS.sub("", n))]
    return members or sorted(names)


def as_matrices(arrays: Mapping[str, Stored], links: list[str], options: FileOptions, system: System) -> FileOptions:
    """Options that read the links' frequency responses. Each snapshot of each link is a sample."""
    require(
        not (options.tones or options.subcarrier_order == "fft"),
        f"{options.channel} holds paths, which are added on each of system.subcarriers. Leave out tones and "
        "their order.",
    )
    pick = f"Pick one, as in variable={links[0]}."
    carriers = [_beside(name, "center_frequency") for name in links]
    bands = [stated_band({"fc": arrays[name]}, options) for name in carriers if name in arrays]
    require(all(band == bands[0] for band in bands), f"The links in {options.channel} differ in their carrier. {pick}")
    band = stated_band({name: each for name, each in arrays.items() if "." not in name}, options) | (bands or [{}])[0]
    system = replace(system, bandwidth_ghz=band.get("bandwidth_ghz", system.bandwidth_ghz))
    responses = [_response(arrays, name, options, system) for name in links]
    require(
        len({each.shape[1:] for each in responses}) == 1,
        f"The links in {options.channel} have arrays of different sizes. {pick}",
    )
    count = system.subcarriers + len(system.null_subcarriers)
    return replace(
        options,
        content={"coeff": np.concatenate(responses)} | band,
        variable="coeff",
        axes=("sample", "subcarrier", "rx", "tx"),
        subcarrier_order=None,
        tones=tuple(place - count // 2 for place in system.live_subcarriers),
    )


def _beside(coefficients: str, field: str) -> str:
    """The name of another field of the same link."""
    if coefficients.endswith("_Coeffs"):
        return coefficients.removesuffix("Coeffs") + {"delay": "Delays", "center_frequency": "CenterFrequency"}[field]
    return coefficients.removesuffix("coeff") + field


def _response(arrays: Mapping[str, Stored], name: str, options: FileOptions, system: System) -> np.ndarray:
    where, shape = f"{name} in {options.channel}", arrays[name].shape
    require(2 <= len(shape) <= 4, f"{where} is {show(shape)}, not QuaDRiGa's [rx,tx,path,snapshot]. Give axes=.")
    require(np.prod(shape) * system.subcarriers <= MAX_CHANNEL_ENTRIES, f"{where} is too large. Split the file.")
    with reading(options.channel):
        coeff, delay = arrays[name].whole(), arrays[_beside(name, "delay")].whole().real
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
