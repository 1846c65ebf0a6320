"""From what people type to what Hydra parses."""

import os
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser

from thzjrc.compat.moved import forwarder
from thzjrc.config.compose import copy_as_utf8, quoted
from thzjrc.config.keys import check_length
from thzjrc.config.settings import several_loggers
from thzjrc.errors import require

LISTS_OF_PATHS = {"deepbf", "deepmusic", "checkpoints"}
FREE_TEXT = LISTS_OF_PATHS | {
    "out", "path", "channel", "true_channel", "variable", "targets", "checkpoint", "init", "seen", "beampattern",
    "phases", "scheduler", "data.path", "data.root", "logger.name", "logger.group", "logger.project",
    "logger.entity", "true_variable", "pilots", "pilots_variable", "echoes", "echoes_variable", "site", "dataset",
    "trainer.default_root_dir", "trainer.max_time", "calibration", "logger.notes", "logger.mlflow_uri", "errors.file",
    "submission",
}  # fmt: skip
NEED_NO_PLUS = ("task.", "trainer.", "optimizer.", "scheduler.", "loss.", "metrics.", "callbacks.")
SWEPT_KEYS = "THZJRC_SWEPT_KEYS"
MOST_REQUEUES = 20
POSITIONAL = {"inspect": "path", "evaluate": "checkpoints", "design": "channel"}
CONFIG_FLAGS = {"--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp"}
FLAGS_WITH_VALUE = CONFIG_FLAGS | {"--cfg", "-c", "--package", "-p"}

__getattr__ = forwarder(__name__)


@contextmanager
def prepared(command: str, arguments: list[str]) -> Iterator[tuple[list[str], Path | None]]:
    """Yield Hydra's arguments, and the sweep's folder if this is one."""
    flags, overrides = _separate(arguments)
    sweeping = bool({"-m", "--multirun"} & flags.keys())
    overrides = [_override(command, each, sweeping) for text in overrides for each in _spelled_out(text)]
    require(not sweeping or command != "inspect", "thzjrc-inspect does not sweep. Leave out -m.")
    overrides, sweep = _with_folders(command, overrides) if sweeping else (overrides, None)
    with tempfile.TemporaryDirectory(prefix="thzjrc-conf-") as scratch:
        # A sweep's jobs may start on other nodes, and after this process has ended.
        copy = sweep.absolute() / f".{Path(scratch).name}" if sweep else Path(scratch)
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
    if not (several := re.fullmatch(r"logger=\[(.*)\]", text)):
        return [text]
    keys = several_loggers(re.findall(r"\w+", several[1]))
    return [f"logger={keys['logger']}", f"logger.also=[{','.join(keys['logger.also'])}]"]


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
        key = "benchmark"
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


def _with_folders(command: str, overrides: list[str]) -> tuple[list[str], Path]:
    """Give each run of a sweep its own folder under `out`, named after the swept values where they are simple."""
    parsed = OverridesParser.create().parse_overrides(overrides)
    given = {each.key_or_group: each.value() for each in parsed if not each.is_sweep_override()}
    out = given.get("out")
    extra = []
    if "${" in str(out):  # the user names each folder
        out = None
    else:
        overrides = [text for text, each in zip(overrides, parsed, strict=True) if each.key_or_group != "out"]
        extra.append("out=" + quoted("${hydra:runtime.output_dir}" + "/beams.npz" * (command == "design")))
    folder = Path(str(out or given.get("hydra.sweep.dir") or f"multirun/{time.strftime('%Y-%m-%d_%H-%M-%S')}"))
    require(not (folder / "zarr.json").exists(), f"{folder} is a dataset, not a folder for a sweep. Change out=.")
    extra.append(f"hydra.sweep.dir={quoted(str(folder))}")

    swept = {each.key_or_group: each for each in parsed if each.is_sweep_override()}
    extra.append(f"++hydra.job.env_set.{SWEPT_KEYS}={quoted(' '.join(swept))}")
    if given.get("hydra/launcher") == "submitit_slurm" and command == "train":
        overrides = [f"hydra.launcher.max_num_timeout={MOST_REQUEUES}", *overrides]
    if given.get("hydra/sweeper") == "optuna":
        overrides = ["hydra.sweeper.max_failure_rate=1.0", *overrides]
        if command == "train" and "hydra.sweeper.direction" not in given:
            extra.append("hydra.sweeper.direction=" + quoted("${sweep_direction:}"))
    elif swept and "hydra.sweep.subdir" not in given:
        choices = [list(each.sweep_string_iterator()) if each.is_discrete_sweep() else ["?"] for each in swept.values()]
        if all(len(set(some)) == len(some) and re.fullmatch(r"[\w.+-]+", "".join(some)) for some in choices):
            names = (f"{key}_${{oc.select:hydra.runtime.choices.{key},${{oc.select:{key}}}}}" for key in swept)
            extra.append(f"hydra.sweep.subdir={quoted('-'.join(names))}")
    return [*overrides, *extra], folder


def _copied(folder: Path, copy: Path) -> str:
    require(folder.is_dir(), f"--config-dir {folder} is not a folder.")
    os.environ["THZJRC_CONFIG_DIR"] = str(folder.absolute())
    return str(copy_as_utf8(folder, copy))
