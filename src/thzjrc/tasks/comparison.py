"""Designs and finders on cases that the caller brings."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from thzjrc.data_gen import Scenario
from thzjrc.evaluation.cases import Trial, TrialSet
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import Entry, Finder
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.scoring import score_entries
from thzjrc.evaluation.setup import Evaluation
from thzjrc.solvers import Problem
from thzjrc.tasks.registry import report_on
from thzjrc.tasks.scenes import Scenes


def compare(
    entries: Sequence[Entry],
    finders: Sequence[Finder],
    batches: Iterable[Problem | Trial],
    conditions: Conditions = Conditions(),
    min_gain_db: float | None = None,
) -> dict[str, Any]:
    """The `methods` and `directions` of ``metrics.json``, without a report. An entry's `finder` is one's name."""
    trials = list(map(Trial.of, batches))
    scenario = Scenario(trials[0].believed.system)
    link = Link(scenario.snr_db, None, 0, min_gain_db, False, [])
    evaluation = Evaluation(TrialSet(scenario, 0, False), conditions, link)
    cases = list(evaluation.batches(trials))
    by_name: dict[Any, Finder] = {each.name: each for each in finders}
    designs = [replace(each, method=replace(each, finder=by_name.get(each.finder))) for each in entries]
    parts: dict[str, Any] = {
        "methods": ("channel", designs, cases),
        "directions": (
            "directions",
            [Entry(x.name, x.label, x) for x in finders],
            [Scenes(x, conditions, x.number) for x in cases],
        ),
    }
    found: dict[str, Any] = {"trials": sum(map(len, cases))}
    for key, (kind, rows, own) in parts.items():
        scorer = report_on(kind, evaluation)
        results = {each.entry.name: each for each in score_entries(scorer, rows, own, forgiving=False)}
        found[key] = {name: each.row() | scorer.summary(each, results) for name, each in results.items()}
    return found
