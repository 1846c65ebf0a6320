"""From each case's scores to rows: seeds merged, the lead over the best classical method, and ties."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import stdtrit

from thzjrc.evaluation.benchmark import Row, best_first
from thzjrc.statistics import mean_and_interval

SAME_SCORE = 0.003  # of the score's size: what another processor's rounding may change
NOT_AVERAGED = ("phase_shifters", "weight_bytes", "parameters")


def over_seeds(rows: Sequence[Row]) -> Row:
    """The runs of one model as one row: the mean of each number, and the deviation of their scores."""
    merged = dict(rows[0])
    for key, value in merged.items():
        if isinstance(value, float) and key not in NOT_AVERAGED and all(row.get(key) is not None for row in rows):
            merged[key] = float(np.mean([row[key] for row in rows]))
    scores = np.mean([row["scores"] for row in rows], 0)
    merged["score_ci"] = mean_and_interval(scores)[1]
    deviation = float(np.std([row["score"] for row in rows], ddof=1)) if len(rows) > 1 else 0.0
    if differs := next((row["differs"] for row in rows if row.get("differs")), None):
        merged["differs"] = differs
    return merged | {"scores": scores.round(3).tolist(), "score_std": deviation, "seeds": len(rows)}


def difference(row: Row, other: Row) -> tuple[float, float]:
    """The mean of the differences case by case, and the half-width of its 95% interval over the cases."""
    return mean_and_interval(np.subtract(row["scores"], other["scores"]))


def is_tie(row: Row, other: Row) -> bool:
    """Whether the cases and the seeds together leave the order of two rows in doubt."""
    gap, over_cases = difference(row, other)
    from_seeds = [_seed_interval(each) for each in (row, other)]
    return abs(gap) <= math.hypot(over_cases, *from_seeds)


def is_same_row(row: Row, published: Row) -> bool:
    """Whether a method that was run again scores as published, but for rounding."""
    gap, interval = difference(row, published)
    return max(abs(gap), interval / 4) <= SAME_SCORE * max(1.0, abs(published["score"]))


def with_leads(rows: Sequence[Row], classical: Sequence[Row]) -> list[Row]:
    """Each row with its `lead` over the best of the `classical` ones, `lead_ci`, and the `verdict` on that."""
    if not classical:
        return [dict(row) for row in rows]
    rival = best_first(list(classical))[0]
    found = []
    for row in rows:
        lead, interval = difference(row, rival)
        verdict = "tie" if is_tie(row, rival) else "ahead" if lead > 0 else "behind"
        found.append(row | {"lead": lead, "lead_ci": interval, "verdict": "" if row is rival else verdict})
    return found


def ranked(rows: Sequence[Row]) -> list[Row]:
    """Best first, with leads. A row that ties with the first of its rank shares that rank."""
    rows = with_leads(best_first(list(rows)), [row for row in rows if row["kind"] == "classical" and is_ranked(row)])
    first: Row | None = None
    for place, row in enumerate(filter(is_ranked, rows), 1):
        if not (first and is_tie(row, first)):
            first = row
            first["rank"] = place
        row["rank"] = first["rank"]
    return rows


def is_ranked(row: Mapping[str, object]) -> bool:
    return row["kind"] != "bound" and not row.get("differs")


def _seed_interval(row: Row) -> float:
    seeds = row.get("seeds", 1)
    return float(stdtrit(seeds - 1, 0.975)) * row["score_std"] / math.sqrt(seeds) if seeds > 1 else 0.0
