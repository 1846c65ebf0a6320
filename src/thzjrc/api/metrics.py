"""The key `metrics`."""

from collections.abc import Mapping
from typing import Any

from thzjrc.api.methods import build_function
from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.training.metrics import Metric


def metric_entries(metrics: Any) -> dict[str, Any]:
    """`Metric`s, functions, or a dict of functions or entries by name, as the entries under `metrics`."""
    if isinstance(metrics, Mapping) or metrics is None:
        return {
            name: each if isinstance(each, Mapping) else {"function": each} for name, each in (metrics or {}).items()
        }
    listed = [each if isinstance(each, Metric) else Metric(each.__name__, each) for each in metrics]
    return {each.name: {"function": each.function, "mode": each.mode} for each in listed}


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
