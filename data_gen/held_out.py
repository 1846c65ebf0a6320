"""A store's test split, in the form of a user's file."""

import numpy as np
import torch

from thzjrc.data_gen.dataset import Dataset
from thzjrc.data_gen.scattered import ScatteredRows
from thzjrc.io.options import FileOptions
from thzjrc.io.source import UNIT_POWER_DB, Channels
from thzjrc.physics.linalg import abs2, decibels


class HeldOutChannels(Channels):
    """It has a row for each of the store's channels, and only those of the test split are valid."""

    def __init__(self, dataset: Dataset) -> None:
        super().__init__(FileOptions(dataset.store.path))
        self.dataset, self.system, self.name = dataset, dataset.system, "the test split"
        self.row_shape = (self.system.subcarriers, self.system.rx_ports, self.system.tx_ports)
        self.valid = np.isin(np.arange(dataset.config.channels), dataset.channel_indices("test"))
        self.notes.append(f"the channels are the test split of {self.path}.")
        if (imported := dataset.config.imported) and not imported.normalized:
            first = dataset.channels(dataset.channel_indices("test")[:16], dense=True)
            level_db = float(decibels(abs2(first.to(torch.complex128)).mean((1, 2, 3))).median())
            self.path_gain_db = 0.0 if abs(level_db) > UNIT_POWER_DB else None  # they hold their own path loss

    def read(self, rows: range) -> np.ndarray:
        return self.dataset.channels(np.array(rows), True, self.system.orientation).contiguous().numpy()

    def targets(self, rows: np.ndarray, scene: int) -> torch.Tensor:
        """Those that the store has for one scene of these channels."""
        dataset = self.dataset
        samples = (
            dataset.split("test").start + np.searchsorted(dataset.channel_indices("test"), rows) * dataset.config.scenes
        )
        return torch.from_numpy(ScatteredRows(dataset.store, "samples").read(samples + scene)["targets"])

    def signatures(self, rows: range) -> np.ndarray:
        return self.dataset.signatures(np.array(rows))

    @property
    def positions(self) -> np.ndarray:
        if not self.dataset.config.has_rays:
            return super().positions
        return self.dataset.store.read("channels", range(len(self)), ("position",))["position"]
