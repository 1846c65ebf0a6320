"""Figures that need trained beamformers. They use one subcarrier and random scenes, as the paper does."""

from collections.abc import Iterator

from thzjrc.data_gen import Purpose
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.figures.spec import Figure, Panel, Point, Study, over_snr, rate_and_gain, rate_and_gain_panels
from thzjrc.evaluation.plots import GAIN, RATE
from thzjrc.solvers import FromCovariance, FullyDigital, Method

CHANNEL_ERRORS_DB: tuple[float, ...] = (-20, -10, 0, 5, 10, 15, 20)
AZIMUTH_ERRORS_DEG: tuple[float, ...] = (0, 0.5, 1, 2)


def learned(study: Study, trial: int) -> Iterator[Point]:
    problem = study.narrowband.problem(Purpose.EVALUATION, range(trial, trial + 1), dense=True)
    solver = study.solver
    methods: dict[str, Method] = {"digital": FullyDigital(), "mmo": solver, "covariance": FromCovariance("all", solver)}
    for entry in (*(Entry.of(*pair) for pair in methods.items()), *study.networks, *study.extra):
        yield from over_snr(entry.label, problem, entry(problem).precoder)
    for finder in study.finders[:1]:
        echoes = Conditions(seed=study.scenario.seed).echoes(finder, problem.targets, trial)
        sensed = problem.with_comm(problem.comm, targets=finder.find(echoes, problem.targets.shape[1]))
        yield from over_snr(f"{finder.label} → {study.networks[0].label}", problem, study.networks[0](sensed).precoder)


def imperfect(study: Study, trial: int) -> Iterator[Point]:
    truth = study.narrowband.problem(Purpose.EVALUATION, range(trial, trial + 1), dense=True)
    seed = study.scenario.seed
    levels = [(" channel", error, Conditions(channel_error_db=error, seed=seed)) for error in CHANNEL_ERRORS_DB]
    levels += [(" directions", error, Conditions(direction_error_deg=error, seed=seed)) for error in AZIMUTH_ERRORS_DEG]
    for key, at, conditions in levels:
        known = conditions.known(truth, trial)
        for entry in (Entry.of("mmo", study.solver), *study.networks, *study.extra):
            yield from rate_and_gain(entry.label, at, truth, entry(known).precoder, key)


ERRORS = {"channel": "noise on the channel estimate (dB)", "directions": "azimuth error (degrees, RMS)"}
FIGURES = (
    Figure(
        "learned",
        "Learned against model-based",
        learned,
        rate_and_gain_panels("SNR (dB)"),
        11,
        needs="networks",
        uses_checkpoints=True,
    ),
    Figure(
        "imperfect",
        "Designed from estimates, scored on the truth",
        imperfect,
        {f"{key} {name}": Panel(x, y) for name, x in ERRORS.items() for key, y in (("rate", RATE), ("gain", GAIN))},
        needs="networks",
        uses_checkpoints=True,
    ),
)
