"""An evaluation on the dashboards: what really ran, its numbers, and the networks and data that it used."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from thzjrc.api.loggers import tracking_of
from thzjrc.config.settings import Settings
from thzjrc.data_gen import open_dataset
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.networks import Networks
from thzjrc.settings import to_plain

TITLES = {"methods": "Beamformers", "seen": "On channels seen in training", "directions": "Direction finding"}


def publish(
    settings: Settings,
    out: Path,
    cases: TrialSet,
    networks: Networks,
    results: Mapping[str, Any],
    pictures: Sequence[Path],
) -> None:
    ran = settings.values | to_plain(cases.scenario) | {"trials": results.get("trials", cases.trials)}
    if results:
        ran["methods"] = list(results["methods"])
    with tracking_of(settings).dashboards("evaluate", out, ran) as boards:
        for checkpoint in filter(None, (network.file for network in networks.all)):
            boards.network(checkpoint, is_input=True)
        if boards and settings.values["dataset"]:
            boards.dataset(open_dataset(settings.values["dataset"]), is_input=True)
        groups = {group: results[group] for group in TITLES if results.get(group)}
        numbers = {
            f"{group}/{name}/{key}": value
            for group, rows in groups.items()
            for name, row in rows.items()
            for key, value in _numbers(row).items()
        }
        boards.log(numbers)
        tables = {
            TITLES[group]: [{"name": name, "label": row["label"]} | _numbers(row) for name, row in rows.items()]
            for group, rows in groups.items()
        }
        for kind, rows in results.get("ranking", {}).items():
            tables[f"Ranking of the {kind} checkpoints"] = [{"rank": row["rank"], "name": row["name"]} for row in rows]
        boards.show(tables, pictures)


def _numbers(row: Mapping[str, Any]) -> dict[str, float]:
    return {key: value for key, value in row.items() if isinstance(value, int | float) and math.isfinite(value)}
