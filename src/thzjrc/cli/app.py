"""Runs a command under Hydra, and turns whatever a user can mend into one line.

Nothing heavy is imported here, so that `--help` and a mistyped key answer at once.
"""

import errno
import gc
import logging
import os
import pkgutil
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from thzjrc.cli.arguments import prepared
from thzjrc.cli.commands import JOBS, print_result
from thzjrc.cli.sweeps import FAILURES, FIRST_TRIAL, SWEPT_KEYS
from thzjrc.config.compose import explain_config_error, keys_in
from thzjrc.config.keys import check_keys, check_paths, help_text, unknown_key
from thzjrc.config.settings import Settings
from thzjrc.errors import UserError, first_line, require
from thzjrc.files import write_bytes
from thzjrc.missing import KeysNeeded
from thzjrc.notes import logger, note

TRACEBACK = "traceback.txt"
PLUGIN_EXTRAS = {"joblib": "joblib", "submitit_local": "submitit", "submitit_slurm": "submitit", "optuna": "optuna"}


def _monitored(config: Mapping[str, Any]) -> str:
    from thzjrc.training.metrics import usual_metric  # it imports torch

    return config["monitor"]["metric"] or usual_metric("_benchmark" in config or isinstance(config["task"], Mapping))


def _sweep_direction(config: Any) -> str:
    """In Optuna's words."""
    from thzjrc.api.task import metric_mode  # it imports torch

    _make_importable()
    keys = {key: config[key] for key in ("task", "metrics")}
    keys = {key: OmegaConf.to_container(x, resolve=True) if OmegaConf.is_config(x) else x for key, x in keys.items()}
    return f"{config['monitor']['mode'] or metric_mode(_monitored(config), Settings(keys))}imize"


def _make_importable() -> None:
    """Users' own networks and methods live beside their configs, or in the current folder."""
    sys.path += [each for each in (os.getcwd(), os.environ.get("THZJRC_CONFIG_DIR")) if each and each not in sys.path]


OmegaConf.register_new_resolver("sweep_direction", lambda *, _root_: _sweep_direction(_root_), replace=True)
OmegaConf.register_new_resolver("sum", lambda *terms: sum(map(int, terms)), replace=True)


def main(command: str, argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    if {"--help", "-h"} & set(arguments):
        print(help_text(command))
        return 0
    try:
        with prepared(command, arguments) as (arguments, sweep), _hydra_arguments(command, arguments):
            if not sweep:
                _launch(command, sweeping=False)
                return 0
            with sweep.held():
                _launch(command, sweeping=True)
    except KeyboardInterrupt as interrupt:
        print("\ninterrupted. Finished work is kept.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
        return 130
    except Exception as error:
        if (message := explain(error, command)) is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        return 1
    return 0


def _launch(command: str, sweeping: bool) -> None:
    errors: list[Exception] = []

    def single_job(cfg: DictConfig) -> None:
        try:
            job(cfg)
        except Exception as error:  # raised outside Hydra, which would print a line of its own
            errors.append(error)

    hydra.main("pkg://thzjrc.conf", command, version_base="1.3")(job if sweeping else single_job)()
    if errors:
        raise errors[0]


def job(cfg: DictConfig) -> Any:
    """One run, here or wherever a launcher sends it."""
    hydra_cfg = HydraConfig.get()
    command = hydra_cfg.job.name
    try:
        values: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
        check_keys(command, values)
        if "logger" in values and hydra_cfg.mode == RunMode.MULTIRUN:
            values["logger"] |= {key: values["logger"][key] or each for key, each in _in_sweep(hydra_cfg).items()}
            if values["logger"]["id"]:
                values["logger"]["id"] = (
                    f"{values['logger']['id']}-{hydra_cfg.job.num + int(hydra_cfg.job.env_set.get(FIRST_TRIAL, 0))}"
                )
        check_paths(values)
        settings = _settings(values, hydra_cfg)
        _make_importable()
        with _notes_printed():
            if command == "train" and hydra_cfg.mode == RunMode.MULTIRUN:
                _check_direction(settings, hydra_cfg)
            return print_result(command, _load(command)(settings), settings)
    except SystemExit as stop:
        print(f"\n{getattr(stop, 'reason', '')}")  # a training run that was stopped says how to go on
        raise
    except Exception as error:
        if hydra_cfg.mode == RunMode.MULTIRUN:
            folder = Path(hydra_cfg.runtime.output_dir)
            if not (cause := explain(error, command)):
                write_bytes(folder / TRACEBACK, traceback.format_exc().encode(errors="replace"))
                cause = f"{error!r}. The traceback is in {folder / TRACEBACK}"
            line = f"{folder} failed: {' '.join(cause.split())}"
            print(line, file=sys.stderr)
            with (Path(hydra_cfg.sweep.dir) / FAILURES).open("a", encoding="utf-8") as file:
                print(line, file=file)
        raise


def _settings(values: dict[str, Any], hydra_cfg: Any) -> Settings:
    typed = frozenset(override.split("=")[0].lstrip("+~") for override in hydra_cfg.overrides.task)
    choices = dict(hydra_cfg.runtime.choices)
    folders = tuple(Path(source.path) for source in hydra_cfg.runtime.config_sources if source.schema == "file")
    names = [hydra_cfg.job.config_name.removesuffix(".yaml"), *(f"{group}/{name}" for group, name in choices.items())]
    return Settings(values, typed, choices, keys_in(names, folders), folders)


def _in_sweep(hydra_cfg: Any) -> dict[str, str]:
    """A sweep's runs share a group, and each is named after its swept values."""
    folder = Path(hydra_cfg.sweep.dir).absolute()
    swept = {*hydra_cfg.job.env_set.get(SWEPT_KEYS, "").split(), *(hydra_cfg.sweeper.get("params") or ())}
    values = [text.lstrip("+") for text in hydra_cfg.overrides.task if text.partition("=")[0].lstrip("+") in swept]
    name = re.sub(r"(\.0*\d{3})\d+", r"\1", " ".join(values)) or Path(hydra_cfg.runtime.output_dir).name
    return {"group": folder.name, "name": name, "mlflow_uri": (folder / "mlruns").as_uri()}


def _check_direction(settings: Settings, hydra_cfg: Any) -> None:
    """An Optuna sweep must want what the monitor wants, unless the user says otherwise."""
    metric = _monitored(settings.values)
    direction = hydra_cfg.sweeper.get("direction")
    wanted = _sweep_direction(settings.values)
    if direction is None or (given := getattr(direction, "name", direction)) == wanted:
        return
    key = "hydra.sweeper.direction"
    problem = f"the sweep will {given} {metric}, and each run {wanted} it."
    is_typed = any(override.startswith(key) for override in hydra_cfg.overrides.hydra)
    require(is_typed or settings.is_given(key), f"As it stands, {problem} Add {key}={wanted}.")
    note(problem)


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), flush=True)


@contextmanager
def _notes_printed() -> Iterator[None]:
    printer = _Printer()
    level = logger.level
    propagate = logger.propagate
    logger.addHandler(printer)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)
        logger.propagate = propagate


@cache
def _load(command: str) -> Callable[[Settings], Any]:
    """Keeping the garbage collector off the libraries' objects saves a quarter of the start-up."""
    gc.disable()
    try:
        return pkgutil.resolve_name(JOBS[command])
    finally:
        gc.freeze()
        gc.enable()


def explain(error: BaseException, command: str) -> str | None:
    """The message for a fault in the input or the surroundings; None for a fault of ours."""
    if isinstance(error, KeysNeeded):
        return str(error)
    if isinstance(error, UserError):
        return " ".join(str(error).split("\n"))
    if isinstance(error, MissingConfigException):
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        if group.startswith("hydra") and (extra := PLUGIN_EXTRAS.get(choice)):
            return f"{group}={choice} needs the extra thzjrc[{extra}]: pip install '.[{extra}]' in a checkout."
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override}. Write key=value, with lists as 'key=[1,2]'; --help has examples."
    if isinstance(error, HydraException | OmegaConfBaseException):
        if isinstance(error.__cause__, UserError):
            return explain(error.__cause__, command)
        if missing := re.match(r"Could not override '([^']+)'", str(error)):
            return unknown_key(command, missing[1])
        if "Ambiguous value" in str(error):
            return f"{first_line(error)}. Add -m to sweep over the values, or write a list as [a,b]."
    if message := explain_config_error(error):
        return message
    if type(error).__name__ == "UncompletedJobError":  # submitit's
        return f"{first_line(error)} It was cancelled or killed. Run the sweep again with resume=true."
    if isinstance(error, OSError):
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            return f"The disk is full ({error.strerror}). Finished work is kept: free some space and run again."
        return (
            f"{error.strerror or first_line(error)}: {error.filename or 'a file'}. Check the path and its permissions."
        )
    if isinstance(error, MemoryError) or re.search("can't allocate memory|CUDA.* out of memory", str(error)):
        return "Out of memory. Use a smaller system, fewer subcarriers, or a smaller batch."
    return None


@contextmanager
def _hydra_arguments(command: str, arguments: list[str]) -> Iterator[None]:
    """`hydra.main` reads `sys.argv`, and lets errors through only if the environment says so."""
    argv = sys.argv
    sys.argv = [f"thzjrc-{command}", f"hydra.job.name={command}", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
