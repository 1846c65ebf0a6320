"""Figures of rate, each with the target gain beside it."""

import math
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from thzjrc.evaluation.figures.spec import Figure, Panel, Point, Study, over_snr, rate_and_gain, rate_and_gain_panels
from thzjrc.evaluation.plots import GAIN, RATE
from thzjrc.physics import rate_after_combining
from thzjrc.physics.power import PowerModel
from thzjrc.physics.system import STRUCTURES
from thzjrc.solvers import (
    BeamSplitCorrected,
    CarrierOnly,
    Design,
    Direct,
    FromCovariance,
    FullyDigital,
    Interpolated,
    Method,
    MMOAltMin,
    MOAltMin,
    PEAltMin,
    Problem,
    TAltMin,
    rate_bound,
)

ETAS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
ROUNDS = (1, 2, 3, 5, 10, 20, 50, 100, 300)


def _every_structure(study: Study, problem: Problem) -> Iterator[tuple[str, Tensor]]:
    """With the paper's two rivals, which it draws for GoSA."""
    yield "digital", problem.comm
    if problem.system.array == "gosa":
        yield "full, MO-AltMin", MOAltMin(study.solver)(problem).precoder
        yield "partial, TAltMin", TAltMin(study.solver.outer)(problem).precoder
    for structure in STRUCTURES:
        yield structure, study.solver(problem.wired(structure)).precoder


def rate_snr(study: Study, trial: int) -> Iterator[Point]:
    for array, problem in study.both_arrays(trial):
        for name, precoder in _every_structure(study, problem):
            yield from over_snr(f"{array} {name}", problem, precoder)
    problem = study.problem(trial)
    for entry in study.extra:
        yield from over_snr(entry.label, problem, entry(problem).precoder)


def rate_eta(study: Study, trial: int) -> Iterator[Point]:
    for array, problem in study.both_arrays(trial):
        for eta in ETAS:
            mixed = problem.with_comm(problem.comm, eta=eta)
            for name, precoder in _every_structure(study, mixed):
                yield from rate_and_gain(f"{array} {name}", eta, problem, precoder)
            for entry in study.extra if array == "GoSA" else ():
                yield from rate_and_gain(entry.label, eta, problem, entry(mixed).precoder)


def rate_spacing(study: Study, trial: int) -> Iterator[Point]:
    for ratio in (2, 4, 8, 16, 32):
        for array, problem in study.both_arrays(trial, element_spacing=1 / ratio):
            for name, precoder in _every_structure(study, problem):
                yield from rate_and_gain(f"{array} {name}", ratio, problem, precoder)


def covariance(study: Study, trial: int) -> Iterator[Point]:
    problem = study.problem(trial)
    methods: dict[str, Method] = {
        "channel": study.solver,
        "covariance": FromCovariance("all", study.solver),
        "LoS only": FromCovariance("los", study.solver),
    }
    for structure in STRUCTURES:
        for name, method in methods.items():
            yield from over_snr(f"{structure}, {name}", problem, method(problem.wired(structure)).precoder)


def rate_bandwidth(study: Study, trial: int) -> Iterator[Point]:
    for share in (0.005, 0.05, 0.1, 0.15, 0.2):
        bandwidth = share * study.system.carrier_ghz
        wide = study.problem(trial, bandwidth_ghz=bandwidth)
        for structure in STRUCTURES:
            problem = wide.wired(structure)
            joint = study.solver(problem)
            flat = CarrierOnly(False, study.solver)(problem)
            designs = {
                "joint": joint,
                "joint, phases scaled": BeamSplitCorrected.correct(joint, problem),
                "carrier": flat,
                "carrier, phases scaled": BeamSplitCorrected.correct(flat, problem),
                "carrier, F_BB refitted": CarrierOnly(True, study.solver)(problem),
            }
            for name, design in (("joint", joint), ("carrier", flat)) if problem.system.array == "gosa" else ():
                designs[f"{name}, directions scaled"] = BeamSplitCorrected.correct(design, problem, "directions")
            for name, design in designs.items():
                yield from rate_and_gain(name, bandwidth, problem, design.precoder, f" {structure}")


def interpolation(study: Study, trial: int) -> Iterator[Point]:
    problem = study.problem(trial, subcarriers=1)
    methods: dict[str, Method] = {
        "solved at each η": study.solver,
        "Lemma 2, on twice the RF chains": Interpolated(False, study.solver),
        "Lemma 2, projected": Interpolated(True, study.solver),
    }
    for eta in ETAS:
        for name, method in methods.items():
            yield from rate_and_gain(name, eta, problem, method(problem.with_comm(problem.comm, eta=eta)).precoder)


def hardware(study: Study, trial: int) -> Iterator[Point]:
    for structure in STRUCTURES:
        problem = study.problem(trial, subcarriers=1, phase_bits=None).wired(structure)
        design = study.solver(problem)
        for bits in range(1, 9):
            rounded = design.on_hardware(replace(problem.system, phase_bits=bits))
            yield from rate_and_gain(structure, bits, problem, rounded.precoder, " bits")
    for coupling in ("paper", "physical"):
        problem = study.problem(trial, subcarriers=1, coupling=coupling)
        precoder = study.solver(problem).precoder
        for point in over_snr(f"{coupling} coupling", problem, precoder):
            yield point
            if point.panel == "rate":
                after = float(rate_after_combining(problem.channel, precoder, point.at))
                yield Point("rate", f"{coupling} coupling, after MMSE", point.at, after)


def convergence(study: Study, trial: int) -> Iterator[Point]:
    for structure in STRUCTURES:
        progress = MMOAltMin(outer=ROUNDS[-1], inner=20, tolerance=0)(
            study.problem(trial, subcarriers=1).wired(structure)
        ).progress
        assert progress is not None
        costs = progress.costs[0].tolist()
        yield from (Point("cost", structure, rounds, 100 * (costs[rounds] / costs[-1] - 1)) for rounds in ROUNDS[:-1])


def efficiency(study: Study, trial: int) -> Iterator[Point]:
    for array, problem in study.both_arrays(trial, subcarriers=1):
        for structure in STRUCTURES:
            wired = problem.wired(structure)
            precoder = study.solver(wired).precoder
            watts = PowerModel().watts(wired.system)
            rate = problem.rate(precoder)
            name = f"{array} {structure}"
            yield Point("efficiency", name, watts, float(PowerModel().bits_per_joule(wired.system, rate)) / 1e9)
            yield Point("rate", name, watts, float(rate))
            yield Point("gain", name, watts, float(problem.gain_db(precoder)))


def tradeoff(study: Study, trial: int) -> Iterator[Point]:
    base = study.problem(trial, subcarriers=1)
    ideal_db = 10 * math.log10(base.system.tx_ports / len(study.targets))
    floors = [round(ideal_db - drop, 2) for drop in (15, 9, 6, 4, 2, 1, 0.2)]
    bounds = [float(rate_bound(base, floor)) for floor in floors]

    def overlapped(problem: Problem) -> Design:
        return study.solver(problem.with_comm(problem.comm, system=replace(problem.system, radar="overlapped")))

    own: dict[str, dict[str, Method]] = {
        "full": {"MO-AltMin": MOAltMin(study.solver), "PE-AltMin": PEAltMin()},
        "partial": {"TAltMin": TAltMin()},
        "pco": {},
    }
    for structure in STRUCTURES:
        problem = base.wired(structure)
        yield from (Point(structure, "bound", floor, bound) for floor, bound in zip(floors, bounds, strict=True))
        methods: dict[str, Method] = {
            "digital, joint": FullyDigital(joint=True),
            "MMO-AltMin": study.solver,
            "MMO-AltMin, overlapped F_R": overlapped,
            **own[structure],
            **{entry.label: entry for entry in study.extra},
        }
        designs = [
            (name, eta, m(problem.with_comm(problem.comm, eta=eta)))
            for name, m in methods.items()
            for eta in (0.1, 0.3, 0.5, 0.7, 0.8)
        ]
        designs += [("direct", floor, Direct(floor, solver=study.solver).search(problem)) for floor in floors[:-1]]
        for name, at, design in designs:
            precoder = design.precoder
            yield Point(structure, name, at, float(problem.rate(precoder)), float(problem.gain_db(precoder)))


SNR = "SNR (dB)"
FIGURES = (
    Figure("rate_snr", "Rate against SNR, for every structure", rate_snr, rate_and_gain_panels(SNR), 2, revision=1),
    Figure("rate_eta", "Rate against η", rate_eta, rate_and_gain_panels("η"), 3, revision=1),
    Figure("rate_spacing", "Rate against λ/δ", rate_spacing, rate_and_gain_panels("λ/δ"), 6, revision=1),
    Figure("covariance", "Covariance against full channel knowledge", covariance, rate_and_gain_panels(SNR), 7),
    Figure(
        "rate_bandwidth",
        "Rate against bandwidth",
        rate_bandwidth,
        {
            f"{key} {s}": Panel("bandwidth (GHz)", label, s)
            for key, label in (("rate", RATE), ("gain", GAIN))
            for s in STRUCTURES
        },
        9,
        revision=1,
    ),
    Figure(
        "tradeoff",
        "Rate against target gain, on one subcarrier",
        tradeoff,
        {s: Panel(GAIN, RATE, s) for s in STRUCTURES},
    ),
    Figure(
        "convergence",
        "MMO-AltMin with 20 steps in each round, on one subcarrier",
        convergence,
        {"cost": Panel("rounds", f"J over that after {ROUNDS[-1]} rounds (%)", log="x", ticks=True)},
    ),
    Figure(
        "efficiency",
        "Energy efficiency, on one subcarrier",
        efficiency,
        {
            key: Panel("power drawn (W)", label)
            for key, label in (("efficiency", "Gbit/J"), ("rate", RATE), ("gain", GAIN))
        },
    ),
    Figure("interpolation", "Lemma 2: interpolation in η, on one subcarrier", interpolation, rate_and_gain_panels("η")),
    Figure(
        "hardware",
        "Phase bits, subarray coupling and the MMSE combiner, on one subcarrier",
        hardware,
        rate_and_gain_panels("phase shifter bits", key=" bits") | rate_and_gain_panels(SNR),
    ),
)
