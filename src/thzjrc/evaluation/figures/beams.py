"""Figures of the arrays and their beams."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thzjrc.evaluation.figures.spec import Figure, Panel, Point, Study
from thzjrc.physics import System, azimuth_cut, beampattern, path_loss_db, steering
from thzjrc.physics.precoders import aligned_radar
from thzjrc.physics.system import STRUCTURES
from thzjrc.solvers import Problem

AZIMUTH_TARGETS = ((80.0, 90.0), (110.0, 90.0), (140.0, 90.0))
AZIMUTH_RECEIVER = (10.0, 90.0)
PLANE_TARGETS = ((80.0, 85.0), (110.0, 80.0), (140.0, 85.0))
PLANE_RECEIVER = (-50.0, 80.0)
ETAS = (0, 0.5, 1)
BANDS_GHZ = ((3.5, 0.1), (28.0, 2.0), (300.0, 30.0))
SPLIT_ELEVATION = 45.0


def _curve(panel: str, series: str, xs: Tensor | np.ndarray, ys: Tensor | np.ndarray) -> Iterator[Point]:
    return (Point(panel, series, x, y) for x, y in zip(xs.tolist(), ys.tolist(), strict=True))


def phase_shifters(study: Study, trial: int) -> Iterator[Point]:
    sizes = [("subarrays", n, n, 20) for n in range(100, 1001, 100)]
    sizes += [("elements", q, 500, q) for q in (1, 2, 5, 10, 15, 20, 25, 30)]
    for panel, at, subarrays, elements in sizes:
        gosa = System(tx=(subarrays, 1), subarray=(elements, 1), rf_chains=10)
        systems = {
            f"{name} {s}": each.wired(s)
            for name, each in (("GoSA", gosa), ("AoSA", replace(gosa, array="aosa")))
            for s in STRUCTURES
        }
        for name, system in (systems | {"GoSA widest pco": replace(gosa, span=subarrays - 9)}).items():
            yield Point(panel, name, at, system.phase_shifters)


def _staged(
    study: Study, trial: int, targets: tuple, receiver: tuple[float, float], flat: bool, **changes: Any
) -> Problem:
    """A trial's channel with its direct path turned to `receiver`; with `flat`, every path lies in the plane."""
    paths = study.paths(trial, study.system)
    paths.departure[:, 0] = torch.tensor(receiver)
    if flat:
        paths.departure[..., 1] = 90
    return replace(study, targets=targets).problem(trial, paths, **changes)


def azimuth_beampattern(study: Study, trial: int) -> Iterator[Point]:
    problem = _staged(study, trial, AZIMUTH_TARGETS, AZIMUTH_RECEIVER, flat=True)
    azimuths = torch.arange(0, 180.1, 0.5)
    elements = _staged(study, trial, AZIMUTH_TARGETS, AZIMUTH_RECEIVER, flat=True, array="aosa", span=None)
    for eta in ETAS:
        mixed = problem.with_comm(problem.comm, eta=eta)
        precoders = {s: study.solver(mixed.wired(s)).precoder for s in STRUCTURES}
        for name, precoder in (precoders | {"F_R": aligned_radar(problem.radar, problem.comm)}).items():
            pattern = beampattern(problem.system, precoder[0], azimuth_cut(azimuths))
            yield from _curve(f"eta={eta}", name, azimuths, pattern)
        if problem.system.array == "gosa":
            precoder = study.solver(elements.with_comm(elements.comm, eta=eta)).precoder[0]
            yield from _curve(
                f"eta={eta}",
                f"AoSA {problem.system.structure}",
                azimuths,
                beampattern(elements.system, precoder, azimuth_cut(azimuths)),
            )


def beampattern_2d(study: Study, trial: int) -> Iterator[Point]:
    problem = _staged(study, trial, PLANE_TARGETS, PLANE_RECEIVER, flat=False)
    azimuths = torch.arange(-90, 180.1, 1.0)
    precoder = study.solver(problem).precoder[0]
    for elevation in range(50, 91):
        pattern = beampattern(problem.system, precoder, azimuth_cut(azimuths, elevation))
        yield from _curve("pattern", str(elevation), azimuths, pattern)


def beam_split(study: Study, trial: int) -> Iterator[Point]:
    elevations = torch.arange(30, 60.1, 0.25)
    for carrier, bandwidth in BANDS_GHZ:
        system = replace(study.system, carrier_ghz=carrier, bandwidth_ghz=bandwidth, subcarriers=128)
        # A change of frequency scales both direction cosines alike, so the beam moves in elevation.
        beam = steering(system, torch.tensor([[0.0, SPLIT_ELEVATION]]))
        cut = torch.stack([0 * elevations, elevations], -1)
        band = steering(system, cut, wideband=True)
        for name, vectors in (
            ("lowest subcarrier", band[0]),
            ("carrier", steering(system, cut)),
            ("highest subcarrier", band[-1]),
        ):
            yield from _curve(f"{carrier:g} GHz", name, elevations, (vectors.mH @ beam).abs()[:, 0])


def path_loss(study: Study, trial: int) -> Iterator[Point]:
    frequencies = np.arange(100.0, 451.0, 2.5)
    for metres in (1, 10, 100, 200):
        losses = path_loss_db(replace(study.scenario.propagation, distance_m=metres), frequencies)
        yield from _curve("loss", f"{metres} m", frequencies, losses)


AZIMUTH = "azimuth (degrees)"
FIGURES = (
    Figure(
        "phase_shifters",
        "Phase shifters, with 10 RF chains",
        phase_shifters,
        {
            "subarrays": Panel("N_T", "phase shifters", "Q = 20", log="y"),
            "elements": Panel("Q", "phase shifters", "N_T = 500", log="y"),
        },
        1,
        random=False,
    ),
    Figure(
        "azimuth_beampattern",
        "Beampatterns in azimuth; targets dotted, the direct path dashed",
        azimuth_beampattern,
        {
            f"eta={eta}": Panel(
                AZIMUTH, "gain (dB)", f"η = {eta}", "curve", floor=-15, marks=AZIMUTH_TARGETS, receiver=AZIMUTH_RECEIVER
            )
            for eta in ETAS
        },
        4,
        revision=1,
    ),
    Figure(
        "beampattern_2d",
        "Gain in dB over both angles; targets circled, the direct path squared",
        beampattern_2d,
        {
            "pattern": Panel(
                AZIMUTH, "elevation (degrees)", kind="image", floor=-5, marks=PLANE_TARGETS, receiver=PLANE_RECEIVER
            )
        },
        5,
    ),
    Figure(
        "beam_split",
        "Beam split of one analog beam, on 128 subcarriers",
        beam_split,
        {
            f"{fc:g} GHz": Panel("elevation (degrees)", "normalised array gain", f"{fc:g} GHz, {b:g} GHz wide", "curve")
            for fc, b in BANDS_GHZ
        },
        8,
        random=False,
    ),
    Figure(
        "path_loss",
        "Spreading loss and absorption",
        path_loss,
        {"loss": Panel("frequency (GHz)", "path loss (dB)", kind="curve")},
        random=False,
    ),
)
