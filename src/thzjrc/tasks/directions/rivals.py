"""The classical finders that hear the same echoes as a network."""

from dataclasses import replace

from thzjrc.errors import require
from thzjrc.estimation import SearchGrid
from thzjrc.estimation.combiner import separating_receiver
from thzjrc.evaluation.entries import LABELS, Finder, classical_finders
from thzjrc.models import SpectrumNetwork
from thzjrc.physics import RadarReceiver, Scene


def as_finder(method: SpectrumNetwork | Finder, name: str = "", label: str = "") -> Finder:
    if isinstance(method, SpectrumNetwork):
        return Finder(name, label, method.find, method.receiver, method.grid.angles, method.grid)
    return replace(method, name=name, label=label)


def check_scene(name: str, grid: SearchGrid, scene: Scene) -> None:
    require(
        grid.covers(scene),
        f"{name} searches azimuths {list(grid.azimuth)} at elevations {list(grid.elevation)}, but scene.azimuth is "
        f"{list(scene.azimuth)} and scene.elevation {list(scene.elevation)}. Use the network's ranges, or train again.",
    )


def behind_other_combiners(network: SpectrumNetwork, scene: Scene) -> list[Finder]:
    """Maximum likelihood behind each simpler combiner, which shows what the network's own is worth."""
    receivers = {"random": RadarReceiver.seeded(network.system)}
    if network.combiner_turn is not None:
        system = network.system
        grid = network.grid
        receivers = {
            "separating": separating_receiver(system, grid.azimuth, grid.elevation),
            "matched": RadarReceiver.matched(system, grid.directions.flatten(0, 1)),
        } | receivers
    return [
        replace(
            classical_finders(receiver, scene, True)[1], name=f"ml_{kind}", label=f"{LABELS['ml']}, {kind} combiner"
        )
        for kind, receiver in receivers.items()
    ]
