"""An array's errors as parameters to fit, under a prior whose width is learned from the same data."""

import math
from collections.abc import Collection

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from thzjrc.estimation.site_likelihood import SitePaths
from thzjrc.physics import System
from thzjrc.physics.arrays import phasor, port_positions, rotation
from thzjrc.physics.as_built import ArrayErrors, at_unit_power, tile_of_each_port

TILE = 4
FIRST_SPREADS = {"port_phase": 0.5, "port_level": 0.2, "tile_phase": 0.7, "chain_level": 0.2}  # radians and nepers
LEAST_SPREAD = 0.01
MOUNTING_SPREAD_DEG = 10.0
RAW_PHASE_RAD = math.radians(45)  # of the ports and of the tiles of an array that was never calibrated
PARTS = {
    "chains": ("chain_phase", "chain_level"),
    "mounting": ("mounting",),
    "ports": ("tile_phase", "port_phase", "port_level"),
}


class GainModel(nn.Module):
    """A port's phase is its tile's plus its own, so that an error which neighbours share is found from them all.

    The ports' phases have no slope: that is the mounting's part.
    """

    def __init__(self, system: System, chains: int | None = None) -> None:
        super().__init__()
        self.system, self.tiles, self.spreads = system, tile_of_each_port(system, TILE), dict(FIRST_SPREADS)
        sizes = {"tile_phase": int(self.tiles.max()) + 1, "mounting": 3}
        sizes |= dict.fromkeys(("port_phase", "port_level"), system.tx_ports)
        sizes |= dict.fromkeys(("chain_phase", "chain_level"), chains or system.rf_chains)
        self.live_ports = torch.ones(system.tx_ports, dtype=torch.bool)
        vectors, extents, axes = torch.linalg.svd(port_positions(system).flatten(0, 1).float(), full_matrices=False)
        self.slopes = vectors[:, extents > 1e-3]
        self.extents = extents[extents > 1e-3]
        self.axes = axes[extents > 1e-3]  # those that the ports spread along
        self.values = nn.ParameterDict({name: torch.zeros(size) for name, size in sizes.items()})

    @property
    def port_gain(self) -> Complex[Tensor, "tx"]:
        phase = self.values["port_phase"] + self.values["tile_phase"][self.tiles]
        phase = phase - self.slopes @ (self.slopes.T @ phase)
        return at_unit_power(self.live_ports * self.values["port_level"].exp() * phasor(phase))

    @property
    def chain_gain(self) -> Complex[Tensor, "rf"]:
        level = self.values["chain_level"]
        return (level - level.mean()).exp() * phasor(self.values["chain_phase"])

    @property
    def orientation(self) -> Float[Tensor, "3"]:
        return torch.tensor(self.system.orientation) + self.values["mounting"]

    def chance_turn_deg(self, site: SitePaths) -> Float[Tensor, "3"]:
        """The yaw, pitch and roll that a raw array's errors mimic by chance, as standard deviations.

        Those errors have some slope, which no log can tell from the turn that moves the site's paths most alike.
        Far from broadside, it takes a larger turn.
        """
        slope = RAW_PHASE_RAD * math.sqrt(1 + TILE**2) / (2 * math.pi * self.extents)
        units = site.units.flatten(0, 1)
        weights = site.amplitudes.flatten()[:, None]
        moves = torch.func.jacfwd(lambda angles: units @ rotation(angles) @ self.axes.T)(self.orientation.detach())
        shifts = weights[..., None] * torch.diag(slope)
        turns = torch.linalg.pinv((weights[..., None] * moves).flatten(0, 1), rtol=1e-3) @ shifts.flatten(0, 1)
        # A roll mimics the errors' twist more than their slope, and that is taken to be as large.
        return torch.linalg.vector_norm(turns, dim=1).clamp_min(math.degrees(slope[0]))

    def log_prior(self) -> Float[Tensor, ""]:
        spreads = self.spreads | {"mounting": MOUNTING_SPREAD_DEG}
        return -torch.stack([(self.values[name] / each).square().sum() / 2 for name, each in spreads.items()]).sum()

    @torch.no_grad()
    def learn_spreads(self, information: float) -> None:
        """MacKay's (1992) update of each width, given the Fisher `information` on one port's phase or level."""
        own_tile = self.system.tx_ports / len(self.values["tile_phase"])
        for name in ("port_phase", "port_level", "tile_phase"):
            known = information * (own_tile if name == "tile_phase" else 1) * self.spreads[name] ** 2
            mean_square = float(self.values[name].square().mean()) * (1 + known) / known
            self.spreads[name] = min(max(math.sqrt(mean_square), LEAST_SPREAD), math.pi)

    @torch.no_grad()
    def drop(self, parts: Collection[str]) -> None:
        for name in (name for part in parts for name in PARTS[part]):
            self.values[name].zero_()

    def forget_ports(self) -> None:
        self.drop(["ports"])
        self.spreads = dict(FIRST_SPREADS)

    @torch.no_grad()
    def errors(self) -> ArrayErrors:
        """With the phase that all ports or all chains share, which nothing can tell, taken out."""
        port_gain, chain_gain = (gain * gain.sum().sgn().conj() for gain in (self.port_gain, self.chain_gain))
        yaw, pitch, roll = self.orientation.tolist()
        return ArrayErrors(port_gain, at_unit_power(chain_gain), (yaw, pitch, roll))
