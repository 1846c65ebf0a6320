"""From the entries of a config, each with a `_target_`, to methods, functions and metrics."""

from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from functools import partial
from typing import Any

from thzjrc.config.compose import compose, literal, resolved
from thzjrc.config.settings import Settings
from thzjrc.errors import require, suggestion
from thzjrc.models.recipes import POSITIONAL, find_target, instantiate, parameters_of, takes_any_keyword
from thzjrc.schema import from_plain
from thzjrc.solvers import Method, MMOAltMin
from thzjrc.training.metrics import Metric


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


def as_partial(group: str, entry: Any) -> partial[Any]:
    """The callable of an entry, with the entry's other keys."""
    require(isinstance(entry, dict), f"{group} needs a _target_, as in {group}._target_=my_module.MyClass.")
    target, options = locate(group, {key: value for key, value in entry.items() if key != "_partial_"})
    options = instantiate(options, find_target)
    return partial(target, *options.pop(POSITIONAL, ()), **options)


def build_function(group: str, entry: Any) -> Callable[..., Any]:
    """A function as it is; or from an entry, its class built or its function given the other keys."""
    if callable(entry):
        return entry
    function = as_partial(group, entry)
    return function() if isinstance(function.func, type) else function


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


def metric_entries(metrics: Any) -> dict[str, Any]:
    """A `Metric` or a function, a list of those, or a dict of those or of entries, as the entries under `metrics`."""
    if not isinstance(metrics, Mapping | None):
        listed = metrics if isinstance(metrics, list | tuple) else [metrics]
        require(all(map(callable, listed)), "metrics takes functions, or thzjrc.Metric(name, function, mode).")
        metrics = {getattr(each, "name", None) or getattr(each, "__name__", "metric"): each for each in listed}
        require(
            len(metrics) == len(listed), "Two metrics have the same name. Give each as thzjrc.Metric(name, function)."
        )

    def entry(given: Any) -> Any:
        if isinstance(given, Metric):
            return {"function": given.function, "mode": given.mode}
        return given if isinstance(given, Mapping) else {"function": given}

    return {name: entry(each) for name, each in (metrics or {}).items()}


def own_metrics(settings: Settings) -> list[Metric]:
    metrics = []
    entries = settings.entry("metrics") or {}
    require(isinstance(entries, dict), "Give each metric as metrics.NAME._target_=my_module.my_metric.")
    for name, entry in entries.items():
        require(isinstance(entry, dict), f"metrics.{name} needs a _target_, such as my_module.my_metric.")
        options = {key: value for key, value in entry.items() if key != "mode"}
        function = build_function(f"metrics.{name}", options.get("function", options))
        metrics.append(Metric(name, function, entry.get("mode", "max")))
    return metrics
