"""Calibration files, and the logs that they are made from."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thzjrc.errors import UserError, require
from thzjrc.files import write_npz
from thzjrc.io.options import FileOptions
from thzjrc.io.stored import listing, reading
from thzjrc.physics import System
from thzjrc.physics.as_built import ArrayErrors, at_unit_power
from thzjrc.schema import differences, to_plain

FORMAT_VERSION = 1
ARRAY_KEYS = ("tx", "array", "spacing", "plane", "port_order", "orientation", "rf_chains")
TOO_FAINT_DB = -100.0
DEAD = 1e-6  # of the strongest gain


@dataclass(frozen=True)
class PilotLog:
    w: Tensor
    setting: Tensor
    y: Tensor


@dataclass(frozen=True)
class PowerLog:
    """`power_db` is minus infinity where a probe heard too little to report."""

    w: Tensor
    power_db: Tensor


def save_calibration(path: Path, errors: ArrayErrors, system: System) -> None:
    arrays = {"port_gain": errors.port_gain, "chain_gain": errors.chain_gain, "orientation": errors.orientation}
    known = {} if errors.directions is None else {"directions": errors.directions}
    write_npz(path, arrays | known | {"array": json.dumps(_identity(system)), "format_version": FORMAT_VERSION})


def read_errors(path: Path, system: System) -> ArrayErrors:
    """A calibration, or a user's own file with `port_gain` and perhaps `chain_gain` and `orientation`."""
    path = path / "calibration.npz" if path.is_dir() else path
    arrays = _Arrays(FileOptions(path))
    version = arrays.get("format_version", ())
    require(version is None or version <= FORMAT_VERSION, f"{path} is from a newer thzjrc. Upgrade thzjrc.")
    if made_for := _stated_array(path):
        changed = differences(made_for, _identity(system), "system.")
        require(
            not changed,
            f"{path} is for another array: {changed}. Use that array's system settings, or calibrate this one.",
        )
    perfect = ArrayErrors.none(system)
    ports = arrays.needed("port_gain", (system.tx_ports,), "It is for another array.")
    chains = arrays.get("chain_gain", (system.rf_chains,), "It is for another array.")
    gains = [perfect.chain_gain if each is None else each.to(torch.complex64) for each in (ports, chains)]
    require(
        all(each.abs().max() > 0 for each in gains),
        f"In {path}, every port or every chain has a gain of zero. Give a sound one a gain of 1.",
    )
    gains = [each * (each.abs() > DEAD * each.abs().max()) for each in gains]
    orientation, directions = arrays.get("orientation", (3,)), arrays.get("directions", (None, 2))
    yaw, pitch, roll = system.orientation if orientation is None else orientation.real.tolist()
    port_gain, chain_gain = (at_unit_power(each / each.abs().max()) for each in gains)
    return ArrayErrors(port_gain, chain_gain, (yaw, pitch, roll), None if directions is None else directions.float())


def read_log(options: FileOptions) -> PilotLog | PowerLog:
    arrays, path = _Arrays(options), options.channel
    w = arrays.needed("w", (None, None, None), "It must be [setting, tx, rf].").to(torch.complex64)
    require(w.abs().amax(1).min() > 0, f"In {path}, w has a probe that is all zero. Log the settings as commanded.")
    if "y" not in arrays.stored and "power_db" in arrays.stored:
        require(w.shape[2] == 1, f"A log of powers is for one RF chain, but w in {path} has {w.shape[2]}.")
        power_db = arrays.needed("power_db", (None, len(w)), "It must be [sample, setting].").real.float()
        return PowerLog(w, power_db.masked_fill(power_db == TOO_FAINT_DB, -torch.inf))
    y = arrays.needed("y", (None, w.shape[2]), "It must be [sample, rf].")
    require(
        y.is_complex(),
        f"y in {path} holds real numbers, but pilots are complex. If they are powers in dB, name the array power_db.",
    )
    require(y.abs().amax(1).min() > 0, f"y in {path} has a sample that is all zero. Remove it.")
    setting = arrays.needed("setting", (len(y),), "It must have one number for each row of y.").real.double()
    require(
        (setting == setting.round()).all() and setting.min() >= 0 and setting.max() < len(w),
        f"setting in {path} must number the probes of w, from 0 to {len(w) - 1}.",
    )
    return PilotLog(w, setting.long(), y)


def _identity(system: System) -> dict[str, Any]:
    return {key: to_plain(system)[key] for key in ARRAY_KEYS}


def _stated_array(path: Path) -> dict[str, Any] | None:
    if path.suffix != ".npz":
        return None
    with reading(path), np.load(path) as file:
        try:
            return dict(json.loads(str(file["array"]))) if "array" in file else None
        except (ValueError, TypeError) as error:
            raise UserError(f"{path} is damaged: its entry array cannot be read. Calibrate again.") from error


class _Arrays:
    def __init__(self, options: FileOptions) -> None:
        self.path, self.stored = options.channel, options.arrays()

    def needed(self, name: str, shape: tuple[int | None, ...], advice: str) -> Tensor:
        values = self.get(name, shape, advice)
        if values is None:
            raise UserError(f"{self.path} has no array {name}. It holds {listing(self.stored) or 'no numbers'}.")
        return values

    def get(self, name: str, shape: tuple[int | None, ...], advice: str = "") -> Tensor | None:
        """None in `shape` is any length. MATLAB's rows, columns and dropped last axes are accepted."""
        if (stored := self.stored.get(name)) is None:
            return None
        with reading(self.path):
            values = np.array(stored.read(tuple(slice(None) for _ in stored.shape)))
        if len(shape) < 2 and values.size == max(values.shape, default=1):
            values = values.reshape(-1 if shape or values.size > 1 else ())
        elif stored.from_matlab:
            values = values.reshape(*values.shape, *[1] * (len(shape) - values.ndim))
        fits = values.ndim == len(shape) and all(n in (None, m) and m for n, m in zip(shape, values.shape, strict=True))
        wanted = ", ".join(str(length or "any") for length in shape)
        require(fits, f"{name} in {self.path} is {list(values.shape)}, not [{wanted}]. {advice}".strip())
        require(np.isfinite(values).all(), f"{name} in {self.path} holds NaN or infinity. Mend or remove those rows.")
        return torch.from_numpy(values.astype(np.result_type(values, np.float64)))
