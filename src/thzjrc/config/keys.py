"""The keys that each command takes, with their comments, and the checks of them that need not wait for torch."""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.util import find_spec
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml

from thzjrc.config.compose import CONF, NEEDS_PACKAGE_LINE
from thzjrc.errors import UserError, require, suggestion
from thzjrc.schema import flatten

# Their keys are checked where they are used.
OPEN_GROUPS = (
    "model.",
    "task.",
    "method.",
    "trainer.",
    "propagation.room.",
    "propagation.sites.",
    "scheduler.",
    "loss.",
    "metrics.",
    "callbacks.",
    "_",
)
FILES = ("channel", "true_channel", "pilots", "echoes", "calibration", "site", "submission")
DATASETS = ("path", "dataset", "data.path")
CHECKPOINTS = ("checkpoint", "checkpoints", "deepbf", "deepmusic", "init")


@cache
def command_keys(command: str) -> Mapping[str, tuple[str, str]]:
    """Each key's default and description. A group's description lists its choices."""
    keys: dict[str, tuple[str, str]] = {}
    for key, default, comment in _entries(command, ""):
        keys[key] = (default, comment or keys.get(key, ("", ""))[1])
    return keys


def help_text(command: str) -> str:
    header = takewhile(lambda line: line.startswith("#"), (CONF / f"{command}.yaml").read_text("utf-8").splitlines())
    keys = command_keys(command)
    groups = {key.partition(".")[0] for key in keys if "." in key}
    ordered = sorted(
        (key for key in keys if "._" not in key),
        key=lambda key: head if (head := key.partition(".")[0]) in groups else "",
    )
    rows = (_help_row(key.lstrip("_"), *keys[key]) for key in ordered)
    flags = "-m sweeps over comma-separated values, --config-dir DIR adds your own YAML, --cfg job shows the result."
    return "\n".join([*(line[2:] for line in header), "", "Keys, with their defaults:", *rows, "", flags])


def check_keys(command: str, values: Mapping[str, Any]) -> None:
    """Refuse a key that came from a `+` or a user's YAML and that nothing would read."""
    known = command_keys(command)
    known_groups = {key.partition(".")[0] for key in known}
    require(not isinstance(values.get("experiment"), dict), NEEDS_PACKAGE_LINE)
    for key in flatten(values):
        is_open = key.startswith(OPEN_GROUPS) and (key.startswith("_") or key.partition(".")[0] in known_groups)
        is_own_optimizers = (
            key.startswith("optimizer.") and "optimizer" in known_groups and "_target_" in values["optimizer"]
        )
        if key not in known and not is_open and not is_own_optimizers:
            raise UserError(unknown_key(command, key))


def check_length(key: str, entries: int) -> None:
    """Hydra would take minutes over a list that is far past any limit."""
    most = 64 if key == "targets" else 4096
    require(entries <= most, f"{key} has {entries:,} entries; the limit is {most:,}. Give fewer.")


def unknown_key(command: str, key: str) -> str:
    known = [name for name in command_keys(command) if name != key]
    inside = [name for name in known if name.endswith(f".{key}")]
    hint = suggestion(key, known) if not inside else f" Did you mean {' or '.join(inside)}?"
    return f"thzjrc-{command} has no key {key}.{hint} --help lists the keys."


def _help_row(key: str, default: str, description: str) -> str:
    if variable := re.fullmatch(r"\$\{oc\.env:(\w+),(.*)\}", default):
        default = variable[2]
        description += f". The variable {variable[1]} sets it too"
    return f"  {f'{key}={default}':42} {description}"


def _entries(name: str, prefix: str) -> Iterator[tuple[str, str, str]]:
    text = (CONF / f"{name}.yaml").read_text("utf-8")
    prefix = "" if "@package _global_" in text else prefix
    for default in yaml.safe_load(text).get("defaults", []):
        if isinstance(default, dict):
            ((group, choice),) = default.items()
            if not group.startswith("override"):
                choices = sorted(file.name.removesuffix(".yaml") for file in (CONF / group).iterdir())
                yield group, choice or "null", f"one of {', '.join(choices)}"
                yield from _entries(f"{group}/{choice}", f"{group}.") if choice else ()
        elif default not in ("_self_", "quiet"):
            yield from _entries(f"{prefix.replace('.', '/')}{default}", prefix)
    section = ""
    for indent, key, value, comment in re.findall(r"^( *)(\w+):[ ]?(.*?)(?:  # (.*))?$", text, re.MULTILINE):
        if not value:
            section = f"{key}."
        elif key not in ("defaults", "_target_"):
            yield f"{prefix}{section if indent else ''}{key}", value.replace(", ", ","), comment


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
