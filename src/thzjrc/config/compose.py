"""A call's settings, composed by Hydra from the commands' YAML files. Hydra's global state is left as it was."""

import copy
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from hydra.version import VersionBase, setbase
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from thzjrc.errors import UserError, first_line, suggestion
from thzjrc.io.text import read_text
from thzjrc.schema import flatten

CONF = files("thzjrc.conf")
NEEDS_PACKAGE_LINE = "Start an experiment's file with the line `# @package _global_`."
LATE_PACKAGE_LINE = re.compile(r"\A((?: *(?:#.*|--- *)?\n)*?)(# *@package .*\n)")
Tree = dict[str, Any]


def config_groups(command: str) -> list[str]:
    """The groups that a command takes one choice from."""
    entries = packaged(command)["defaults"]
    return [group for entry in entries if isinstance(entry, dict) for group in entry]


@cache
def packaged(name: str) -> Tree:
    """One of our own files, as it is written."""
    return yaml.safe_load((CONF / f"{name}.yaml").read_text("utf-8"))


def compose(name: str, choices: Mapping[str, str | None], folders: Sequence[Path] = ()) -> tuple[Tree, Tree]:
    """The file `name` with all that it includes, not yet resolved, and the choice made in each group."""
    overrides = tuple(f"{group}={quoted(choice)}" for group, choice in choices.items() if choice)
    if not folders:
        return copy.deepcopy(_compose_packaged(name, overrides))
    with tempfile.TemporaryDirectory(prefix="thzjrc-conf-") as scratch:
        copies = [copy_as_utf8(folder, Path(scratch, str(number))) for number, folder in enumerate(folders)]
        return _compose(name, overrides, copies)


@cache
def _compose_packaged(name: str, overrides: tuple[str, ...]) -> tuple[Tree, Tree]:
    return _compose(name, overrides, [])


def _compose(name: str, overrides: Sequence[str], folders: Sequence[Path]) -> tuple[Tree, Tree]:
    # `hydra.compose` would need the one global Hydra, which a caller's own `@hydra.main` may hold.
    search_path = create_config_search_path("pkg://thzjrc.conf")
    for folder in folders:
        search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="schema"))
    with _config_errors(), _hydra_version("1.3"):
        config = ConfigLoaderImpl(search_path).load_configuration(name, list(overrides), RunMode.RUN, from_shell=False)
    tree: Any = OmegaConf.to_container(config)
    choices = tree.pop("hydra")["runtime"]["choices"]
    return tree, {group: choice for group, choice in choices.items() if not group.startswith("hydra/")}


def resolved(tree: Tree) -> Tree:
    """With each ``${…}`` filled in."""
    if _is_resolved(tree):  # most are, and OmegaConf takes 20 ms to find that out
        return copy.deepcopy(tree)
    if not OmegaConf.has_resolver("now"):
        setup_globals()
    with _config_errors():
        values: Any = OmegaConf.to_container(OmegaConf.create(tree), resolve=True, throw_on_missing=True)
    return values


def _is_resolved(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_is_resolved, value.values() if isinstance(value, dict) else value))
    if isinstance(value, str):
        return "${" not in value and value != "???"
    return isinstance(value, int | float | None)


def literal(value: Any) -> Any:
    """Escaped, so that a caller's own text is never taken for a reference."""
    if isinstance(value, dict):
        return {key: literal(each) for key, each in value.items()}
    if isinstance(value, list):
        return [literal(each) for each in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def keys_in(names: Iterable[str], folders: Sequence[Path]) -> frozenset[str]:
    """The keys that these files set, and the groups that an experiment chooses from, where they are the user's own."""
    keys: set[str] = set()
    for name in names:
        candidates = [folder / f"{name}{suffix}" for folder in folders for suffix in (".yaml", ".yml")]
        file = next((each for each in candidates if each.is_file()), None)
        if file is None or (CONF / f"{name}.yaml").is_file():
            continue
        text = read_text(file)
        is_global = "/" not in name or re.search(r"^# *@package +_global_", text, re.MULTILINE)
        tree = yaml.safe_load(text) or {}
        keys |= flatten(tree, "" if is_global else f"{name.partition('/')[0]}.").keys()
        if name.startswith("experiment/"):  # a model's choices give way to its task's
            chosen = [group for entry in tree.get("defaults") or () if isinstance(entry, dict) for group in entry]
            keys |= {group.split()[-1].lstrip("/") for group in chosen}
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


def copy_as_utf8(folder: Path, copy: Path) -> Path:
    """Hydra reads UTF-8 alone, and misses a `# @package` line behind a byte-order mark, a comment or `---`."""
    copy.mkdir(parents=True, exist_ok=True)
    for parent, children, names in os.walk(folder):
        children[:] = [child for child in children if not child.startswith(".")]
        for file in (Path(parent, name) for name in names if name.lower().endswith((".yaml", ".yml"))):
            target = (copy / file.relative_to(folder)).with_suffix(".yaml")
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(LATE_PACKAGE_LINE.sub(r"\2\1", read_text(file)), "utf-8")
    return copy


def explain_config_error(error: BaseException) -> str | None:
    """One line for a fault that Hydra, OmegaConf or the YAML parser found; None for any other."""
    if isinstance(error, MissingConfigException):
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        options = error.options or sorted(file.name.removesuffix(".yaml") for file in _packaged_choices(group))
        if options:
            return f"{group}={choice} does not exist.{suggestion(choice, options)} Choose from {', '.join(options)}."
    if isinstance(error, HydraException | OmegaConfBaseException):
        if "@experiment" in str(error):
            return f"{first_line(error)} {NEEDS_PACKAGE_LINE}"
        return f"{first_line(error)} {first_line(error.__cause__) if error.__cause__ else ''}".strip()
    if isinstance(error, yaml.YAMLError):
        where_typed = re.sub(r'"[^"]*thzjrc-conf-\w+/(\d+/)?', '"', str(error))  # Hydra read a copy of --config-dir
        return "A config file is not valid YAML: " + " ".join(where_typed.split())
    return None


def _packaged_choices(group: str) -> list[Any]:
    return list((CONF / group).iterdir()) if group and (CONF / group).is_dir() else []


@contextmanager
def _config_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise UserError(str(explain_config_error(error))) from error


@contextmanager
def _hydra_version(version: str) -> Iterator[None]:
    before = VersionBase.instance().version_base
    setbase(version)
    try:
        yield
    finally:
        VersionBase.instance().version_base = before
