"""The units of a path list, and whether its amplitudes hold the carrier's phase."""

import math
import re
from dataclasses import replace

import numpy as np
import torch

from thzjrc.errors import require
from thzjrc.io.options import FileOptions
from thzjrc.io.tables import UNIT
from thzjrc.physics import Rays
from thzjrc.physics.arrays import phasor

SECONDS = {"s": 1, "sec": 1, "ms": 1e-3, "μs": 1e-6, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "km": 1e3}
DEGREES = dict.fromkeys(("°", "deg", "degs", "degree", "degrees"), 1.0)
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
