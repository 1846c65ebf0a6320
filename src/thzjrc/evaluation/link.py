"""The link budget, and the keys that say how a checkpoint may be used."""

from dataclasses import dataclass
from pathlib import Path

from thzjrc.models import Network, load_network
from thzjrc.physics import Propagation, System
from thzjrc.physics.propagation import noise_dbm, received_snr_db


@dataclass(frozen=True)
class Link:
    """The keys of ``conf/link.yaml``."""

    snr_db: float
    tx_power_dbm: float | None
    noise_figure_db: float
    min_gain_db: float | None
    transfer: bool
    imports: list[str]
    user_weights: tuple[float, ...] | None = None

    def received_snr_db(self, system: System, propagation: Propagation, path_gain_db: float | None = None) -> float:
        """`path_gain_db` is a file's own, which replaces the model's path loss."""
        if self.tx_power_dbm is None:
            return self.snr_db
        if path_gain_db is not None:
            return self.tx_power_dbm + path_gain_db - noise_dbm(system.bandwidth_ghz, self.noise_figure_db)
        band = system.carrier_ghz, system.bandwidth_ghz
        return received_snr_db(propagation, *band, self.tx_power_dbm, self.noise_figure_db)

    def load(self, checkpoint: Path) -> Network:
        return load_network(checkpoint, imports=self.imports)

    def check_fits(self, network: Network, system: System) -> None:
        if not (self.transfer and network.fits_any_system):
            network.check_system(system)
