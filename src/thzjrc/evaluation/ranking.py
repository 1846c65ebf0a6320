"""From each case's scores to a table's order: seeds merged, the lead over the best classical method, and ties."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import stdtrit

from thzjrc.evaluation.benchmark import Row, best_first
from thzjrc.statistics import estimated, mean_and_interval, whole_of, wilson_interval

SAME_SCORE = 0.003  # of the score's size: what another processor's rounding may change
UNRANKED = ("bound", "reference")  # the kinds of row that know more than their rivals, or have other hardware
Groups = np.ndarray | None


def over_seeds(rows: Sequence[Row]) -> Row:
    """The runs of one model as one row: the mean of each number, and the deviation of their scores."""
    merged = dict(rows[0])
    for key, value in merged.items():
        if isinstance(value, float | tuple) and all(row.get(key) is not None for row in rows):
            merged[key] = np.mean([row[key] for row in rows], 0).tolist()
    scores = [float(f"{each:.6g}") for each in np.mean([row["scores"] for row in rows], 0)]
    deviation = float(np.std([row["score"] for row in rows], ddof=1)) if len(rows) > 1 else 0.0
    if differs := next((row["differs"] for row in rows if row.get("differs")), None):
        merged["differs"] = differs
    return merged | {"scores": scores, "score_std": deviation, "seeds": len(rows)}


def difference(row: Row, other: Row, groups: Groups = None) -> tuple[float, float]:
    """The mean of the differences case by case, and the half-width of its 95% interval."""
    gaps = np.subtract(row["scores"], other["scores"])
    gap, interval = mean_and_interval(gaps, groups)
    if not interval and (whole := row.get("score_whole")):  # two shares that agree on every case may yet differ
        interval = whole * wilson_interval(np.zeros(len(gaps)), groups)[1]
    return gap, interval


def is_tie(row: Row, other: Row, groups: Groups = None) -> bool:
    """Whether the cases and the seeds together leave the order of two rows in doubt, as one case always does."""
    gap, over_cases = difference(row, other, groups)
    return not abs(gap) > math.hypot(over_cases, *map(_seed_interval, (row, other)))


def is_same_row(row: Row, published: Row) -> bool:
    """Whether a method that was run again scores as published, but for rounding."""
    gap, interval = mean_and_interval(np.subtract(row["scores"], published["scores"]))
    return max(abs(gap), interval / 4) <= SAME_SCORE * max(1.0, abs(published["score"]))


def ranked(rows: Sequence[Row], groups: Groups = None, whole: float | None = None) -> list[Row]:
    """Best first, with intervals, leads and ranks. A row that ties with the first of its rank shares that rank."""
    whole = whole or whole_of([score for row in rows if row.get("seeds", 1) == 1 for score in row["scores"]])
    counts = {"groups": len(np.unique(groups))} if groups is not None else {}
    rows = [
        row
        | estimated("score", row["scores"], groups, whole)
        | counts
        | {"score": row["score"], "score_whole": whole, "cases": len(row["scores"])}
        for row in best_first(list(rows))
    ]
    if rival := next((row for row in rows if row["kind"] == "classical" and is_ranked(row)), None):
        for row in rows:
            row["lead"], row["lead_ci"] = difference(row, rival, groups)
            verdict = "tie" if is_tie(row, rival, groups) else "ahead" if row["lead"] > 0 else "behind"
            row["verdict"] = "" if row is rival else verdict
    first: Row | None = None
    for place, row in enumerate(filter(is_ranked, rows), 1):
        if not (first and is_tie(row, first, groups)):
            first = row
            first["rank"] = place
        row["rank"] = first["rank"]
    return _networks_by_validation(rows)


def is_ranked(row: Mapping[str, object]) -> bool:
    return row["kind"] not in UNRANKED and not row.get("differs")


def _networks_by_validation(rows: list[Row]) -> list[Row]:
    """Trained networks take their places in the order of their validation, so that nobody chooses on the test set."""
    places = [place for place, row in enumerate(rows) if row.get("is_new") and row.get("validation_score") is not None]
    by_place = dict(
        zip(places, sorted((rows[k] for k in places), key=lambda row: -row["validation_score"]), strict=True)
    )
    return [by_place.get(place, row) for place, row in enumerate(rows)]


def _seed_interval(row: Row) -> float:
    seeds = row.get("seeds", 1)
    return float(stdtrit(seeds - 1, 0.975)) * row["score_std"] / math.sqrt(seeds) if seeds > 1 else 0.0
