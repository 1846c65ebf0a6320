"""Scores every entry on the same cases."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thzjrc.data_gen.sampling import Draw, Purpose, generator, misjudged
from thzjrc.errors import require
from thzjrc.evaluation.entries import Entry, Finder, seconds_per_call, seconds_per_design
from thzjrc.evaluation.statistics import mean_and_interval
from thzjrc.physics import azimuth_cut, beampattern, rate_after_combining, spectral_efficiency
from thzjrc.solvers import Problem
from thzjrc.solvers.directions import direction_errors

SNR_AXIS_DB = tuple(range(-20, 31, 5))
REFERENCE = "mmo"
RATE_PER_MISSING_DB = 3.0  # in a ranking, what each dB of target gain under the solver's costs, in bit/s/Hz


@dataclass(frozen=True)
class Conditions:
    """What the transmitter knows, and how the echoes come back."""

    channel_error_db: float | None = None
    direction_error_deg: float = 0.0
    echo_snr_db: float = 10.0
    snapshots: int = 100
    coherent: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        require(abs(self.channel_error_db or 0) <= 100, "channel_error_db must lie between -100 and 100.")
        require(abs(self.echo_snr_db) <= 100, "echo_snr_db must lie between -100 and 100.")
        require(0 <= self.direction_error_deg < math.inf, "direction_error_deg must be zero or more.")
        require(1 <= self.snapshots <= 10**5, f"snapshots={self.snapshots} must lie between 1 and 100,000.")

    def echoes(self, finder: Finder, targets: Tensor, batch: int) -> Tensor:
        """Every finder gets the same draws."""
        rng = generator(self.seed, Purpose.EVALUATION, Draw.NOISE, batch, 1)
        return finder.receiver.listen(targets, self.echo_snr_db, self.snapshots, self.coherent, rng)

    def known(self, truth: Problem, batch: int) -> Problem:
        if self.channel_error_db is None and not self.direction_error_deg:
            return truth
        rng = generator(self.seed, Purpose.EVALUATION, Draw.NOISE, batch, 0)
        return misjudged(truth, self.channel_error_db, self.direction_error_deg, rng)


def compare(
    entries: Sequence[Entry],
    finders: Sequence[Finder],
    batches: Iterable[Problem],
    conditions: Conditions = Conditions(),
    timed: Problem | None = None,
) -> dict[str, Any]:
    """Rate and target gain of each entry on the true channels and directions, and the finders' errors.

    Args:
        timed: one case to time everything on, and to draw beampatterns for.
    """
    scores: dict[str, dict[str, list[Tensor]]] = {entry.name: defaultdict(list) for entry in entries}
    errors: dict[str, list[Tensor]] = defaultdict(list)
    shifters = {}
    for number, truth in enumerate(batches):
        known, count = conditions.known(truth, number), truth.targets.shape[1]
        found = {each.name: each.find(conditions.echoes(each, truth.targets, number), count) for each in finders}
        for name, estimates in found.items():
            errors[name].append(direction_errors(estimates, truth.targets))
        for entry in entries:
            design = entry(known.with_comm(known.comm, targets=found[entry.finder]) if entry.finder else known)
            precoder, row = design.precoder, scores[entry.name]
            row["rate"].append(truth.rate(precoder))
            row["gain_db"].append(truth.gain_db(precoder))
            row["rate_mmse"].append(rate_after_combining(truth.channel, precoder, truth.snr_db))
            link = truth.channel @ precoder
            identity = torch.eye(link.shape[-1], dtype=link.dtype)
            row["by_snr"].append(torch.stack([spectral_efficiency(link, identity, snr) for snr in SNR_AXIS_DB], -1))
            is_digital = getattr(entry.method, "digital", False)
            shifters[entry.name] = None if is_digital else int(design.f_rf[0].count_nonzero())

    samples = {
        name: {key: torch.cat(parts).double().numpy() for key, parts in row.items()} for name, row in scores.items()
    }
    directions = {
        each.name: {"label": each.label} | _direction_summary(torch.cat(errors[each.name])) for each in finders
    }
    methods = {
        entry.name: {"label": entry.label, "phase_shifters": shifters[entry.name], "finder": entry.finder}
        | _summary(samples[entry.name], samples.get(REFERENCE))
        | entry.facts
        for entry in entries
    }
    results = {"trials": len(samples[entries[0].name]["rate"]), "methods": methods, "directions": directions}
    if timed is not None:
        _add_timed_case(results, entries, finders, timed, conditions)
    return results


def _summary(samples: dict[str, np.ndarray], reference: dict[str, np.ndarray] | None) -> dict[str, Any]:
    series = {key: samples[key] for key in ("rate", "gain_db", "rate_mmse")}
    if reference is not None:  # paired, so the intervals are those of the differences
        gap, gain_gap = samples["rate"] - reference["rate"], samples["gain_db"] - reference["gain_db"]
        series |= {
            "rate_gap": gap,
            "gain_gap_db": gain_gap,
            "rate_share": 1 + gap / max(reference["rate"].mean(), 1e-30),
        }
    summary: dict[str, Any] = {}
    for key, values in series.items():
        summary[key], summary[f"{key}_ci"] = mean_and_interval(values)
    summary["rate_by_snr"], summary["rate_by_snr_ci"] = zip(*map(mean_and_interval, samples["by_snr"].T), strict=True)
    summary["score"] = summary["rate"] + RATE_PER_MISSING_DB * min(0.0, np.nan_to_num(summary.get("gain_gap_db", 0.0)))
    return summary


def _direction_summary(errors: Tensor) -> dict[str, Any]:
    worst = errors.amax(-1).double().numpy()
    share, interval = mean_and_interval(worst <= 1)
    return {
        "within_1deg": share,
        "within_1deg_ci": interval,
        "rmse_deg": float(errors.square().mean().sqrt()),
        "median_error_deg": float(errors.median()),
        "worst_error_percentiles_deg": np.percentile(worst, range(101)).tolist(),
    }


def _add_timed_case(
    results: dict[str, Any], entries: Sequence[Entry], finders: Sequence[Finder], case: Problem, conditions: Conditions
) -> None:
    count, found = case.targets.shape[1], {}
    for finder in finders:
        echoes = conditions.echoes(finder, case.targets, 0)
        found[finder.name] = finder.find(echoes, count)
        results["directions"][finder.name]["time_ms"] = 1e3 * seconds_per_call(partial(finder.find, echoes, count))

    azimuths = torch.linspace(-180, 180, 1441)
    elevation = float(case.targets[0, :, 1].mean()) if count else 90.0
    patterns = {}
    for entry in entries:
        known = replace(case, targets=found[entry.finder]) if entry.finder else case
        search_ms = results["directions"][entry.finder]["time_ms"] if entry.finder else 0.0
        results["methods"][entry.name]["time_ms"] = 1e3 * seconds_per_design(entry, known) + search_ms
        pattern = beampattern(case.system, entry(known).precoder[0], azimuth_cut(azimuths, elevation))
        patterns[entry.name] = pattern.double().round(decimals=2).tolist()
    targets = case.targets[0].tolist()
    results["beampattern"] = {
        "azimuth": azimuths.tolist(),
        "elevation": elevation,
        "targets": targets,
        "gain_db": patterns,
    }
