"""A sweep's folder, and the Hydra settings that put each run into it."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser

from thzjrc.config.compose import quoted
from thzjrc.errors import require
from thzjrc.files import write_bytes
from thzjrc.folders import claimed, new_folder

FAILURES = "failures.txt"
BEST_TRIAL = "optimization_results.yaml"
STUDY = "optuna.db"
SWEPT_KEYS = "THZJRC_SWEPT_KEYS"
FIRST_TRIAL = "THZJRC_FIRST_TRIAL"
MOST_REQUEUES = 20


@dataclass(frozen=True)
class Sweep:
    """`direction` is Optuna's, if the user gave one."""

    folder: Path
    direction: str

    @contextmanager
    def held(self) -> Iterator[None]:
        """The runs' failures end as one error, and an earlier best trial stays if no new one beats it."""
        failures = self.folder / FAILURES
        best = self.folder / BEST_TRIAL
        with claimed(self.folder, "sweep", ("multirun.yaml", FAILURES, BEST_TRIAL, STUDY)):
            failures.unlink(missing_ok=True)
            earlier = best.read_bytes() if best.exists() else None
            try:
                yield
            except Exception:
                if not failures.exists():
                    raise
            finally:
                if earlier and self._merit(earlier) > self._merit(best.read_bytes()):
                    write_bytes(best, earlier)
            count = len(failures.read_text("utf-8").splitlines()) if failures.exists() else 0
            require(not count, f"{count} of the sweep's runs failed; see {failures}.")

    def _merit(self, best_trial: bytes) -> float:
        modes = (
            yaml.safe_load(run.read_bytes())["settings"]["monitor"]["mode"] for run in self.folder.glob("*/run.json")
        )
        sign = 1 if (self.direction or next(modes, "min")).startswith("max") else -1
        return sign * float(yaml.safe_load(best_trial).get("best_value", 0))


def planned_sweep(command: str, overrides: list[str]) -> tuple[list[str], Sweep]:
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
    folder = Path(str(out or given.get("hydra.sweep.dir") or new_folder("multirun")))
    require(not (folder / "zarr.json").exists(), f"{folder} is a dataset, not a folder for a sweep. Change out=.")
    extra.append(f"hydra.sweep.dir={quoted(str(folder))}")

    swept = {each.key_or_group: each for each in parsed if each.is_sweep_override()}
    extra.append(f"++hydra.job.env_set.{SWEPT_KEYS}={quoted(' '.join(swept))}")
    if given.get("hydra/launcher") == "submitit_slurm" and command == "train":
        overrides = [f"hydra.launcher.max_num_timeout={MOST_REQUEUES}", *overrides]
    if given.get("hydra/sweeper") == "optuna":
        overrides = [*_optuna_defaults(folder, given), *overrides]
        if command == "train" and "hydra.sweeper.direction" not in given:
            extra.append("hydra.sweeper.direction=" + quoted("${sweep_direction:}"))
    elif swept and "hydra.sweep.subdir" not in given:
        choices = [list(each.sweep_string_iterator()) if each.is_discrete_sweep() else ["?"] for each in swept.values()]
        if all(len(set(some)) == len(some) and re.fullmatch(r"[\w.+-]+", "".join(some)) for some in choices):
            names = (f"{key}_${{oc.select:hydra.runtime.choices.{key},${{oc.select:{key}}}}}" for key in swept)
            extra.append(f"hydra.sweep.subdir={quoted('-'.join(names))}")
    return [*overrides, *extra], Sweep(folder, str(given.get("hydra.sweeper.direction", "")))


def _optuna_defaults(folder: Path, given: Mapping[str, Any]) -> list[str]:
    """The study lives in the sweep's folder, so that a resumed sweep learns from its trials and numbers on."""
    first = 1 + max((int(each.name) for each in folder.glob("*") if each.name.isdigit()), default=-1)
    require(
        not first or given.get("resume"),
        f"{folder} already holds trials. Add resume=true for more, or choose another out=.",
    )
    defaults = ["hydra.sweeper.max_failure_rate=1.0", f"++hydra.job.env_set.{FIRST_TRIAL}='{first}'"]
    defaults.append("hydra.sweep.subdir=" + quoted(f"${{sum:${{hydra.job.num}},{first}}}"))
    if "hydra.sweeper.storage" not in given:
        defaults += [
            f"hydra.sweeper.storage={quoted(f'sqlite:///{folder.absolute() / STUDY}')}",
            "hydra.sweeper.study_name=sweep",
        ]
    return defaults
