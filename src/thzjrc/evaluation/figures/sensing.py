"""Figures of direction finding. A trial is several scenes, since errors are rare and cheap to draw."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from thzjrc.data_gen.sampling import Draw, Purpose, generator
from thzjrc.estimation import cramer_rao_bound, direction_errors
from thzjrc.evaluation.entries import Finder, classical_finders
from thzjrc.evaluation.figures.spec import Figure, Panel, Point, Study
from thzjrc.evaluation.plots import RATE
from thzjrc.physics import RadarReceiver, Scene, System, connection_mask, target_gain
from thzjrc.physics.linalg import decibels
from thzjrc.physics.metrics import distances
from thzjrc.physics.system import STRUCTURES

SCENES = 25
SNAPSHOTS = 100


@cache
def _classical(system: System, scene: Scene) -> list[Finder]:
    return classical_finders(RadarReceiver.seeded(system), scene)


@cache
def _behind_own_mask(system: System, scene: Scene) -> Finder:
    """MUSIC, listening only through the shifters that the structure has."""
    combiner = RadarReceiver.seeded(system).combiner * connection_mask(system).T
    return classical_finders(RadarReceiver(system, combiner), scene)[0]


def _scenes(study: Study, trial: int, scene: Scene) -> Tensor:
    return replace(study.scenario, scene=scene).targets(Purpose.EVALUATION, ((trial, k) for k in range(SCENES)))


def _errors(
    study: Study,
    trial: int,
    finder: Finder,
    targets: Tensor,
    snr_db: float | Tensor,
    snapshots: int = SNAPSHOTS,
    coherent: bool = False,
) -> Tensor:
    rng = generator(study.scenario.seed, Purpose.EVALUATION, Draw.NOISE, trial)
    echoes = finder.receiver.listen(targets, snr_db, snapshots, coherent, rng)
    return direction_errors(finder.find(echoes, targets.shape[1]), targets)


def direction_rate(study: Study, trial: int) -> Iterator[Point]:
    """An echo's SNR is the link's, times the design's gain on that target over the ideal N_T/K."""
    scene = study.scenario.scene
    targets = _scenes(study, trial, scene)[:1]
    for array, problem in replace(study, targets=tuple(targets[0].tolist())).both_arrays(trial):
        for structure in STRUCTURES:
            name = f"{array} {structure}"
            wired = problem.wired(structure)
            music = _behind_own_mask(wired.system, scene)
            precoder = study.solver(wired).precoder
            lit_db = decibels(target_gain(precoder, problem.steering) * scene.count / problem.system.tx_ports)
            for snr_db in range(-20, 31, 10):
                errors = _errors(study, trial, music, targets.expand(SCENES, -1, -1), snr_db + lit_db)
                rate = float(replace(problem, snr_db=snr_db).rate(precoder))
                yield Point("error", name, snr_db, float(errors.square().mean()), rate)
            for eta in (0, 0.25, 0.5, 0.75, 1):
                precoder = study.solver(wired.with_comm(wired.comm, eta=eta)).precoder
                to_comm, to_radar = distances(precoder, problem.comm, problem.radar)
                yield Point("comm", name, eta, float(to_comm))
                yield Point("radar", name, eta, float(to_radar))


def directions(study: Study, trial: int) -> Iterator[Point]:
    scene = study.scenario.scene
    system = study.narrowband.system
    targets = _scenes(study, trial, scene)
    receiver = study.finders[0].receiver if study.finders else RadarReceiver.seeded(system)
    finders = [*(classical_finders(receiver, scene) if study.finders else _classical(system, scene)), *study.finders]
    sweeps = [("snr", snr_db, snr_db, SNAPSHOTS, False) for snr_db in range(-15, 21, 5)]
    sweeps += [("snapshots", count, 0, count, False) for count in (10, 30, 100, 300, 1000)]
    sweeps += [("coherent", snr_db, snr_db, SNAPSHOTS, True) for snr_db in range(-15, 21, 5)]
    for panel, at, snr_db, snapshots, coherent in sweeps:
        for finder in finders:
            errors = _errors(study, trial, finder, targets, snr_db, snapshots, coherent)
            yield Point(f"rmse {panel}", finder.label, at, float(errors.square().mean()))
            yield Point(f"share {panel}", finder.label, at, 100 * float((errors.amax(-1) <= 1).float().mean()))
        if not coherent:
            bound = cramer_rao_bound(receiver, targets, snr_db, snapshots)
            yield Point(f"rmse {panel}", "bound", at, float(bound.mean()))


def directions_2d(study: Study, trial: int) -> Iterator[Point]:
    scene = replace(study.scenario.scene, elevation=(50.0, 80.0))
    targets = _scenes(study, trial, scene)
    music = _classical(study.narrowband.system, scene)[0]
    for snr_db in range(-10, 31, 10):
        errors = _errors(study, trial, music, targets, snr_db)
        bound = cramer_rao_bound(music.receiver, targets, snr_db, SNAPSHOTS, with_elevation=True)
        yield Point("rmse", music.label, snr_db, float(errors.square().mean()))
        yield Point("rmse", "bound", snr_db, float(bound.sum(-1).mean()))
        yield Point("share", music.label, snr_db, 100 * float((errors.amax(-1) <= 1).to(torch.float32).mean()))


RMSE = "direction RMSE (degrees)"
SHARE = "scenes with all targets within 1° (%)"
SNR = "echo SNR (dB)"
SWEEPS = {
    "snr": (SNR, "independent echoes", ""),
    "snapshots": ("snapshots", "independent echoes, 0 dB", "x"),
    "coherent": (SNR, "coherent echoes", ""),
}
FIGURES = (
    Figure(
        "direction_rate",
        "MUSIC's error against rate as the SNR rises from −20 to 30 dB, and the two cost functions",
        direction_rate,
        {
            "error": Panel(RATE, RMSE, log="y", root=True),
            "comm": Panel("η", "‖F − F_C‖² per stream"),
            "radar": Panel("η", "‖F − F_R P‖² per stream"),
        },
        10,
        revision=1,
    ),
    Figure(
        "directions",
        "Direction finding in azimuth, with the Cramér–Rao bound",
        directions,
        {f"rmse {key}": Panel(x, RMSE, title, log=f"{log}y", root=True) for key, (x, title, log) in SWEEPS.items()}
        | {f"share {key}": Panel(x, SHARE, title, log=log) for key, (x, title, log) in SWEEPS.items()},
        uses_checkpoints=True,
    ),
    Figure(
        "directions_2d",
        "MUSIC over both angles, at elevations of 50° to 80°, with the Cramér–Rao bound",
        directions_2d,
        {"rmse": Panel(SNR, RMSE, log="y", root=True), "share": Panel(SNR, SHARE)},
    ),
)
