"""The names and units of a ray tracer's paths, and how they become `Rays`."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import torch

from thzjrc.errors import UserError, require
from thzjrc.io.options import FileOptions
from thzjrc.io.tables import UNIT
from thzjrc.physics import Rays
from thzjrc.physics.arrays import phasor
from thzjrc.physics.system import Angles

SIONNA = ("a", "tau", "phi_t", "theta_t", "phi_r", "theta_r")
DEEPMIMO = ("power", "phase", "delay", "aod_az", "aod_el", "aoa_az", "aoa_el")
NAMINGS = {"Sionna": SIONNA, "DeepMIMO": DEEPMIMO}
OLDER_NAMES = {"toa": "delay", "dod_phi": "aod_az", "dod_theta": "aod_el", "doa_phi": "aoa_az", "doa_theta": "aoa_el"}
POSITIONS = ("position", "positions", "rx_pos", "rx_position", "rx_loc", "loc")
LONGEST_DELAY_S = 1e-3
SLACK_DEG = 1e-2  # for π, rounded
SECONDS = {"s": 1, "sec": 1, "ms": 1e-3, "μs": 1e-6, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "km": 1e3}
DEGREES = dict.fromkeys(("°", "deg", "degs", "degree", "degrees"), 1.0)


@dataclass
class Traced:
    """A file's paths as ``[sample, path]`` columns in its tool's own units, and whatever else the file says.

    Attributes:
        where: names a sample's path for a message.
        units: of `power` and `phase`, where the file or its tracer gives them.
        band: the fields of `System` that the file states.
        rx_orientation: ``[3]`` or ``[sample, 3]``, in degrees.
        carrier_phase: what its tracer calls for, where that is known.
    """

    tool: str
    columns: dict[str, np.ndarray]
    position: np.ndarray
    where: Callable[[int, int], str]
    form: str
    notes: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    band: dict[str, float] = field(default_factory=dict)
    orientation: Angles | None = None
    rx_orientation: np.ndarray | None = None
    carrier_phase: Literal["add", "keep"] | None = None


def likeliest_naming(names: Collection[str]) -> tuple[str, list[str]]:
    """The tool whose columns are best matched, and those that are missing."""
    missing = {tool: [name for name in columns if name not in names] for tool, columns in NAMINGS.items()}
    tool = min(missing, key=lambda tool: len(missing[tool]) / len(NAMINGS[tool]))
    return tool, missing[tool]


def check_complete(names: Collection[str], where: object) -> str:
    tool, missing = likeliest_naming(names)
    require(
        not missing,
        f"{where} holds paths under {tool}'s names, but lacks {' and '.join(missing)}. "
        f"A path list needs {', '.join(NAMINGS[tool])}.",
    )
    return tool


def to_rays(traced: Traced, options: FileOptions) -> Rays:
    columns, names, used = traced.columns, NAMINGS[traced.tool], _used_slots(traced)

    def check(name: str, good: np.ndarray, advice: str) -> None:
        if (bad := np.argwhere(used & ~good)).size:
            sample, path = bad[0]
            raise UserError(f"{traced.where(sample, path)} has {name} = {columns[name][sample, path]:.6g}. {advice}")

    for name in names:
        check(name, np.isfinite(columns[name]), "Give it a number, or leave the whole path empty.")
    delay, angles = columns[names[-5]], names[-4:]
    check(names[-5], (delay >= 0) & (delay <= LONGEST_DELAY_S), "A delay is in seconds, from 0 to 0.001.")
    degrees = _in_degrees({name: np.where(used, columns[name], 0) for name in angles}, traced.tool == "Sionna", check)
    if traced.tool == "Sionna":
        amplitude = columns["a"]
    else:
        first = np.zeros_like(used)
        first[tuple(np.argwhere(used)[:1].T)] = used.sum() > 3
        check(
            "aod_el", ~first | (np.abs(degrees).max() > 2 * np.pi), "All angles are that small: they must be degrees."
        )
        power_db = powers_in_db(columns["power"], used, traced.units.get("power"), options)
        phase = phases_in_radians(columns["phase"], traced.units.get("phase"), options)
        check("power", np.abs(power_db) < 700, "No gain in dB is so large. Check path_power.")
        amplitude = 10 ** (power_db / 20) * np.exp(1j * phase)
    return Rays(
        torch.from_numpy(np.stack(degrees[:2], -1)).float(),
        torch.from_numpy(np.stack(degrees[2:], -1)).float(),
        torch.from_numpy(np.where(used, amplitude, 0).astype(np.complex128)),
        torch.from_numpy(np.where(used, delay, 0).astype(float) * 1e9),
        torch.from_numpy(traced.position.astype(np.float32)),
    )


def _used_slots(traced: Traced) -> np.ndarray:
    columns, names = traced.columns, NAMINGS[traced.tool]
    if traced.tool == "Sionna":
        return (columns["a"] != 0) & ~np.all([np.isnan(columns[name]) for name in names], 0)
    has_angles = np.any([np.nan_to_num(columns[name]) != 0 for name in names[-4:]], 0)
    is_padding = np.all([columns[name] == 0 for name in names], 0)
    return (~np.isnan(columns["power"]) | has_angles) & ~np.isneginf(columns["power"]) & ~is_padding


def _in_degrees(
    angles: Mapping[str, np.ndarray], in_radians: bool, check: Callable[[str, np.ndarray, str], None]
) -> list[np.ndarray]:
    """An azimuth and a zenith angle for each end."""
    degrees = [np.degrees(values) if in_radians else values for values in angles.values()]
    unit, half_turn = ("radians", "π") if in_radians else ("degrees", "180")
    for name, values, is_zenith in zip(angles, degrees, (False, True, False, True), strict=True):
        if is_zenith:
            check(
                name, np.abs(values - 90) <= 90 + SLACK_DEG, f"It is a zenith angle in {unit}, from 0 to {half_turn}."
            )
        else:
            check(name, np.abs(values) <= 360 + SLACK_DEG, f"It is an azimuth in {unit}, within one turn.")
    return degrees


DEGREES |= dict.fromkeys(("rad", "rads", "radian", "radians"), math.degrees(1))
POWERS = {"db": "db", "dbw": "db", "dbm": "dbm", "w": "linear", "linear": "linear"}
REAL_WITHIN_RAD = 1e-3


def name_and_unit(text: str) -> tuple[str, str]:
    """Of a column or an array.

    Examples:
        >>> name_and_unit("Power (dBm)"), name_and_unit("aod_az_deg"), name_and_unit("theta_t")
        (('power', 'dbm'), ('aod_az', 'deg'), ('theta_t', ''))
    """
    words = re.findall(r"[^\W_]+|°", text.lower())
    while len(words) > 2 and words[-2] in ("in", words[-1]):
        del words[-2]
    has_unit = len(words) > 1 and (re.fullmatch(UNIT, words[-1]) or text.endswith((")", "]")))
    return "_".join(words[:-1] if has_unit else words), words[-1] if has_unit else ""


def in_own_unit(values: np.ndarray, name: str, unit: str, where: str) -> np.ndarray:
    """From a stated unit to that of the column's naming. Powers and phases keep theirs."""
    if name in ("tau", "delay"):
        factors = SECONDS
    elif name in ("x", "y", "z"):
        factors = METRES
    elif name.startswith(("aod_", "aoa_")):
        factors = DEGREES
    elif name.startswith(("phi_", "theta_")):
        factors = {each: math.radians(degrees) for each, degrees in DEGREES.items()}
    else:
        factors = dict.fromkeys(POWERS if name == "power" else DEGREES if name == "phase" else ["linear"], 1)
    require(not unit or unit in factors, f"{where} gives {name} in {unit}. Use one of {', '.join(factors)}.")
    return values * factors[unit] if unit else values


def phases_in_radians(phase: np.ndarray, unit: str | None, options: FileOptions) -> np.ndarray:
    stated = unit and ("deg" if DEGREES[unit] == 1 else "rad")
    if stated:
        require(
            options.phase_unit in (None, stated),
            f"The phases in {options.channel} are in {unit}. Leave out phase_unit.",
        )
    elif not options.phase_unit:
        options.missing.add(
            "phase_unit=deg", f"the phases in {options.channel} are in degrees (deg) or in radians (rad)."
        )
    return phase.astype(float) if (stated or options.phase_unit) == "rad" else np.radians(phase, dtype=float)


def powers_in_db(power: np.ndarray, used: np.ndarray, unit: str | None, options: FileOptions) -> np.ndarray:
    """Powers in dBm become dBW."""
    stated = POWERS.get(unit or "")
    if stated:
        require(
            not options.path_power or (options.path_power == "linear") == (stated == "linear"),
            f"The powers in {options.channel} are in {unit}. Leave out path_power.",
        )
    elif not options.path_power:
        options.missing.add(
            "path_power=db",
            f"power in {options.channel} is a gain in dB (db), a path loss in dB (loss), or in watts or a "
            "ratio (linear).",
        )
    meaning, power = options.path_power or stated, power.astype(float)
    if meaning == "linear":
        require((power[used] >= 0).all(), f"{options.channel} has negative powers, which cannot be linear. Check them.")
        return 10 * np.log10(np.where(used, power, 1).clip(1e-69))
    return (-power if meaning == "loss" else power) - (30 if stated == "dbm" else 0)


def with_carrier_phase(rays: Rays, carrier_ghz: float) -> Rays:
    return replace(rays, amplitude=rays.amplitude * phasor(-2 * math.pi * carrier_ghz * rays.delay_ns))


def may_lack_carrier_phase(rays: Rays) -> bool:
    """Whether the direct paths are real, as those of Sionna's `Paths.a` are. A carrier would have turned them."""
    used = rays.amplitude != 0
    several = used.sum(-1) > 1  # the phase of a lone path does not matter
    delay, first = torch.where(used, rays.delay_ns, math.inf)[several].min(-1, keepdim=True)
    direct = rays.amplitude[several].gather(-1, first)[delay > 0]  # a delay of zero leaves no phase either
    return bool(len(direct) and (direct.angle().sin().abs() < REAL_WITHIN_RAD).double().mean() >= 0.25)
