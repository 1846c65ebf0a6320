"""A checked run: its network, its data and its tracking, put together in each process."""

import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import WandbLogger

from thzjrc.data_gen import Dataset, Scenario, open_dataset
from thzjrc.models import DeepBFPilots, Network, SpectrumNetwork
from thzjrc.models.modules import BeamformerTask, DirectionTask, OptimizerSettings
from thzjrc.physics import RadarReceiver
from thzjrc.training.data import Cases, DataSettings, Echoes, FreshBeams, StoredBeams
from thzjrc.training.distributed import is_main_process
from thzjrc.training.measured import SitePilots, VariedEchoes
from thzjrc.training.run import Run
from thzjrc.training.tracking import Tracking


@dataclass(frozen=True)
class Job:
    """It is sent to each DDP process. `build` takes model options that only the data can settle."""

    run: Run
    build: Callable[..., Network]
    scenario: Scenario
    data: DataSettings
    dataset_path: Path | None
    optimizer: OptimizerSettings
    tracking: Tracking
    origin: dict[str, Any]

    def cases(self, network: Any, receiver: RadarReceiver | None = None) -> Cases:
        """Nothing is read or drawn yet, so the loaders' lengths can be had before any work."""
        scenario, data = self.scenario, self.data
        if isinstance(network, SpectrumNetwork):
            varied = data.varies_echoes or network.combiner_turn is not None
            return (VariedEchoes if varied else Echoes)(
                scenario, data, receiver or RadarReceiver.seeded(scenario.system)
            )
        if not self.dataset_path:
            return FreshBeams(scenario, data, bool(network.needs_dense_channel))
        kind = SitePilots if isinstance(network, DeepBFPilots) else StoredBeams
        return kind(self._dataset(), data, scenario.seed, bool(network.needs_dense_channel))

    def fit(self) -> None:
        quieten_lightning()
        network: Any = self.build()
        finds_directions = isinstance(network, SpectrumNetwork)
        data = self.cases(network, network.receiver if finds_directions else None)
        if isinstance(data, SitePilots):
            network = data.settled(network, self.build, is_new=not self.origin["settings"].get("init"))
        network.origin = self.origin
        task = (DirectionTask if finds_directions else BeamformerTask)(network, self.optimizer, self.scenario.seed)
        tracking = self.tracking if is_main_process() else replace(self.tracking, mode="disabled")
        with tracking.run(
            "train", self.run.folder, self.origin["settings"], self.run.record.get("wandb_id")
        ) as tracker:
            self.run.fit(task, data, [WandbLogger(experiment=tracker)] if tracker else [])

    def _dataset(self) -> Dataset:
        dataset = open_dataset(str(self.dataset_path))
        dataset.config = replace(dataset.config, snr_db=self.scenario.snr_db)
        return dataset


def quieten_lightning() -> None:
    for package in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(package).setLevel(logging.WARNING)
    for message in ("is smaller than the logging interval", "LeafSpec", "exists and is not empty", "You're resuming"):
        warnings.filterwarnings("ignore", f".*{message}")
