"""The keys `errors` and `calibration`."""

from dataclasses import dataclass
from pathlib import Path

from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.io.calibrations import read_errors
from thzjrc.physics import System
from thzjrc.physics.as_built import ArrayErrors, DrawnErrors, ErrorModel
from thzjrc.schema import shareable
from thzjrc.solvers.real_array import RealArray


@dataclass(frozen=True)
class ErrorFile:
    file: Path | None


def real_array(settings: Settings, system: System) -> RealArray:
    """With a calibration and no `errors`, the array is taken to be just as it was calibrated."""
    model = settings.build(ErrorModel, "errors")
    file = settings.build(ErrorFile, "errors").file
    require(
        not file or model.is_ideal, "errors.file holds all of the array's errors. Leave out the other keys of errors."
    )
    calibration = _calibration(settings, system)
    errors = read_errors(file, system) if file else calibration if model.is_ideal else model.draw(system)
    return RealArray(system, errors, calibration)


def training_errors(settings: Settings, system: System) -> DrawnErrors | None:
    """A new array for each batch; but a file or a calibration is of one array, and what is left of its errors stays."""
    array = real_array(settings, system)
    if not array.errors:
        return None
    if array.calibration:
        return DrawnErrors(system, array.errors.left_by(array.calibration, system))
    return DrawnErrors(
        system, array.errors if settings.values["errors"]["file"] else settings.build(ErrorModel, "errors")
    )


def facts_about_array(settings: Settings, array: RealArray) -> list[str]:
    if not array.errors:
        return []
    if array.errors is array.calibration:
        return ["Scores take the array to be exactly as it was calibrated. Give errors= to score on another."]
    given = ", ".join(
        f"{key}={shareable(value)}" for key, value in settings.values["errors"].items() if value and key != "tile"
    )
    known = "work from the calibration" if array.calibration else "take it for perfect"
    return [f"The array has errors ({given}), and the methods {known}."]


def _calibration(settings: Settings, system: System) -> ArrayErrors | None:
    path = settings.values["calibration"]
    return read_errors(Path(str(path)), system) if path else None
