"""The two namings of a ray tracer's paths, and how each becomes `Rays`."""

from collections.abc import Callable, Collection, Mapping

import numpy as np
import torch

from thzjrc.errors import UserError, require
from thzjrc.physics import Rays

SIONNA = ("a", "tau", "phi_t", "theta_t", "phi_r", "theta_r")
DEEPMIMO = ("power", "phase", "delay", "aod_az", "aod_el", "aoa_az", "aoa_el")
NAMINGS = {"Sionna": SIONNA, "DeepMIMO": DEEPMIMO}
POSITIONS = ("position", "positions", "rx_pos", "rx_position")
LONGEST_DELAY_S = 1e-3
SLACK_DEG = 1e-2  # for π, rounded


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


def to_rays(
    tool: str, columns: Mapping[str, np.ndarray], position: np.ndarray, where: Callable[[int, int], str]
) -> Rays:
    """`columns` are ``[sample, path]`` in the tool's own units. `where` names a sample's path for a message."""

    def check(name: str, good: np.ndarray, advice: str) -> None:
        if (bad := np.argwhere(used & ~good)).size:
            sample, path = bad[0]
            raise UserError(f"{where(sample, path)} has {name} = {columns[name][sample, path]:.6g}. {advice}")

    names, is_sionna = NAMINGS[tool], tool == "Sionna"
    if is_sionna:
        used = (columns["a"] != 0) & ~np.all([np.isnan(columns[name]) for name in names], 0)
    else:
        has_angles = np.any([np.nan_to_num(columns[name]) != 0 for name in names[-4:]], 0)
        used = (~np.isnan(columns["power"]) | has_angles) & ~np.isneginf(columns["power"])
    for name in names:
        check(name, np.isfinite(columns[name]), "Give it a number, or leave the whole path empty.")
    delay, angles = names[-5], names[-4:]
    check(delay, (columns[delay] >= 0) & (columns[delay] <= LONGEST_DELAY_S), "A delay is in seconds, from 0 to 0.001.")
    degrees = [np.where(used, np.degrees(columns[name]) if is_sionna else columns[name], 0) for name in angles]
    unit, half_turn = ("radians", "π") if is_sionna else ("degrees", "180")
    for name, values, is_zenith in zip(angles, degrees, (False, True, False, True), strict=True):
        if is_zenith:
            check(
                name, np.abs(values - 90) <= 90 + SLACK_DEG, f"It is a zenith angle in {unit}, from 0 to {half_turn}."
            )
        else:
            check(name, np.abs(values) <= 360 + SLACK_DEG, f"It is an azimuth in {unit}, within one turn.")
    if is_sionna:
        amplitude = columns["a"]
    else:
        check("power", np.abs(columns["power"]) < 700, "It is in dB.")
        first = np.zeros_like(used)
        first[tuple(np.argwhere(used)[:1].T)] = used.sum() > 3
        check(
            "aod_el", ~first | (np.abs(degrees).max() > 2 * np.pi), "All angles are that small: they must be degrees."
        )
        is_linear = ((columns["power"][used] > 0) & (columns["power"][used] < 1e-2)).all()
        check("power", ~(first & is_linear), "All powers are that small: they must be in dB, not watts.")
        amplitude = 10 ** (columns["power"].astype(float) / 20) * np.exp(1j * np.radians(columns["phase"], dtype=float))
    return Rays(
        torch.from_numpy(np.stack(degrees[:2], -1)).float(),
        torch.from_numpy(np.stack(degrees[2:], -1)).float(),
        torch.from_numpy(np.where(used, amplitude, 0).astype(np.complex128)),
        torch.from_numpy(np.where(used, columns[delay], 0).astype(float) * 1e9),
        torch.from_numpy(position.astype(np.float32)),
    )
