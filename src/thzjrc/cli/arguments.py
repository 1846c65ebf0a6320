"""From what people type to what Hydra parses."""

import ast
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from thzjrc.cli.sweeps import Sweep, planned_sweep
from thzjrc.config.compose import copy_as_utf8, quoted
from thzjrc.config.keys import check_length
from thzjrc.config.settings import several_loggers
from thzjrc.errors import require
from thzjrc.schema import flatten

LISTS_OF_PATHS = {"deepbf", "deepmusic", "checkpoints"}
FREE_TEXT = LISTS_OF_PATHS | {
    "out", "path", "channel", "true_channel", "variable", "targets", "checkpoint", "init", "beampattern",
    "phases", "scheduler", "data.path", "data.root", "logger.name", "logger.group", "logger.project",
    "logger.entity", "true_variable", "pilots", "pilots_variable", "echoes", "echoes_variable", "site", "dataset",
    "trainer.default_root_dir", "trainer.max_time", "calibration", "logger.notes", "logger.mlflow_uri", "errors.file",
    "submission",
}  # fmt: skip
NEED_NO_PLUS = ("task.", "trainer.", "optimizer.", "scheduler.", "loss.", "metrics.", "callbacks.")
POSITIONAL = {"inspect": "path", "evaluate": "checkpoints", "design": "channel"}
CONFIG_FLAGS = {"--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp"}
FLAGS_WITH_VALUE = CONFIG_FLAGS | {"--cfg", "-c", "--package", "-p"}


@contextmanager
def prepared(command: str, arguments: list[str]) -> Iterator[tuple[list[str], Sweep | None]]:
    """Yield Hydra's arguments, and the sweep if this is one."""
    flags, overrides = _separate(arguments)
    sweeping = bool({"-m", "--multirun"} & flags.keys())
    overrides = [_override(command, each, sweeping) for text in overrides for each in _spelled_out(text)]
    require(not sweeping or command != "inspect", "thzjrc-inspect does not sweep. Leave out -m.")
    overrides, sweep = planned_sweep(command, overrides) if sweeping else (overrides, None)
    with tempfile.TemporaryDirectory(prefix="thzjrc-conf-") as scratch:
        # A sweep's jobs may start on other nodes, and after this process has ended.
        copy = sweep.folder.absolute() / f".{Path(scratch).name}" if sweep else Path(scratch)
        for flag in {"--config-dir", "-cd"} & flags.keys():
            flags[flag] = _copied(Path(flags[flag] or ""), copy)
        yield [*overrides, *(flag if value is None else f"{flag}={value}" for flag, value in flags.items())], sweep


def _separate(arguments: list[str]) -> tuple[dict[str, str | None], list[str]]:
    flags: dict[str, str | None] = {}
    overrides = []
    rest = iter(arguments)
    for argument in rest:
        if not argument.startswith("-"):
            overrides.append(argument)
            continue
        flag, has_value, value = argument.partition("=")
        known = flag in FLAGS_WITH_VALUE | {"-m", "--multirun", "--resolve", "--info", "--hydra-help", "--version"}
        require(known, f"There is no option {flag}. Settings are written key=value, without dashes; see --help.")
        flags[flag] = value if has_value else next(rest, None) if flag in FLAGS_WITH_VALUE else None
    return flags, overrides


def _spelled_out(text: str) -> list[str]:
    key, _, value = text.partition("=")
    if re.match(r"""\{['"]""", value):  # a Python dict, as `wandb agent` passes nested parameters
        with suppress(ValueError, SyntaxError, AttributeError):
            return [
                f"{name}={_in_hydras_words(each)}" for name, each in flatten(ast.literal_eval(value), f"{key}.").items()
            ]
    if not (several := re.fullmatch(r"logger=\[(.*)\]", text)):
        return [text]
    keys = several_loggers(re.findall(r"\w+", several[1]))
    return [f"logger={keys['logger']}", f"logger._others=[{','.join(keys['logger._others'])}]"]


def _in_hydras_words(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_in_hydras_words, value))}]"
    return "null" if value is None else quoted(value) if isinstance(value, str) else str(value)


def _override(command: str, text: str, sweeping: bool) -> str:
    key, has_value, value = text.partition("=")
    is_setting = text.startswith("~") and "/" not in text or (has_value and re.fullmatch(r"[+~]*[\w./@]+", key))
    if command in POSITIONAL and (os.path.exists(text) or not is_setting):
        key = POSITIONAL[command]
        value = text
    elif not has_value:
        return text
    if value.startswith("[") and not sweeping:
        check_length(key, value.count("[") - 1 or value.count(",") + 1)
    if command == "evaluate" and key == "task":  # Hydra would take it for the group of thzjrc-train
        key = "_task"
    if key == "errors" and Path(value).suffix:
        key = "errors.file"
    if value == "None":  # as a W&B sweep spells it
        value = "null"
    elif key.lstrip("+") in FREE_TEXT:
        value = _free_text(key.lstrip("+"), value, sweeping)
    return f"++{key}={value}" if key.startswith(NEED_NO_PLUS) else f"{key}={value}"


def _free_text(key: str, value: str, sweeping: bool) -> str:
    """Quote a path or a name, unless it is meant as Hydra syntax."""
    if os.path.exists(value):
        return quoted(value.replace("${", r"\${"))
    if value == "null" or re.fullmatch(r"""(['"]).*\1""", value):
        return value
    if value.startswith("[") and value.endswith("]") and key in LISTS_OF_PATHS | {"targets"}:
        paths = (_free_text("", part.strip(), False) for part in value[1:-1].split(",") if part.strip())
        return value if key == "targets" else f"[{','.join(paths)}]"
    parts = value.split(",") if sweeping and key != "out" else [value]
    return ",".join(quoted(os.path.expanduser(part)) for part in parts)


def _copied(folder: Path, copy: Path) -> str:
    require(folder.is_dir(), f"--config-dir {folder} is not a folder. Name the one that holds your YAML files.")
    os.environ["THZJRC_CONFIG_DIR"] = str(folder.absolute())
    return str(copy_as_utf8(folder, copy))
