"""A named task's fixed test set, its one score, and its leaderboard."""

import json
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any

import torch

from thzjrc.data_gen import Scenario
from thzjrc.evaluation.cases import Cases
from thzjrc.evaluation.comparison import Conditions, compare
from thzjrc.evaluation.entries import Entry, Finder
from thzjrc.evaluation.statistics import mean_and_interval
from thzjrc.physics.as_built import ErrorModel
from thzjrc.solvers import FromPilots, MMOAltMin, rate_bound
from thzjrc.solvers.real_array import RealArray
from thzjrc.solvers.score import RATE_PER_MISSING_DB
from thzjrc.training.metrics import beam_metric

CASES = 500
SEED = 1024

Row = dict[str, Any]


@dataclass(frozen=True)
class Benchmark:
    """What a named task's file has under `_benchmark`.

    Attributes:
        min_gain_db: the gain that every target is owed. Finders have none.
        reference: whether to show the direct solver on the true channel too.
        classical: the names of its rivals.
        network: the keys that train ours, which is `shipped` under that name or under the task's.
    """

    name: str
    about: str
    classical: tuple[str, ...]
    network: str
    min_gain_db: float | None = None
    conditions: Conditions = Conditions()
    reference: bool = False
    shipped: str | None = None

    @property
    def scoring(self) -> str:
        if self.min_gain_db is None:
            return "The score is the share of scenes, in %, with every target found within 1°."
        price, floor = RATE_PER_MISSING_DB, self.min_gain_db
        return f"The score is the rate, less {price:g} for each dB by which the weakest target misses {floor:g} dB."

    @property
    def fixed_conditions(self) -> Conditions:
        return replace(self.conditions, seed=SEED)

    def cases(self, scenario: Scenario, dense: bool, count: int = CASES, errors: ErrorModel | None = None) -> Cases:
        """No training draws these: each purpose has its own random stream."""
        array = RealArray(scenario.system, errors.draw(scenario.system) if errors else None)
        is_dense = dense or self.conditions.channel_error_db is not None
        return Cases(replace(scenario, seed=SEED), count, is_dense, array=array)

    def row(self, contestant: Entry | Finder, cases: Cases, is_timed: bool = False, is_told: bool = False) -> Row:
        """One that `is_told` gets the true channel. A finder's rate and gain are MMO-AltMin's, on what it found."""
        finders = [contestant] if isinstance(contestant, Finder) else []
        if isinstance(contestant, Finder):
            entry = Entry("row", contestant.label, MMOAltMin(), finder=contestant.name)
        else:
            entry = replace(contestant, name="row", method=steady(contestant.method))
        conditions = Conditions() if is_told else self.fixed_conditions
        timed = cases.first_on_array() if is_timed else None
        results = compare(
            [entry], finders, cases.on_array(), conditions, timed, design_score=beam_metric(self.min_gain_db)
        )
        found = results["methods"]["row"]
        score, interval, time_ms = found["score"], found["score_ci"], found.get("time_ms")
        for finder in results["directions"].values():
            score, interval, time_ms = (
                100 * finder["within_1deg"],
                100 * finder["within_1deg_ci"],
                finder.get("time_ms"),
            )
        numbers = {"score": score, "score_ci": interval} | {key: found[key] for key in ("rate", "gain_db")}
        return {"name": contestant.name, "label": contestant.label} | numbers | {"time_ms": time_ms}

    def bound(self, cases: Cases) -> Row:
        """That of a fully digital array which knows the channel; for several users, of users who pool their signals."""
        score, interval = 100.0, 0.0
        if self.min_gain_db is not None:
            pooled = (problem.behind(replace(problem.system, users=None)) for problem in replace(cases, dense=False))
            score, interval = mean_and_interval(
                torch.cat([rate_bound(each, self.min_gain_db) for each in pooled]).numpy()
            )
        rate = None if self.min_gain_db is None else score
        numbers = {"score": score, "score_ci": interval, "rate": rate, "gain_db": self.min_gain_db, "time_ms": None}
        return {"name": "bound", "label": "The bound"} | numbers

    def leaderboard(self) -> list[Row]:
        file = files("thzjrc") / "leaderboards" / f"{self.name}.json"
        return best_first(json.loads(file.read_text("utf-8"))["rows"]) if file.is_file() else []


def steady(method: Any) -> Any:
    """With pilots whose noise is the same on every processor."""
    return replace(method, noise_follows="targets") if isinstance(method, FromPilots) else method


def best_first(rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: -row["score"])


def as_table(rows: list[Row]) -> list[dict[str, str]]:
    def shown(value: float | None, digits: int = 2) -> str:
        return "" if value is None else f"{value:.{digits}f}"

    return [
        {
            "Method": row["label"],
            "Score": f"{row['score']:.2f} ± {row['score_ci']:.2f}",
            "Rate (bit/s/Hz)": shown(row["rate"]),
            "Gain (dB)": shown(row["gain_db"]),
            "Time (ms)": shown(row["time_ms"], 1),
            "Score with typical errors": shown(row.get("typical", {}).get("score")),
        }
        for row in rows
    ]
