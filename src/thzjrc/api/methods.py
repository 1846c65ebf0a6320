"""From YAML entries to methods."""

from collections.abc import Callable
from dataclasses import is_dataclass
from functools import partial
from typing import Any

from thzjrc.config.compose import compose, literal, resolved
from thzjrc.config.settings import Settings
from thzjrc.errors import require, suggestion
from thzjrc.models.recipes import POSITIONAL, construct, find_target, instantiate, parameters_of, takes_any_keyword
from thzjrc.settings import from_plain
from thzjrc.solvers import Method, MMOAltMin


def locate(group: str, entry: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The callable that a YAML entry names in `_target_`, and its other keys, checked against its signature."""
    target: Any = entry.get("_target_")
    require(target is not None, f"This {group} entry needs a _target_, such as my_module.MyClass.")
    target = find_target(target, group) if isinstance(target, str) else target
    require(
        callable(target),
        f"{group}._target_={entry['_target_']} is not a class or a function. Name one, as my_module.MyClass.",
    )
    options = {k: v for k, v in entry.items() if k != "_target_"}
    parameters = parameters_of(target)
    if not takes_any_keyword(target):
        for key in options.keys() - {POSITIONAL}:
            require(key in parameters, f"There is no key {group}.{key}.{suggestion(key, parameters)}")
    return target, options


def build_function(group: str, entry: Any) -> Callable[..., Any]:
    """A function as it is; or from an entry, its class built or its function given the other keys."""
    if callable(entry):
        return entry
    require(isinstance(entry, dict), f"{group}={entry} must be a function, or an entry with a _target_.")
    target, options = locate(group, {key: value for key, value in entry.items() if key != "_partial_"})
    options = instantiate(options, find_target)
    return construct(target, options) if isinstance(target, type) else partial(target, **options)


def build_method(entry: dict[str, Any]) -> Method:
    target, options = locate("method", entry)
    if "solver" in options:
        options["solver"] = from_plain(MMOAltMin, options["solver"], "solver")
    is_checked = isinstance(target, type) and is_dataclass(target)
    return from_plain(target, options, "method") if is_checked else target(**options)


def named_method(name: str, settings: Settings) -> Method:
    return build_method(yaml_entry(name, settings))


def yaml_entry(name: str, settings: Settings) -> dict[str, Any]:
    """The entry ``method/<name>.yaml``, with this job's settings filled in."""
    entry = compose(f"method/{name}", {}, settings.folders)[0]["method"]
    require(
        entry.get("_target_"),
        f"{name} is a network, so it cannot be listed in methods=. Give its checkpoint as deepbf=.",
    )
    return resolved(literal(settings.values) | {"method": entry})["method"]


def method_names(settings: Settings) -> set[str]:
    """The names that a report may give to rows that are no networks."""
    from thzjrc.evaluation.entries import LABELS  # a design job does without the evaluation

    return {*(settings.values["methods"] or ()), *LABELS, "mmo_same_time"} - {"deepbf", "deepmusic"}
