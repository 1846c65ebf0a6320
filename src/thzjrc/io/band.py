"""The band of a wideband array: its carrier and width, and which subcarrier each place holds."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from thzjrc.errors import require
from thzjrc.io.options import FileOptions
from thzjrc.io.stored import Stored, reading, show, some
from thzjrc.physics import System

BAND_NAMES = {
    "carrier_ghz": r"(fc|frequency|carrier|(carrier|center|centre)_?freq(uency)?)(_[gmk]?hz)?",
    "bandwidth_ghz": r"(bw|bandwidth)(_[gmk]?hz)?",
}
GIGAHERTZ = {"ghz": 1, "mhz": 1e-3, "khz": 1e-6, "hz": 1e-9}
LEAST_BARE_HZ = 1e5  # a smaller number whose name has no unit is in some other one
FROM_TAPS = "For delay taps, save numpy.fft.fft(taps, subcarriers, axis) and give subcarrier_order=fft."
LAGS = 16  # the widest comb whose subcarriers are still compared with each other


@dataclass(frozen=True)
class Tones:
    """The tone at each place of an array's axis, or None where it holds none, in a band of `count` subcarriers.

    Examples:
        >>> tones = Tones((0, 2, None, -2), 8)
        >>> tones.places.tolist(), tones.subcarriers.tolist()
        ([3, 0, 1], [2, 4, 6])
    """

    at: tuple[int | None, ...]
    count: int

    @property
    def places(self) -> np.ndarray:
        """Those that hold a tone, by rising frequency."""
        return np.array([place for _, place in sorted((k, place) for place, k in enumerate(self.at) if k is not None)])

    @property
    def subcarriers(self) -> np.ndarray:
        """What those places hold, counted from the band's lower edge."""
        return np.array([self.at[place] for place in self.places]) + self.count // 2

    def without(self, places: np.ndarray) -> "Tones":
        return Tones(tuple(None if place in places else tone for place, tone in enumerate(self.at)), self.count)

    def __str__(self) -> str:
        return show(["null" if tone is None else tone for tone in self.at])


def tones_of(places: int, options: FileOptions, system: System) -> Tones:
    """For an axis of that many places, from `tones`, `subcarrier_order` or the layout."""
    rising = tuple(range(-(places // 2), places - places // 2))
    if options.tones is None:
        if places > 1 and not (options.subcarrier_order or options.layout):
            options.missing.add(
                "subcarrier_order=rising",
                f"the {places} subcarriers of {options.channel} are rising in frequency, or in the order of an fft, "
                f"from the carrier up and then from the lower edge. For a comb or a part of the band, give tones= "
                f"instead. {FROM_TAPS}",
            )
        return Tones(tuple(np.fft.ifftshift(rising).tolist()) if options.subcarrier_order == "fft" else rising, places)

    require(not options.subcarrier_order, "subcarrier_order is short for all tones in that order. Give tones= alone.")
    held = [tone for tone in options.tones if tone is not None]
    require(
        len(options.tones) == places,
        f"tones has {len(options.tones)} entries, but {options.channel} has {places} place(s) for subcarriers. Give "
        "one for each place, and null for a place that holds none.",
    )
    require(held and len(set(held)) == len(held), "tones must name some subcarrier, and none of them twice.")
    count = system.subcarriers + len(system.null_subcarriers)
    if count == 1 and places > 1:
        count = places
        if set(held) != set(rising) and not (len(held) < places and set(held) < set(rising)):
            count = 2 ** (2 * max(map(abs, held))).bit_length()
            options.missing.add(
                f"system.subcarriers={count}",
                "how many the whole band has. Tones are system.bandwidth_ghz over it apart.",
            )
    low, high = -(count // 2), (count - 1) // 2
    require(
        low <= min(held) and max(held) <= high,
        f"With system.subcarriers={count}, tones run from {low} to {high}: they count from the carrier, as "
        f"numpy.fft.fftfreq({count}, 1/{count}) does. These run from {min(held)} to {max(held)}.",
    )
    return Tones(options.tones, count)


def stated_band(arrays: Mapping[str, Stored], options: FileOptions) -> dict[str, float]:
    """The carrier and the bandwidth that a file holds as single numbers: in hertz, or in the unit of their name."""
    band: dict[str, float] = {}
    for name, stored in arrays.items():
        own = name.rpartition(".")[2].lower()
        key = next((key for key, pattern in BAND_NAMES.items() if re.fullmatch(pattern, own)), None)
        if key is None or not stored.is_real or np.prod(stored.shape) != 1:
            continue
        with reading(options.channel):
            value = float(stored.whole().item())
        unit = own.rpartition("_")[2]
        if unit in GIGAHERTZ or value >= LEAST_BARE_HZ:
            ghz = float(f"{value * GIGAHERTZ.get(unit, 1e-9):.7g}")
            require(band.setdefault(key, ghz) == ghz, f"{options.channel} states two values of {key}. Keep one.")
    return band


def ask_for_band(options: FileOptions, stated: Mapping[str, float]) -> None:
    if "carrier_ghz" not in stated:
        options.need("carrier_ghz", 300, "the frequency at the middle of the band, in GHz.")
    if "bandwidth_ghz" not in stated:
        options.need("bandwidth_ghz", 15, "the width of the whole band with its guards, in GHz. It sets the squint.")


def ask_about_idle_places(values: np.ndarray, places: np.ndarray, tones: Tones, options: FileOptions) -> None:
    """A guard that holds a constant or noise would be served as a channel. `values` is ``[sample, place, entry]``."""
    units = values / np.abs(values).max(-1, keepdims=True).clip(1e-300)
    units = units / np.linalg.norm(units, axis=-1, keepdims=True).clip(1e-300)
    is_constant = _constant(values, units)
    is_noise = np.zeros_like(is_constant)
    is_noise[~is_constant] = _noise(units[:, ~is_constant])
    kinds = {"only a constant": np.sort(places[is_constant]), "only noise": np.sort(places[is_noise])}
    if found := [f"{some(own)} hold {kind}" for kind, own in kinds.items() if len(own)]:
        options.missing.add(
            f"tones={tones.without(places[is_constant | is_noise])}",
            f"in {options.channel}, subcarrier(s) {', and '.join(found)}, counted from 0. If they are guards or nulls, "
            "mark them null in tones=, in the place of any subcarrier_order=, or set them to zero.",
        )


def _constant(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """The same on every port, or in every sample, where some other subcarrier is far from that."""
    shares = []
    if values.shape[2] >= 4:
        shares.append((np.abs(units.sum(2)) ** 2).mean(0) / values.shape[2])
    if len(values) > 1 and values[:, 0].size >= 8:
        shares.append((np.abs(units.mean(0)) ** 2).sum(1))
    constant = [(share > 0.98) & (share.min() < 0.7) for share in shares]
    return np.any([np.zeros(values.shape[1], bool), *constant], 0)


def _noise(units: np.ndarray) -> np.ndarray:
    """No more like any neighbour than chance allows, where other subcarriers clearly are like theirs."""
    samples, count, entries = units.shape
    likeness = np.zeros(count)
    for lag in range(1, min(LAGS + 1, count)):
        pairs = (np.abs(np.vecdot(units[:, lag:], units[:, :-lag])) ** 2).mean(0) - 1 / entries
        likeness = np.maximum.reduce([likeness, np.pad(pairs, (lag, 0)), np.pad(pairs, (0, lag))])
    chance, best = 1 / (entries * samples**0.5), likeness.max(initial=0)
    return (best > max(0.1, 20 * chance)) & (likeness < min(best / 3, 12 * chance))


def check_ports_hear_all(heard: np.ndarray, places: np.ndarray, options: FileOptions) -> None:
    """`heard` is ``[place, rx, tx]``. Pilots often sound each port on a comb of its own, and leave zeros between."""
    for side, ports in (("receive", heard.any(2)), ("transmit", heard.any(1))):
        gapped = np.flatnonzero(ports.any(0) & ~ports.all(0))
        require(
            not len(gapped),
            f"In {options.channel}, {side} port(s) {some(gapped)} are zero on some subcarriers alone: the first on "
            f"{some(np.sort(places[~np.asarray(ports)[:, gapped[:1]].all(1)]))}, counted from 0. Interpolate each "
            "port onto the same subcarriers, or keep only those that all ports have, and name them with tones=.",
        )
