"""Finders under many conditions: python benchmarks/sensing.py runs/deepmusic_sector runs/deepmusic_2d"""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.estimation import all_found, cramer_rao_bound, direction_errors
from thzjrc.evaluation.entries import Finder, classical_finders, seconds_per_call
from thzjrc.models import load_network
from thzjrc.physics import Scene
from thzjrc.tasks.reports.directions import behind_other_combiners
from thzjrc.tasks.scenes import as_finder

SCENES = 500


class Case(NamedTuple):
    snr_db: float
    snapshots: int = 100
    counts: tuple[int, ...] = (3,)
    known: bool = True
    coherent: bool = False
    spread_db: float = 0  # between the weakest echo and the strongest
    intruder_db: float | None = None  # one more target, outside the sector


ANY = {"counts": (1, 2, 3, 4, 5), "known": False}
CASES = {
    1: {
        "-22 dB": Case(-22),
        "-28 dB": Case(-28),
        "-31 dB": Case(-31),
        "10 dB, one snapshot": Case(10, 1),
        "0 dB, one snapshot": Case(0, 1),
        "-10 dB, one snapshot": Case(-10, 1),
        "1 to 5 targets, 0 dB": Case(0, **ANY),
        "1 to 5 targets, -15 dB": Case(-15, **ANY),
        "noise alone": Case(0, counts=(0,), known=False),
        "noise alone, one snapshot": Case(0, 1, counts=(0,), known=False),
        "coherent, -22 dB": Case(-22, coherent=True),
        "5 coherent, -10 dB": Case(-10, counts=(5,), coherent=True),
        "-22, -12 and -2 dB": Case(-22, spread_db=20),
        "-10 dB, 10 dB outside": Case(-10, intruder_db=10),
        "-10 dB, 30 dB outside": Case(-10, intruder_db=30),
        "10 dB": Case(10),
    },
    2: {"-10 dB": Case(-10), "-20 dB": Case(-20), "noise alone": Case(0, counts=(0,), known=False), "10 dB": Case(10)},
}


def listen(finder: Finder, targets: torch.Tensor, case: Case) -> torch.Tensor:
    rng, snr_db = (
        np.random.default_rng(targets.shape[1]),
        case.snr_db + torch.linspace(0, case.spread_db, targets.shape[1]),
    )
    if case.intruder_db is not None:
        outside = np.stack([rng.uniform(55, 125, len(targets)), np.full(len(targets), 90)], -1)
        targets = torch.cat([targets, torch.from_numpy(outside).float()[:, None]], 1)
        snr_db = torch.cat([snr_db, torch.tensor([case.intruder_db])])
    return finder.receiver.listen(targets, snr_db, case.snapshots, case.coherent, rng)


def draw(scene: Scene, count: int, scenes: int) -> torch.Tensor:
    scenario = Scenario(scene=replace(scene, count=count), eta=1)
    return scenario.targets(Purpose.EVALUATION, ((case, count) for case in range(scenes)))


def share(finder: Finder, scene: Scene, case: Case) -> float:
    groups = (draw(scene, count, SCENES // len(case.counts)) for count in case.counts)
    found = [all_found(finder.find(listen(finder, t, case), t.shape[1] if case.known else None), t) for t in groups]
    return 100 * torch.cat(found).float().mean().item()


def error_over_bound(finder: Finder, targets: torch.Tensor) -> float:
    errors = direction_errors(finder.find(listen(finder, targets, Case(10)), 3), targets)
    bound = cramer_rao_bound(finder.receiver, targets, 10, 100, finder.angles == 2).sum(-1)
    return (errors.square().mean() / bound.mean()).sqrt().item()


def milliseconds(finder: Finder, targets: torch.Tensor, count: int | None) -> float:
    return 1e3 * seconds_per_call(partial(finder.find, listen(finder, targets, Case(10)), count)) / len(targets)


def report(folder: Path) -> None:
    network = load_network(next(folder.glob("*.ckpt")))
    scene = Scene(3, network.grid.azimuth, network.grid.elevation, resolution=0, separation=4)
    finders = [
        as_finder(network, "deepmusic", "DeepMUSIC"),
        as_finder(network.untrained(), "untrained", "DeepMUSIC, untrained"),
    ]
    finders += classical_finders(network.receiver, scene, True)
    finders += behind_other_combiners(network, scene)
    targets = draw(scene, 3, SCENES)
    rows = {name: partial(share, scene=scene, case=case) for name, case in CASES[network.grid.angles].items()}
    rows["RMSE over the bound"] = partial(error_over_bound, targets=targets)
    rows["ms, one scene"] = partial(milliseconds, targets=targets[:1], count=3)
    rows["ms, count unknown"] = partial(milliseconds, targets=targets[:1], count=None)
    rows["ms each, in 64"] = partial(milliseconds, targets=targets[:64], count=3)
    print(f"\n{folder!s:28}" + "".join(f"{finder.name[-10:]:>12}" for finder in finders))
    for name, measure in rows.items():
        print(f"{name:28}" + "".join(f"{measure(finder):12.2f}" for finder in finders), flush=True)


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        report(Path(argument))
