"""Refuses a missing file before torch is imported, which takes seconds."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from thzjrc.errors import require

FILES = ("channel", "true_channel", "pilots", "echoes", "calibration", "site", "submission")
DATASETS = ("path", "dataset", "data.path")
CHECKPOINTS = ("checkpoint", "checkpoints", "deepbf", "deepmusic", "init")


def check_paths(values: Mapping[str, Any]) -> None:
    for path in _given(values, FILES):
        require(path.exists(), f"There is no file {path}. Check the path.")
    if isinstance(targets := values.get("targets"), str) and Path(targets).suffix.lower() in (".csv", ".txt", ".tsv"):
        require(Path(targets).exists(), f"There is no file {targets}. Check the path.")
    for path in _given(values, DATASETS):
        require(path.exists(), f"There is no dataset at {path}. Make one with thzjrc-generate out={path}.")
    for path in _given(values, CHECKPOINTS):
        require(path.exists() or _is_shipped(path), f"There is no checkpoint at {path}. Train one with thzjrc-train.")


def _given(values: Mapping[str, Any], keys: tuple[str, ...]) -> list[Path]:
    data = values.get("data")
    values = {**values, "data.path": data.get("path") if isinstance(data, Mapping) else None}
    listed = [values[key] if isinstance(values.get(key), list) else [values.get(key)] for key in keys]
    return [Path(each) for given in listed for each in given if each and isinstance(each, str)]


def _is_shipped(path: Path) -> bool:
    package = find_spec("thzjrc.models")
    return bool(package and package.origin and (Path(package.origin).parent / "shipped" / f"{path}.ckpt").is_file())
