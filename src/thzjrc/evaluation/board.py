"""A leaderboard as a table and as a picture."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.plots import STYLE, as_png, look, plain_log_ticks
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.tables import Table, estimate, table_of

EXPLANATION = (
    "± is a 95% interval over the cases. The lead is the mean difference from the best classical row on the same "
    "cases. Rows that cannot be told apart share a rank. A row without a rank sees the truth, or is not as published."
)


def as_table(rows: Sequence[Row], own_metrics: Sequence[str] = ()) -> Table:
    shared = Counter(row.get("rank") for row in rows)

    def rank(row: Row) -> str:
        return "" if "rank" not in row else f"{row['rank']}{'=' if shared[row['rank']] > 1 else ''}"

    def number(key: str, form: str) -> Callable[[Row], str]:
        return lambda row: "" if row.get(key) is None else format(row[key], form)

    columns: dict[str, Callable[[Any], str]] = {
        "Method": lambda row: row["label"],
        "Rank": rank,
        "Score": estimate("score"),
        "Lead": lambda row: estimate("lead", sign="+z")(row) if row.get("verdict") else "",
        "Verdict": lambda row: row.get("verdict", "") if "rank" in row else "",
        "Seeds": lambda row: str(row["seeds"]) if row.get("seeds", 1) > 1 else "",
        "Deviation": lambda row: f"{row['score_std']:.2f}" if row.get("seeds", 1) > 1 else "",
        "Rate (bit/s/Hz)": number("rate", ".2f"),
        "Gain (dB)": number("gain_db", ".2f"),
        **{name: estimate(name, 3) for name in own_metrics},
        "Listens through": lambda row: row.get("listens", ""),
        "Time (ms)": number("time_ms", ".1f"),
        "Weights": number("parameters", ","),
        "Training (s)": number("training_s", ",.0f"),
        "Set-up (s)": number("setup_s", ",.1f"),
        "Not as published": lambda row: row.get("differs", ""),
    }
    return table_of(dict(enumerate(rows)), columns)


def score_against_time(rows: Sequence[Row]) -> Section:
    """Rows far under the others, as untrained ones can be, would flatten the picture and are left out."""
    timed = [row for row in rows if row.get("time_ms")]
    trained = [row["score"] for row in timed if row["kind"] != "untrained"]
    shown = [row for row in timed if not trained or row["score"] >= 2 * min(trained) - max(trained)]
    times = [row["time_ms"] for row in shown] or [1.0]
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 4))
        axes = figure.add_subplot(xlabel="time for one case, on one core (ms)", ylabel="score", xscale="log")
        axes.set_xlim(min(times) / 2, max(times) * 2)  # left to itself, one row would give the axis no width
        for number, row in enumerate(shown):
            axes.errorbar(row["time_ms"], row["score"], row["score_ci"], label=row["label"], **look(number))
        for row, dashes in zip((row for row in rows if row["kind"] == "bound"), ("-", "--", ":"), strict=False):
            axes.axhline(row["score"], color="grey", linestyle=dashes, linewidth=1, label=row["label"])
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        plain_log_ticks(axes.xaxis)
        figure.legend(loc="outside right upper")
        return Section("Score against time", "Rows far under the others are left out.", png=as_png(figure))
