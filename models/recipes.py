"""How a network is built again: its constructor's arguments as plain values, with modules as `_target_` entries."""

import copy
import inspect
import json
import pkgutil
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn

from thzjrc.errors import UserError, first_line

POSITIONAL = "_args_"  # Hydra's name for them
BUILT_FROM_OBJECTS = (
    "it was trained from objects, which a file cannot hold. In Python, build the module again and call "
    "thzjrc.load_network(path, module=module). For the command line, train it from a class or a _target_."
)
Parameter = inspect.Parameter
Find = Callable[[str], Any]  # what a `_target_` may stand for


def seed_torch(seed: int) -> None:
    """Without a GPU, `torch.manual_seed` takes a millisecond to queue the seed for one, with a stack trace."""
    if torch.accelerator.is_available():
        torch.manual_seed(seed)
    else:
        torch.default_generator.manual_seed(seed)


@contextmanager
def own_random_state(seed: int | None = None) -> Iterator[None]:
    """Whatever is drawn inside, the caller's torch generators are left as they were."""
    with torch.random.fork_rng(range(torch.cuda.device_count())):
        if seed is not None:
            seed_torch(seed)
        yield


def options_of(kind: type, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of ``kind(*args, **kwargs)`` but the system, which comes first, with defaults filled in."""
    signature = inspect.signature(kind.__init__)  # type: ignore[misc]
    bound = signature.bind_partial(None, *args, **kwargs)
    bound.apply_defaults()
    options: dict[str, Any] = {}
    for place, (name, value) in enumerate(bound.arguments.items()):
        if signature.parameters[name].kind == Parameter.VAR_KEYWORD:
            options |= value
        elif signature.parameters[name].kind == Parameter.VAR_POSITIONAL:
            if value and args[1:]:
                options = {POSITIONAL: list(args[1:])}
        elif place > 1:
            options[name] = value
    options.pop("system", None)
    return options


def construct(target: Callable[..., Any], options: Mapping[str, Any], *first: Any) -> Any:
    keywords = dict(options)
    return target(*first, *keywords.pop(POSITIONAL, ()), **keywords)


def parameters_of(target: Callable[..., Any]) -> Mapping[str, Parameter]:
    if isinstance(target, type) and issubclass(target, nn.Module):  # a `Network`'s own signature is that of `__new__`
        return inspect.signature(target.__init__).parameters
    try:
        return inspect.signature(target).parameters
    except ValueError:  # one that is written in C may not say, and is then left to refuse a key itself
        return {"keywords": Parameter("keywords", Parameter.VAR_KEYWORD)}


def takes_any_keyword(target: Callable[..., Any]) -> bool:
    return any(each.kind == Parameter.VAR_KEYWORD for each in parameters_of(target).values())


def instantiate(value: Any, find: Find) -> Any:
    """Build each `_target_` entry inside `value`. Hydra's own would import whatever a checkpoint names."""
    if isinstance(value, list):
        return [instantiate(each, find) for each in value]
    if not isinstance(value, dict):
        return value
    entry = {key: instantiate(each, find) for key, each in value.items()}
    if (target := entry.pop("_target_", None)) is None:
        return entry
    target = find(target) if isinstance(target, str) else target
    if entry.pop("_partial_", False):
        return partial(target, *entry.pop(POSITIONAL, ()), **entry)
    return construct(target, entry)


def already_imported(name: str, trusted: Collection[str] = ()) -> Any:
    """A layer that this process has imported, or anything that a `trusted` module defines. A file can name no more."""
    parts = name.split(".")
    for split in range(len(parts) - 1, 0, -1):
        if module := sys.modules.get(".".join(parts[:split])):
            found: Any = module
            for part in parts[split:]:
                found = getattr(found, "__dict__", {}).get(part)
            home = str(getattr(found, "__module__", None))
            is_layer = isinstance(found, type) and issubclass(found, nn.Module)
            if home in trusted or (is_layer and (home.startswith("torch.nn.") or not home.startswith("torch."))):
                return found
    raise UserError(f"it is built by {name}. Import that first; on the command line, imports=[{'.'.join(parts[:-1])}].")


def is_json(options: Any) -> bool:
    try:
        json.dumps(options)
    except TypeError:
        return False
    return True


def redrawn(module: nn.Module) -> nn.Module:
    """A copy with new random weights. One that no layer knows how to reset keeps only its spread."""
    # The old weight_norm keeps a weight that is no leaf, which deepcopy refuses.
    computed = [
        x for layer in module.modules() for x in vars(layer).values() if isinstance(x, torch.Tensor) and not x.is_leaf
    ]
    module = copy.deepcopy(module, {id(x): x.detach().clone() for x in computed})
    for layer in module.modules():
        reset = getattr(layer, "reset_parameters", None) or getattr(layer, "_reset_parameters", None)
        if reset:
            reset()
            continue
        for parameter in layer.parameters(recurse=False):
            parameter.data = torch.randn_like(parameter) * parameter.detach().abs().square().mean().sqrt()
    return module


def find_target(name: str, group: str = "") -> Any:
    """What a `_target_` names."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, ValueError, AttributeError) as error:
        raise UserError(
            f"Cannot import {group}{'.' if group else ''}_target_={name} ({first_line(error)}). "
            "Put its file in the current folder or in --config-dir."
        ) from error
