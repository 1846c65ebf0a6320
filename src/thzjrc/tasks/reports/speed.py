"""Quality against time: the solvers over their budgets, and each network as a point."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from timeit import repeat
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from tqdm import tqdm

from thzjrc.effort import Effort
from thzjrc.evaluation.entries import Entry, seconds_per_design
from thzjrc.evaluation.plots import GAIN, RATE, STYLE, as_png, look, plain_log_ticks
from thzjrc.evaluation.report import Section
from thzjrc.parallel import one_thread
from thzjrc.solvers import Direct, Method, MMOAltMin, Problem

REPEATS = 3  # in a row, since a first call finds the caches cold
AIM_DB = 0.05


class Measured(NamedTuple):
    """Means over the cases. `ms` is for one case on one thread, with F_C given."""

    ms: float
    cost: float
    rate: float
    gain_db: float


def measured(
    networks: Mapping[str, Method], solver: MMOAltMin, problem: Problem, effort: Effort
) -> tuple[dict[str, Measured], dict[str, dict[str, Measured]]]:
    """Each network's point, and each solver's curve. The direct solver aims at the first network's gain."""
    gain_db = float(problem.gain_db(next(iter(networks.values()))(problem).precoder).mean())
    groups = {"networks": networks} | budgets(solver, gain_db, effort)
    methods = {(group, name): method for group in groups for name, method in groups[group].items()}
    times = _least_ms(list(methods.values()), problem, effort)
    found: dict[str, dict[str, Measured]] = {group: {} for group in groups}
    for ((group, name), method), ms in zip(methods.items(), times, strict=True):
        precoder = method(problem).precoder
        scores = (float(score(precoder).mean()) for score in (problem.cost, problem.rate, problem.gain_db))
        found[group][name] = Measured(ms, *scores)
    return found.pop("networks"), found


def _least_ms(methods: Sequence[Method], problem: Problem, effort: Effort) -> list[float]:
    """They take turns, and each case's least time counts, so that a slow spell of the machine decides nothing."""
    singles = [
        problem.on_targets(problem.targets[k : k + 1], [k]) for k in range(min(effort.timed_cases, len(problem)))
    ]
    with one_thread():
        seconds = [
            [[min(repeat(partial(method, one), number=1, repeat=REPEATS)) for one in singles] for method in methods]
            for _ in tqdm(range(effort.timing_passes), "timing", delay=2, leave=False)
        ]
    return (1e3 * np.min(seconds, 0).mean(1)).tolist()


def budgets(solver: MMOAltMin, gain_db: float, effort: Effort) -> dict[str, dict[str, Method]]:
    """For each solver, its budgets by name. The direct one aims just over a network's `gain_db`."""
    floor_db = gain_db + AIM_DB if math.isfinite(gain_db) else None
    quick = replace(solver, tolerance=0)
    return {
        "MMO-AltMin": {
            f"{n} × {steps}": replace(quick, outer=n, inner=steps) for n in effort.rounds for steps in effort.steps
        },
        "Direct": {
            f"{n} × 2, then {steps}": Direct(floor_db, steps, solver=replace(quick, outer=n, inner=2)).search
            for n in (1, 3)
            for steps in effort.climbs
        },
    }


def frontier(points: Mapping[str, Measured], key: str) -> list[Measured]:
    """The budgets that no quicker one beats on J, or on rate."""
    kept: list[Measured] = []
    sign = -1 if key == "cost" else 1
    for point in sorted(points.values()):
        if not kept or sign * getattr(point, key) > sign * getattr(kept[-1], key):
            kept.append(point)
    return kept


def speed_section(networks: Sequence[Entry], solver: MMOAltMin, problem: Problem, effort: Effort) -> Section:
    points, curves = measured({entry.label: entry.method for entry in networks}, solver, problem, effort)
    label, first = next(iter(points.items()))
    rows = [(name, *pair) for name, curve in curves.items() for pair in curve.items()]
    rows += [(label, "", point) for label, point in points.items()]
    numbers = [{"method": name, "budget": budget} | point._asdict() for name, budget, point in rows]
    fronts = {"MMO-AltMin": frontier(curves["MMO-AltMin"], "cost"), "Direct": frontier(curves["Direct"], "rate")}
    text = (
        f"It is on {len(problem)} channel(s). Each curve joins a solver's best budgets. {verdict(label, first, curves)}"
    )
    return Section("Quality against time", text, png=as_png(_picture(fronts, points)), name="speed", rows=numbers)


def verdict(label: str, network: Measured, curves: Mapping[str, Mapping[str, Measured]]) -> str:
    equals = {
        "MMO-AltMin": ("J", [x.ms for x in curves["MMO-AltMin"].values() if x.cost <= network.cost]),
        "Direct": (
            "rate and gain",
            [x.ms for x in curves["Direct"].values() if x.rate >= network.rate and x.gain_db >= network.gain_db],
        ),
    }
    return " ".join(
        f"{name} needs {min(times) / network.ms:.2g} times the time of {label} for the same {quality}."
        if times
        else f"No budget of {name} that was tried has the {quality} of {label}."
        for name, (quality, times) in equals.items()
    )


def _picture(fronts: Mapping[str, Sequence[Measured]], points: Mapping[str, Measured]) -> Figure:
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 3.8))
        panels = {"cost": "J (lower is better)", "rate": RATE, "gain_db": GAIN}
        for axes, (key, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
            for number, (name, front) in enumerate(fronts.items()):
                if key != "cost" or name != "Direct":  # which does not aim at J
                    axes.plot(
                        [x.ms for x in front],
                        [getattr(x, key) for x in front],
                        ".-",
                        label=name,
                        color=look(number)["color"],
                    )
            for number, (name, point) in enumerate(points.items(), len(fronts)):
                axes.plot(point.ms, getattr(point, key), linestyle="", markersize=8, label=name, **look(number))
            axes.set(xlabel="time for one design, given F_C (ms)", ylabel=label, xscale="log")
            axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            plain_log_ticks(axes.xaxis)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
        return figure


def solver_in_the_time_of(method: Entry, solver: MMOAltMin, case: Problem) -> MMOAltMin:
    """The solver, with as many rounds as fit into the time that `method` takes."""
    seconds = method.seconds(case)
    one, more = (seconds_per_design(replace(solver, outer=outer, tolerance=0), case) for outer in (1, 21))
    rounds = 1 + int((seconds - one) / max((more - one) / 20, 1e-6))
    return replace(solver, outer=min(max(rounds, 1), solver.outer))
