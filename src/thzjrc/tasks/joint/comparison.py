"""The rows of the joint task, as the numbers of ``metrics.json``."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from thzjrc.effort import FULL
from thzjrc.errors import require
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.cases import Trial
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import Entry, Finder, seconds_per_call
from thzjrc.evaluation.scoring import Result, score_entries
from thzjrc.physics import azimuth_cut, beampattern
from thzjrc.solvers import Problem
from thzjrc.solvers.checks import is_digital
from thzjrc.statistics import mean_and_interval
from thzjrc.tasks.joint.task import JointTask
from thzjrc.training.metrics import Metric, beam_metric

REFERENCE = "mmo"


def compare(
    entries: Sequence[Entry],
    finders: Sequence[Finder],
    batches: Iterable[Problem | Trial],
    conditions: Conditions = Conditions(),
    timed: Problem | Trial | None = None,
    design_metrics: Sequence[Metric] = (),
    direction_metrics: Sequence[Metric] = (),
    design_score: Metric = beam_metric(None),
    timing_repeats: int = FULL.timing_repeats,
) -> dict[str, Any]:
    """Rate and target gain of each entry on the true channels and directions, and the finders' errors.

    Args:
        timed: one case to time everything on, and to draw beampatterns for.
        design_metrics: more to score each entry on.
        direction_metrics: more to score each finder on.
        design_score: what the entries are ranked by.
    """
    for names in ([each.name for each in entries], [each.name for each in finders]):
        twice = [name for name in names if names.count(name) > 1]
        require(not twice, f"Two rows are named {twice and twice[0]}. Give your network or method another name.")
    task = JointTask(batches, conditions, finders, [design_score, *design_metrics], direction_metrics)
    methods: list[Finder | Entry] = [*finders, *entries]
    rows = [Entry(each.name, each.label, each) for each in methods]
    scored = score_entries(task, rows, task.batches("test"), forgiving=False)
    designs = {each.entry.name: each for each in scored[len(finders) :]}
    results: dict[str, Any] = {"trials": len(scored[-1].values["score"])}
    results["methods"] = {name: _design_row(task, each, designs.get(REFERENCE)) for name, each in designs.items()}
    results["directions"] = {each.entry.name: _direction_row(each) for each in scored[: len(finders)]}
    results["own_metrics"] = {metric.name: metric.mode for metric in (*design_metrics, *direction_metrics)}
    if timed is not None:
        _add_timed_case(results, entries, finders, Trial.of(timed), conditions, timing_repeats)
    return results | {"rate_of_each_case": {name: each.values["rate"].tolist() for name, each in designs.items()}}


def _design_row(task: JointTask, result: Result, reference: Result | None) -> Row:
    entry: Entry = result.entry.method
    values = result.values
    if reference:  # paired, so the intervals are those of the differences
        gap = values["rate"] - reference.values["rate"]
        values = values | {
            "rate_gap": gap,
            "gain_gap_db": values["gain_db"] - reference.values["gain_db"],
            "rate_share": 1 + gap / max(reference.values["rate"].mean(), 1e-30),
        }
    row = Result(entry, values).row()
    row["finder"] = entry.finder
    row["phase_shifters"] = None if is_digital(entry.method) else int(values["shifters_by_chain"][0].sum())
    row["rate_by_snr"], row["rate_by_snr_ci"] = zip(*map(mean_and_interval, values["by_snr"].T), strict=True)
    if task.tells_covariance(entry):
        row["label"] += ", given the true covariance"
    return row


def _direction_row(result: Result) -> Row:
    row = result.row()
    errors = torch.from_numpy(result.values["errors"])
    bounds = result.values.get("bound")
    return row | {
        "within_1deg": row["score"] / 100,
        "within_1deg_ci": row["score_ci"] / 100,
        "rmse_deg": float(errors.square().mean().sqrt()),
        "bound_deg": math.nan if bounds is None else math.sqrt(abs(bounds.sum(-1).mean())),
        "median_error_deg": float(errors.median()),
        "worst_error_percentiles_deg": np.percentile(errors.amax(-1), range(101)).tolist(),
    }


def _add_timed_case(
    results: dict[str, Any],
    entries: Sequence[Entry],
    finders: Sequence[Finder],
    trial: Trial,
    conditions: Conditions,
    repeats: int,
) -> None:
    case = trial.believed
    count = case.targets.shape[1]
    found = {}
    for finder in (each.on(trial.array) for each in finders):
        echoes = conditions.echoes(finder, case.targets, 0)
        search = partial(finder.find, echoes, count if conditions.count_known else None)
        found[finder.name] = search()
        results["directions"][finder.name]["time_ms"] = 1e3 * seconds_per_call(search, repeats)

    azimuths = torch.linspace(-180, 180, 1441)
    elevation = float(case.targets[0, :, 1].mean()) if count else 90.0
    patterns = {}
    for entry in entries:
        known = replace(case, targets=found[entry.finder]) if entry.finder else case
        search_ms = results["directions"][entry.finder]["time_ms"] if entry.finder else 0.0
        results["methods"][entry.name]["time_ms"] = 1e3 * entry.seconds(known, repeats) + search_ms
        sent = entry.sent(replace(trial, believed=known), closest=True)
        pattern = beampattern(trial.truth.system, sent.precoder[0].cpu(), azimuth_cut(azimuths, elevation))
        patterns[entry.name] = pattern.double().round(decimals=2).tolist()
    targets = case.targets[0].tolist()
    results["beampattern"] = {
        "azimuth": azimuths.tolist(),
        "elevation": elevation,
        "targets": targets,
        "gain_db": patterns,
    }
