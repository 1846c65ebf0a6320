"""What a figure is: a function that measures one trial, and the panels that its points go to."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.evaluation.entries import Entry, Finder
from thzjrc.evaluation.plots import GAIN, RATE
from thzjrc.physics import Paths, System, compact_channel, covariance_factor
from thzjrc.solvers import MMOAltMin, Problem

PAPER_TARGETS = ((60.0, 70.0), (110.0, 75.0), (140.0, 80.0))


class Point(NamedTuple):
    """One measurement. Trials are averaged at equal `at`, which is also the abscissa unless `x` is given."""

    panel: str
    series: str
    at: float
    y: float
    x: float | None = None


@dataclass(frozen=True)
class Panel:
    xlabel: str
    ylabel: str
    title: str = ""
    kind: Literal["lines", "curve", "image"] = "lines"  # a curve has too many points for markers
    log: str = ""  # the axes that are logarithmic
    root: bool = False  # the points are squares, and the root of their mean is drawn
    floor: float | None = None
    marks: tuple[tuple[float, float], ...] = ()  # target directions
    receiver: tuple[float, float] | None = None
    ticks: bool = False  # one at each abscissa


@dataclass(frozen=True)
class Study:
    """What every figure is drawn from. `extra` holds users' own methods, `networks` and `finders` the trained ones."""

    scenario: Scenario
    solver: MMOAltMin = MMOAltMin(outer=10, inner=20)
    targets: tuple[tuple[float, ...], ...] = PAPER_TARGETS
    extra: tuple[Entry, ...] = ()
    networks: tuple[Entry, ...] = ()
    finders: tuple[Finder, ...] = ()

    @property
    def system(self) -> System:
        return self.scenario.system

    @property
    def narrowband(self) -> Scenario:
        return replace(self.scenario, system=self.system.narrowband)

    def paths(self, trial: int, system: System) -> Paths:
        """A trial has the same paths on every system."""
        return replace(self.scenario, system=system).paths(Purpose.EVALUATION, [trial])

    def problem(self, trial: int, paths: Paths | None = None, **changes: Any) -> Problem:
        system = replace(self.system, **changes)
        paths = paths or self.paths(trial, system)
        scenario = self.scenario
        channel = compact_channel(system, paths)
        covariance = covariance_factor(system, paths)
        return Problem(system, channel, torch.tensor(self.targets), scenario.eta, scenario.snr_db, covariance)

    def both_arrays(self, trial: int, **changes: Any) -> Iterator[tuple[str, Problem]]:
        span = self.system.span if self.system.array == "gosa" else None
        yield "GoSA", self.problem(trial, array="gosa", span=span, **changes)
        yield "AoSA", self.problem(trial, array="aosa", span=None, **changes)


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    measure: Callable[[Study, int], Iterator[Point]]
    panels: Mapping[str, Panel]
    number: int | None = None  # in the order of the paper
    random: bool = True  # if not, one trial is all there is
    needs: Literal["", "networks"] = ""  # it is left out without them
    uses_checkpoints: bool = False
    revision: int = 0  # of what it measures, so that trials from an earlier release are not mixed in


@dataclass(frozen=True)
class Chart:
    """A figure whose points are measured elsewhere."""

    name: str
    title: str
    panels: Mapping[str, Panel]


def rate_and_gain_panels(xlabel: str, title: str = "", key: str = "", **options: Any) -> dict[str, Panel]:
    return {f"rate{key}": Panel(xlabel, RATE, title, **options), f"gain{key}": Panel(xlabel, GAIN, title, **options)}


def rate_and_gain(series: str, at: float, truth: Problem, precoder: Tensor, key: str = "") -> Iterator[Point]:
    yield Point(f"rate{key}", series, at, float(truth.rate(precoder).mean()))
    yield Point(f"gain{key}", series, at, float(truth.gain_db(precoder).mean()))


def over_snr(series: str, truth: Problem, precoder: Tensor, key: str = "") -> Iterator[Point]:
    for snr_db in range(-20, 31, 10):
        yield Point(f"rate{key}", series, snr_db, float(replace(truth, snr_db=snr_db).rate(precoder).mean()))
        yield Point(f"gain{key}", series, snr_db, float(truth.gain_db(precoder).mean()))
