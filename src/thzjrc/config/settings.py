"""One job's resolved settings, as plain values, and the dataclasses that they become."""

import dataclasses
import json
import os
import shlex
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from thzjrc.config.compose import Tree, compose, config_groups, keys_in, literal, merged, nested, resolved
from thzjrc.config.keys import check_keys, check_length
from thzjrc.errors import UserError, require
from thzjrc.folders import new_folder
from thzjrc.schema import as_plain, differences, flatten, from_plain, shareable, to_plain

T = TypeVar("T")
SYSTEM_PRESET_KEYS = ("system.tx", "system.rx", "system.subarray", "system.rf_chains", "system.streams")
IN_MEMORY = ("channel", "true_channel", "pilots", "echoes", "checkpoint", "deepbf", "deepmusic", "checkpoints", "init")


@dataclass(frozen=True)
class Settings:
    """What a command line or a call asks for.

    Attributes:
        typed: the keys that were given there.
        choices: the option taken in each group.
        configured: the keys that the user's own config files set.
        folders: where those files are.
        objects: arrays, networks and methods that stand in for a key's file or entry.
        stated: further keys that are no mere defaults: those of a dataclass, a checkpoint, a store or a layout.
    """

    values: dict[str, Any]
    typed: frozenset[str] = frozenset()
    choices: Mapping[str, str | None] | None = None
    configured: frozenset[str] = frozenset()
    folders: tuple[Path, ...] = ()
    objects: Mapping[str, Any] = field(default_factory=dict)
    stated: frozenset[str] = frozenset()

    @staticmethod
    def of(command: str, given: Mapping[str, Any], **choices: str | None) -> "Settings":
        """From a call's keywords. A group takes the name of a choice, a dict of its keys, or its dataclass."""
        given = dict(given)
        groups = config_groups(command)
        folders = _config_folders(given.pop("config_dir", None))
        if isinstance(file := given.get("errors"), os.PathLike) or (isinstance(file, str) and Path(file).suffix):
            given["errors"] = {"file": os.fspath(file)}
        loggers = []
        if isinstance(several := given.get("logger"), list | tuple) or hasattr(several, "log_metrics"):
            several = several if isinstance(several, list | tuple) else [several]
            loggers = [each for each in several if not isinstance(each, str)]
            given |= several_loggers([each for each in several if isinstance(each, str)])
        for group in groups:
            if group in given and isinstance(given[group], str | None):
                choices[group] = given.pop(group) or choices.get(group)
        values, objects, typed = _sorted_out(given)
        defaults, chosen = compose(command, choices, folders)
        for group in groups:  # another class takes none of the default's keys
            target = flatten(values).get(f"{group}._target_")
            if target and isinstance(defaults.get(group), dict) and target != defaults[group].get("_target_"):
                defaults[group] = {}
        tree = resolved(merged(defaults, *(nested(key, literal(value)) for key, value in values.items())))
        check_keys(command, tree)
        typed |= {group for group, choice in choices.items() if choice}
        configured = keys_in((f"{group}/{choice}" for group, choice in chosen.items()), folders)
        stated = frozenset(flatten({key: values[key] for key in values if dataclasses.is_dataclass(given[key])}))
        objects |= {"logger.given": loggers} if loggers else {}
        return Settings(tree, frozenset(typed), chosen, configured, folders, objects, stated)

    def entry(self, key: str) -> Any:
        """The value of a key, with the objects that were given inside it put back."""
        inside = [nested(name, each) for name, each in self.objects.items() if name.startswith(f"{key}.")]
        return self.objects[key] if key in self.objects else merged({key: self.values[key]}, *inside)[key]

    def build(self, kind: type[T], group: str = "") -> T:
        return from_plain(kind, self.entry(group) if group else self.values, group)

    def choice(self, group: str) -> str:
        return str((self.choices or {}).get(group))

    def is_given(self, key: str) -> bool:
        """Whether the user gave this very key, or one inside it."""
        return any(each == key or each.startswith(f"{key}.") for each in self.typed | self.configured)

    def is_chosen(self, key: str) -> bool:
        """Whether the user gave this key, or chose a preset for its whole group."""
        return self.is_given(key) or key.partition(".")[0] in self.typed | self.configured

    def is_pinned(self, key: str) -> bool:
        """Whether a key of the scenario is given, preset or off its default, so that no file may overrule it."""
        from thzjrc.data_gen import Scenario

        defaults = dict(one_level(to_plain(Scenario())))
        values = dict(one_level(self.values))
        group = key.partition(".")[0]
        is_preset = group != key and group in self.typed | self.configured
        by_preset = is_preset and (group != "system" or key in SYSTEM_PRESET_KEYS)
        # A user's preset is often a copy of ours, with defaults that nobody chose.
        is_given = key in self.typed or (key in self.configured and not self._has_own_preset(group))
        return is_given or by_preset or values.get(key, defaults[key]) != defaults[key]

    def _has_own_preset(self, group: str) -> bool:
        return any(any(folder.glob(f"{group}/{self.choice(group)}.y*ml")) for folder in self.folders)

    def is_stated(self, key: str) -> bool:
        """Whether a key of the system is more than a default that nobody chose."""
        return self.choice("system") != "paper" or key in self.stated or self.is_chosen(key) or self.is_pinned(key)

    def inheriting(self, stored: Mapping[str, Any]) -> "Settings":
        """Take each key that the user left alone from the scenario of a dataset, a checkpoint or a file."""
        rewired = any(self.is_pinned(f"system.{key}") for key in ("tx", "structure", "rf_chains", "array"))
        known = dict(one_level(self.values))
        left = {key: value for key, value in one_level(stored) if key in known and not self.is_pinned(key)}
        taken = {key: value for key, value in left.items() if not (key == "system.span" and rewired)}
        return replace(self.changed(taken), stated=self.stated | taken.keys())

    def with_defaults(self, values: Mapping[str, Any]) -> "Settings":
        """With those of these dotted keys set that the user did not give."""
        return self.changed({key: value for key, value in values.items() if not self.is_given(key)})

    def obeying(self, stored: Mapping[str, Any], owner: object) -> "Settings":
        """Like `inheriting`, for keys that nothing may change."""
        settings = self.inheriting(stored)
        changed = differences(stored, {key: settings.values[key] for key in stored})
        require(
            not changed, f"{owner} was made with other settings: {changed}. Leave those keys out, or generate again."
        )
        return settings

    def refuse(self, keys: Iterable[str], when: str) -> None:
        """Refuse any of these keys that the user gave, as nothing would read it."""
        for key in filter(self.is_given, keys):
            raise UserError(f"{key} has no effect {when}. Leave it out.")

    def resolved(self) -> "Settings":
        """The values alone, without who set them."""
        return Settings(self.values, folders=self.folders, objects=self.objects)

    def changed(self, values: Mapping[str, Any]) -> "Settings":
        """With these dotted keys set."""
        return replace(self, values=merged(self.values, *(nested(key, as_plain(each)) for key, each in values.items())))

    def folder(self, default_parent: str) -> Path:
        """`out`, or a new folder named after the time."""
        return Path(str(self.values["out"] or new_folder(default_parent)))


def several_loggers(names: Sequence[str]) -> dict[str, Any]:
    """``logger=[wandb,mlflow]`` as the keys that say so."""
    others = [name for name in names if name not in ("wandb", "csv")]
    return {"logger": "wandb" if "wandb" in names else "csv", "logger._others": others}


def _config_folders(folder: Any) -> tuple[Path, ...]:
    """Users' own networks and methods live beside their configs, so the folder becomes importable too."""
    if not folder:
        return ()
    folder = Path(folder).absolute()
    require(folder.is_dir(), f"config_dir={folder} is not a folder. Name the one that holds your YAML files.")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    return (folder,)


def _sorted_out(given: Mapping[str, Any]) -> tuple[Tree, Tree, set[str]]:
    """A call's keywords as plain values, the objects that some of those stand for, and the keys that were typed."""
    values = Tree()
    objects = Tree()
    typed = set[str]()
    for key, value in given.items():
        if key == "method" and callable(value):
            objects[key] = value
        elif key in IN_MEMORY and not _names_files(value):
            objects[key] = value
            values[key] = f"<{key}>"
        elif dataclasses.is_dataclass(value) and not callable(value) and not isinstance(value, os.PathLike):
            values[key] = to_plain(value)
            typed |= {f"{key}.{name}" for name in _set_fields(value)}
        else:
            check_length(key, len(value) if isinstance(value, list | tuple) or getattr(value, "shape", None) else 0)
            values[key] = _with_objects_named(key, as_plain(value), objects)
            typed |= flatten({key: values[key]}).keys()
    return values, objects, typed


def _with_objects_named(key: str, value: Any, objects: Tree) -> Any:
    """A function, a class or a module goes to `objects` under its dotted key, and its name takes its place."""
    if isinstance(value, dict):
        return {name: _with_objects_named(f"{key}.{name}", each, objects) for name, each in value.items()}
    if _is_plain(value):
        return value
    objects[key] = value
    named = getattr(value, "func", value)  # of a partial
    named = named if hasattr(named, "__qualname__") else type(named)
    arguments = {name: each for name, each in getattr(value, "keywords", {}).items() if _is_plain(each)}
    return f"<{named.__module__}.{named.__qualname__}{arguments or ''}>"


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | dict):
        return all(map(_is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, str | int | float)


def one_level(values: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """Like `flatten`, one level deep: a room is taken whole or not at all."""
    for key, value in values.items():
        yield from ((f"{key}.{n}", each) for n, each in value.items()) if isinstance(value, Mapping) else [(key, value)]


def _names_files(value: Any) -> bool:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return all(each is not None and _names_files(each) for each in value)
    return value is None or isinstance(value, str | os.PathLike)


def _set_fields(value: Any) -> list[str]:
    """A field at its default counts as left alone, so that a file can settle it. An array's size is always meant."""
    fields = dataclasses.fields(value)
    return [each.name for each in fields if each.name == "tx" or getattr(value, each.name) != each.default]


def command_line(settings: Settings, command: str, left_out: Sequence[str] = ()) -> str:
    """The command with the keys that were typed, but for those that only say where results go."""
    words = [f"thzjrc-{command}"]
    values = flatten(shareable(settings.values))
    left_out = ["out", "resume", "logger", *left_out]
    for key in sorted(key for key in settings.typed if key.partition(".")[0] not in left_out):
        value = settings.choice(key) if key in (settings.choices or {}) else values.get(key)
        shown = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
        words.append(f"{'task' if key == '_task' else key}={shown}")
    return shlex.join(words)
