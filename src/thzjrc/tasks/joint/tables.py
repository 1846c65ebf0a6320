"""The joint task's rows as tables."""

from collections.abc import Callable, Mapping
from typing import Any

from thzjrc.evaluation.tables import Row, Table, estimate, table_of
from thzjrc.settings import flatten


def _over_seeds(row: Row) -> str:
    return f"{row['seeds']} seeds, deviation {row['score_std']:.2f}" if row.get("seeds", 1) > 1 else ""


METHOD_COLUMNS: dict[str, Callable[[Row], str]] = {
    "Method": lambda row: row["label"],
    "Score": estimate("score"),
    "Rate (bit/s/Hz)": estimate("rate"),
    "Target gain (dB)": estimate("gain_db"),
    "Rate vs solver (%)": estimate("rate_share", scale=100),
    "Gain vs solver (dB)": estimate("gain_gap_db", sign="+z"),
    "Weakest user": estimate("weakest_user_rate"),
    "After MMSE": lambda row: f"{row['rate_mmse']:.2f}" if "rate_mmse" in row else "",
    "Shifters": lambda row: f"{row['phase_shifters']:,}" if row["phase_shifters"] else "",
    "Gbit/J": lambda row: f"{row['bits_per_joule'] / 1e9:.2f}" if "bits_per_joule" in row else "",
    "Time (ms)": estimate("time_ms", 1),
    "Over seeds": _over_seeds,
}
DIRECTION_COLUMNS: dict[str, Callable[[Row], str]] = {
    "Finder": lambda row: row["label"],
    "All within 1° (%)": estimate("within_1deg", 1, 100),
    "RMSE (°)": estimate("rmse_deg", 3),
    "Bound (°)": estimate("bound_deg", 3),
    "Median error (°)": estimate("median_error_deg", 3),
    "Time (ms)": estimate("time_ms", 1),
    "Over seeds": _over_seeds,
}


def tables(results: Mapping[str, Any]) -> dict[str, Table]:
    """By title; empty tables and columns are left out."""
    own = {name: estimate(name, 3) for name in results.get("own_metrics", ())}
    found = {
        "Beamformers": table_of(results["methods"], METHOD_COLUMNS | own),
        "On channels seen in training": table_of(results.get("seen", {}), METHOD_COLUMNS),
        "Direction finding": table_of(results["directions"], DIRECTION_COLUMNS | own),
    }
    for key, rows in results.get("ranking", {}).items():
        found[f"Ranking of the {key} checkpoints"] = [_ranked_cells(row, results) for row in rows]
    return {title: table for title, table in found.items() if table}


def _ranked_cells(row: Row, results: Mapping[str, Any]) -> dict[str, str]:
    name = row["name"]
    if name in results["methods"]:
        cells = {title: cell(results["methods"][name]) for title, cell in list(METHOD_COLUMNS.items())[:4]}
    else:
        cells = {title: cell(results["directions"][name]) for title, cell in list(DIRECTION_COLUMNS.items())[:3]}
    return cells | {"Rank": str(row["rank"])} | {key: str(value) for key, value in row["settings"].items()}


def ranking(settings: Mapping[str, Row], merit: Callable[[str], Any]) -> list[dict[str, Any]]:
    """Checkpoints from best to worst, each with the settings on which they disagree."""
    flat = {name: flatten(values) for name, values in settings.items()}
    keys = sorted({key for values in flat.values() for key in values})
    differing = [key for key in keys if len({repr(values.get(key)) for values in flat.values()}) > 1]
    # A room is many keys, and the sounding repeats two of the model's.
    differing = [key for key in differing if not key.startswith(("propagation.room", "propagation.sites", "sounding."))]
    return [
        {"rank": rank, "name": name, "settings": {key: flat[name].get(key) for key in differing}}
        for rank, name in enumerate(sorted(flat, key=merit, reverse=True), 1)
    ]
