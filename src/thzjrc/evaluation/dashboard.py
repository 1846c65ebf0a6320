"""An evaluation on the dashboards: its numbers, its pictures, and the networks that it used."""

import math

from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.report import Report
from thzjrc.training.dashboards import Dashboards

TITLES = {"methods": "Beamformers", "seen": "On channels seen in training", "directions": "Direction finding"}


def log_report(boards: Dashboards, report: Report, networks: Networks) -> None:
    for network in networks.all:
        if network.file:
            boards.network(network.file, is_input=True)
    groups = {group: report.metrics[group] for group in TITLES if report.metrics.get(group)}
    boards.log(
        {
            f"{group}/{name}/{key}": value
            for group, rows in groups.items()
            for name, row in rows.items()
            for key, value in _numbers(row).items()
        }
    )
    titles = {"methods": "Leaderboard"} if "leaderboard" in report.metrics else TITLES
    tables = {
        title: [{"name": name, "label": row["label"]} | _numbers(row) for name, row in groups[group].items()]
        for group, title in titles.items()
        if group in groups
    }
    for key, rows in report.metrics.get("ranking", {}).items():
        tables[f"Ranking of the {key} checkpoints"] = [{"rank": row["rank"], "name": row["name"]} for row in rows]
    boards.show(tables, report.pictures)


def _numbers(row: Row) -> dict[str, float]:
    return {key: value for key, value in row.items() if isinstance(value, int | float) and math.isfinite(value)}
