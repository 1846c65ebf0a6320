"""Scores every entry on the same cases."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thzjrc.data_gen.sampling import Draw, Purpose, generator, misjudged
from thzjrc.effort import FULL
from thzjrc.errors import require
from thzjrc.estimation import cramer_rao_bound, direction_errors
from thzjrc.evaluation.cases import Trial
from thzjrc.evaluation.entries import Entry, Finder, seconds_per_call
from thzjrc.evaluation.scoring import Result, score_entries
from thzjrc.evaluation.statistics import mean_and_interval
from thzjrc.physics import azimuth_cut, beampattern, rate_after_combining
from thzjrc.physics.metrics import link_rate
from thzjrc.physics.power import PowerModel
from thzjrc.solvers import Direct, Problem
from thzjrc.solvers.checks import is_digital
from thzjrc.solvers.score import RATE_PER_MISSING_DB  # noqa: F401  A released name.
from thzjrc.training.metrics import DIRECTION_SCORE, Metric, beam_metric

SNR_AXIS_DB = tuple(range(-20, 31, 5))
REFERENCE = "mmo"


@dataclass(frozen=True)
class Conditions:
    """What the transmitter knows and draws, and how the echoes come back."""

    channel_error_db: float | None = None
    direction_error_deg: float = 0.0
    echo_snr_db: float = 10.0
    snapshots: int = 100
    coherent: bool = False
    seed: int = 0
    count_known: bool = True
    power: PowerModel = PowerModel()

    def __post_init__(self) -> None:
        require(abs(self.channel_error_db or 0) <= 100, "channel_error_db must lie between -100 and 100.")
        require(abs(self.echo_snr_db) <= 100, "echo_snr_db must lie between -100 and 100.")
        require(0 <= self.direction_error_deg < math.inf, "direction_error_deg must be zero or more.")
        require(1 <= self.snapshots <= 10**5, f"snapshots={self.snapshots} must lie between 1 and 100,000.")

    def echoes(self, finder: Finder, targets: Tensor, batch: int) -> Tensor:
        """Every finder gets the same draws."""
        rng = generator(self.seed, Purpose.EVALUATION, Draw.NOISE, batch, 1)
        return finder.receiver.listen(targets, self.echo_snr_db, self.snapshots, self.coherent, rng)

    def find(self, finder: Finder, targets: Tensor, batch: int) -> Tensor:
        return finder.find(self.echoes(finder, targets, batch), targets.shape[1] if self.count_known else None)

    def known(self, truth: Problem, batch: int) -> Problem:
        if self.channel_error_db is None and not self.direction_error_deg:
            return truth
        rng = generator(self.seed, Purpose.EVALUATION, Draw.NOISE, batch, 0)
        known = misjudged(truth, self.channel_error_db, self.direction_error_deg, rng)
        return known if self.channel_error_db is None else replace(known, covariance=None)  # which is the true one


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
    comparison = _Comparison(conditions, finders, design_score, design_metrics, direction_metrics)
    compared: list[Finder | Entry] = [*finders, *entries]
    rows = [Entry(each.name, each.label, each) for each in compared]
    scored = score_entries(comparison, rows, comparison.batches(batches), forgiving=False)
    directions = {each.entry.name: _direction_row(each, direction_metrics) for each in scored[: len(finders)]}
    samples = {each.entry.name: each.values for each in scored[len(finders) :]}
    methods = {
        entry.name: {"label": _label(entry, conditions), "phase_shifters": comparison.shifters[entry.name]}
        | {"finder": entry.finder}
        | _summary(samples[entry.name], samples.get(REFERENCE))
        | entry.facts
        for entry in entries
    }
    results = {"trials": len(samples[entries[0].name]["rate"]), "methods": methods, "directions": directions}
    results["own_metrics"] = {metric.name: metric.mode for metric in (*design_metrics, *direction_metrics)}
    if timed is not None:
        _add_timed_case(results, entries, comparison.finders, Trial.of(timed), conditions, timing_repeats)
    return results | {"rate_of_each_case": {name: row["rate"].tolist() for name, row in samples.items()}}


@dataclass(frozen=True)
class _Batch:
    """A trial, what the methods are told of it, and the directions that each finder found in its echoes."""

    trial: Trial
    known: Problem
    found: dict[str, Tensor]


@dataclass
class _Comparison:
    """Scores designs and finders together, so that a design can aim at what a finder found."""

    conditions: Conditions
    finders: Sequence[Finder]
    design_score: Metric
    design_metrics: Sequence[Metric]
    direction_metrics: Sequence[Metric]
    shifters: dict[str, int | None] = field(default_factory=dict)  # that each entry's design uses

    def batches(self, cases: Iterable[Problem | Trial]) -> Iterator[_Batch]:
        for number, trial in enumerate(map(Trial.of, cases)):
            if number == 0:
                self.finders = [each.on(trial.array) for each in self.finders]
            found = {each.name: self.conditions.find(each, trial.truth.targets, number) for each in self.finders}
            yield _Batch(trial, self.conditions.known(trial.believed, number), found)

    def scores(self, method: Entry | Finder, cases: _Batch) -> dict[str, Tensor]:
        return self._of_finder(method.name, cases) if isinstance(method, Finder) else self._of_design(method, cases)

    def _of_finder(self, name: str, batch: _Batch) -> dict[str, Tensor]:
        finder = next(each for each in self.finders if each.name == name)
        found = batch.found[name]
        targets = batch.trial.truth.targets
        own = {metric.name: metric(found, targets) for metric in self.direction_metrics}
        return _finder_scores(finder, found, targets, self.conditions) | own

    def _of_design(self, entry: Entry, batch: _Batch) -> dict[str, Tensor]:
        problem = batch.known
        if entry.finder:
            problem = problem.with_comm(problem.comm, targets=batch.found[entry.finder])
        if self.conditions.channel_error_db is not None and entry.needs_covariance:
            problem = replace(problem, covariance=batch.trial.believed.covariance)
        # The direct solver refuses a floor out of reach. A rival that misses it is shown, with its gain.
        design = entry.sent(replace(batch.trial, believed=problem), closest=not isinstance(entry.method, Direct))
        truth = batch.trial.truth
        digital = is_digital(entry.method)
        self.shifters[entry.name] = None if digital else int(design.f_rf[0].count_nonzero())
        scores = _design_scores(truth, design.precoder) | {"score": self.design_score(design, truth)}
        wired = truth.system.wired(entry.structure) if entry.structure else truth.system
        scores["bits_per_joule"] = self.conditions.power.bits_per_joule(wired, scores["rate"], digital)
        return scores | {metric.name: metric(design, truth) for metric in self.design_metrics}


def _label(entry: Entry, conditions: Conditions) -> str:
    knows_more = conditions.channel_error_db is not None and entry.needs_covariance
    return f"{entry.label}, given the true covariance" if knows_more else entry.label


def _design_scores(truth: Problem, precoder: Tensor) -> dict[str, Tensor]:
    link = truth.channel @ precoder
    identity = torch.eye(link.shape[-1], dtype=link.dtype, device=link.device).expand(link.shape[1], -1, -1)
    by_snr = torch.stack([link_rate(truth.system, link, identity, snr) for snr in SNR_AXIS_DB], -1)
    scores = {"rate": truth.rate(precoder), "gain_db": truth.gain_db(precoder), "by_snr": by_snr}
    if truth.system.users:
        return scores | {"weakest_user_rate": truth.user_rates(precoder).amin(-1)}
    return scores | {"rate_mmse": rate_after_combining(truth.channel, precoder, truth.snr_db)}


def _finder_scores(finder: Finder, found: Tensor, targets: Tensor, conditions: Conditions) -> dict[str, Tensor]:
    scores = {"errors": direction_errors(found, targets), "score": DIRECTION_SCORE(found, targets)}
    if finder.angles and not conditions.coherent:
        with suppress(torch.linalg.LinAlgError):  # two of the targets are one to this array
            echoes = conditions.echo_snr_db, conditions.snapshots, finder.angles == 2
            scores["bound"] = cramer_rao_bound(finder.receiver, targets, *echoes).sum(-1)
    return scores


def _summary(samples: dict[str, np.ndarray], reference: dict[str, np.ndarray] | None) -> dict[str, Any]:
    series = {key: values for key, values in samples.items() if key != "by_snr"}
    if reference is not None:  # paired, so the intervals are those of the differences
        gap = samples["rate"] - reference["rate"]
        gain_gap = samples["gain_db"] - reference["gain_db"]
        series |= {
            "rate_gap": gap,
            "gain_gap_db": gain_gap,
            "rate_share": 1 + gap / max(reference["rate"].mean(), 1e-30),
        }
    summary: dict[str, Any] = {"scores": samples["score"].tolist()}
    for key, values in series.items():
        summary[key], summary[f"{key}_ci"] = mean_and_interval(values)
    summary["rate_by_snr"], summary["rate_by_snr_ci"] = zip(*map(mean_and_interval, samples["by_snr"].T), strict=True)
    return summary


def _direction_row(result: Result, metrics: Sequence[Metric]) -> dict[str, Any]:
    scores = result.values
    own: dict[str, Any] = {"label": result.entry.label, "scores": scores["score"].tolist()}
    for metric in metrics:
        own[metric.name], own[f"{metric.name}_ci"] = mean_and_interval(scores[metric.name])
    errors = torch.from_numpy(scores["errors"])
    percent, interval = mean_and_interval(scores["score"])
    return own | {
        "score": percent,
        "score_ci": interval,
        "within_1deg": percent / 100,
        "within_1deg_ci": interval / 100,
        "rmse_deg": float(errors.square().mean().sqrt()),
        "bound_deg": math.sqrt(abs(scores["bound"].mean())) if "bound" in scores else math.nan,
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
    for finder in finders:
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
