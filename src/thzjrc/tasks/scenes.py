"""Scenes of targets, and their simulated echoes."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from thzjrc.errors import require
from thzjrc.estimation import SearchGrid
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import Finder
from thzjrc.models import SpectrumNetwork
from thzjrc.models.batches import BeamBatch, EchoBatch
from thzjrc.physics import RadarReceiver, Scene
from thzjrc.solvers.real_array import RealArray


@dataclass(frozen=True)
class Scenes:
    """Test cases, whose echoes are the same draws behind any combiner. `link` has the channels to aim a design with."""

    link: BeamBatch
    conditions: Conditions
    number: int

    @property
    def truth(self) -> Tensor:
        return self.link.truth.targets

    def __len__(self) -> int:
        return len(self.link)

    def to(self, device: torch.device) -> "Scenes":
        return self  # echoes are simulated on the CPU

    def on_array(self, finder: Finder) -> Finder:
        link = self.link
        return finder.on(link.trial.array if link.trial else RealArray(finder.receiver.system, link.errors))

    def echoes(self, receiver: RadarReceiver) -> Tensor:
        return self.conditions.echoes(self.on_array(Finder("", "", Tensor, receiver)), self.truth, self.number)

    def heard(self, network: SpectrumNetwork) -> EchoBatch:
        """In the form of a training batch."""
        covariance = network.receiver.covariance(self.echoes(network.receiver))
        snapshots = torch.full((len(self),), self.conditions.snapshots)
        device = network.weights_device
        return EchoBatch(covariance.to(device), self.truth.to(device), snapshots.to(device))


def as_echo_batch(cases: Scenes | EchoBatch, network: SpectrumNetwork) -> EchoBatch:
    return cases.heard(network) if isinstance(cases, Scenes) else cases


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
