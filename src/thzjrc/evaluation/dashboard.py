"""An evaluation on the dashboards: its numbers, its pictures, and the networks that it used."""

import math

from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.report import Report
from thzjrc.training.dashboards import Dashboards


def log_report(dashboards: Dashboards, report: Report, networks: Networks) -> None:
    for network in networks.all:
        if network.file:
            dashboards.network(network.file, is_input=True)
    groups = {group: report.metrics[group] for group in ("methods", "directions") if report.metrics.get(group)}
    dashboards.log(
        {
            f"{group}/{name}/{key}": value
            for group, rows in groups.items()
            for name, row in rows.items()
            for key, value in _numbers(row).items()
        }
    )
    tables = {
        "Leaderboard" if title.startswith("Leaderboard") else title: [
            {"name": name, "label": row["label"]} | _numbers(row)
            for name, row in groups.get("directions" if title == "Direction finding" else "methods", {}).items()
        ]
        for title in report
    }
    dashboards.show({title: rows for title, rows in tables.items() if rows}, report.pictures)


def _numbers(row: Row) -> dict[str, float]:
    return {key: value for key, value in row.items() if isinstance(value, int | float) and math.isfinite(value)}
