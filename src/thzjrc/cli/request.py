"""One run's resolved settings, as plain values, and the dataclasses that they become."""

import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from thzjrc.settings import flatten, from_plain, to_plain

T = TypeVar("T")
SYSTEM_PRESET_KEYS = ("system.tx", "system.rx", "system.subarray", "system.rf_chains", "system.streams")


@dataclass(frozen=True)
class Request:
    """`typed` holds the keys on the command line, and `choices` the option taken in each group."""

    values: dict[str, Any]
    typed: frozenset[str] = frozenset()
    choices: Mapping[str, str | None] | None = None

    def build(self, kind: type[T], group: str = "") -> T:
        return from_plain(kind, self.values[group] if group else self.values, group)

    def asked(self, key: str) -> bool:
        """Whether the user chose this key of the scenario, on the command line or in a config file."""
        from thzjrc.data_gen import Scenario

        defaults, values = flatten(to_plain(Scenario())), flatten(self.values)
        group = key.partition(".")[0]
        by_preset = group in self.typed and (group != "system" or key in SYSTEM_PRESET_KEYS)
        return key in self.typed or by_preset or values.get(key) != defaults[key]

    def inheriting(self, stored: Mapping[str, Any]) -> "Request":
        """Take each key that the user left alone from the scenario of a dataset, a checkpoint or a file."""
        values = {key: dict(value) if isinstance(value, dict) else value for key, value in self.values.items()}
        rewired = any(self.asked(f"system.{key}") for key in ("tx", "structure", "rf_chains", "array"))
        for key, value in flatten(stored).items():
            group, _, name = key.rpartition(".")
            if key in flatten(self.values) and not self.asked(key) and not (key == "system.span" and rewired):
                (values[group] if group else values)[name] = value
        return Request(values, self.typed, self.choices)

    def folder(self, default_parent: str) -> Path:
        """`out`, or a new folder named after the time."""
        fresh = f"{default_parent}/{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:4]}"
        return Path(str(self.values["out"] or fresh))
