"""The commands' YAML files, put together as Hydra would, so that a call has the same defaults without it."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from thzjrc.errors import UserError, require, suggestion
from thzjrc.io.text import read_text
from thzjrc.settings import flatten

CONF = files("thzjrc.conf")
REFERENCE = re.compile(r"\$\{([^{}]*)\}")
Tree = dict[str, Any]


class _Template(str):
    """Text from a config file that refers to other keys. A caller's own text is never one."""


class _Loader(yaml.SafeLoader):
    def construct_text(self, node: yaml.ScalarNode) -> str:
        return _Template(node.value) if REFERENCE.search(node.value) else node.value


_Loader.add_constructor("tag:yaml.org,2002:str", _Loader.construct_text)
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?[\d.]+[eE][-+]?\d+$"), list("-+.0123456789"))


def groups_of(command: str) -> list[str]:
    """The groups that a command takes one choice from."""
    entries = _load(command, ())[0]["defaults"]
    return [group for entry in entries if isinstance(entry, dict) for group in entry]


def compose(name: str, choices: dict[str, str | None], folders: Sequence[Path] = (), package: str = "") -> Tree:
    """The file `name` with all that it includes. `choices` beat the files' own, and are filled in with the rest."""
    content, is_global = _load(name, folders)
    entries = content.pop("defaults", [])
    layers = []
    for entry in reversed(entries + ["_self_"] * ("_self_" not in entries)):  # the last override wins
        if entry == "_self_":
            layers.append(nested(package, content) if package and not is_global else content)
        elif isinstance(entry, dict):
            ((key, choice),) = entry.items()
            group = key.split()[-1].lstrip("/")
            if (choice := choices.setdefault(group, choice)) and not key.startswith("override "):
                layers.append(compose(f"{group}/{choice}", choices, folders, group))
        elif entry != "quiet":  # Hydra's own settings
            layers.append(compose(str(Path(name).parent / entry), choices, folders, package))
    tree = merged(*reversed(layers))
    tree.pop("hydra", None)
    return tree


def keys_in(names: Iterable[str], folders: Sequence[Path]) -> frozenset[str]:
    """The keys that these files set, where they are the user's own."""
    keys: set[str] = set()
    for name in names:
        if not (CONF / f"{name}.yaml").is_file() and _own_file(name, folders):
            content, is_global = _load(name, folders)
            keys |= flatten(content, "" if is_global or "/" not in name else f"{name.partition('/')[0]}.").keys()
    return frozenset(keys)


def nested(key: str, value: Any) -> Tree:
    head, _, rest = key.partition(".")
    return {head: nested(rest, value) if rest else value}


def merged(*trees: Mapping[str, Any]) -> Tree:
    out: Tree = {}
    for key, value in (item for tree in trees for item in tree.items()):
        below = out.get(key)
        out[key] = merged(below if isinstance(below, dict) else {}, value) if isinstance(value, Mapping) else value
    return out


def resolved(value: Any, root: Tree) -> Any:
    """With each ``${key}`` and ``${oc.env:NAME,default}`` filled in."""
    if isinstance(value, dict):
        return {key: resolved(each, root) for key, each in value.items()}
    if isinstance(value, list):
        return [resolved(each, root) for each in value]
    if not isinstance(value, _Template):
        return value
    if whole := REFERENCE.fullmatch(value):
        return _look_up(whole[1], root)
    return REFERENCE.sub(lambda match: str(_look_up(match[1], root)), str(value))


def no_such_choice(group: str, choice: str, options: Sequence[str]) -> str:
    return f"{group}={choice} does not exist.{suggestion(choice, options)} Choose from {', '.join(options)}."


def _look_up(reference: str, root: Tree) -> Any:
    if reference.startswith("oc.env:"):
        name, has_default, default = reference.removeprefix("oc.env:").partition(",")
        require(has_default or name in os.environ, f"A config file needs the environment variable {name}. Set it.")
        return os.environ.get(name, None if default == "null" else default)
    value: Any = root
    try:
        for part in re.findall(r"[^.\[\]]+", reference):
            value = resolved(value, root) if isinstance(value, _Template) else value
            value = value[int(part) if isinstance(value, list) else part]
    except (LookupError, TypeError, ValueError):
        raise UserError(f"A config file refers to ${{{reference}}}, which is not a key. Write its value.") from None
    return resolved(value, root)


def _own_file(name: str, folders: Sequence[Path]) -> Path | None:
    candidates = (folder / f"{name}{suffix}" for folder in folders for suffix in (".yaml", ".yml"))
    return next((file for file in candidates if file.is_file()), None)


def _load(name: str, folders: Sequence[Path]) -> tuple[Tree, bool]:
    """A file's content, and whether its keys are top-level ones."""
    if (CONF / f"{name}.yaml").is_file():
        text = (CONF / f"{name}.yaml").read_text("utf-8")
    elif file := _own_file(name, folders):
        text = read_text(file)
    else:
        group, _, choice = name.rpartition("/")
        places: list[Any] = [folder / group for folder in (CONF, *folders)]
        options = {Path(file.name).stem for place in places if place.is_dir() for file in place.iterdir()}
        raise UserError(no_such_choice(group, choice, sorted(options)))
    try:
        content = yaml.load(text, _Loader) or {}
    except yaml.YAMLError as error:
        raise UserError(f"The config file {name}.yaml is not valid YAML: {' '.join(str(error).split())}") from error
    require(isinstance(content, dict), f"The config file {name}.yaml must hold keys and their values.")
    return content, bool(re.search(r"^# *@package +_global_", text, re.MULTILINE))
