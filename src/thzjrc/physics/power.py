"""What the transmitter draws."""

from dataclasses import dataclass

from jaxtyping import Float
from torch import Tensor

from thzjrc.physics.system import System
from thzjrc.schema import Bounded, NonNegative, Positive


@dataclass(frozen=True)
class PowerModel(Bounded):
    """P = common + N_RF·chain + N_T·amplifier + shifters·shifter, with one amplifier behind each port.

    The defaults are for millimetre waves, recalled from Yu, Shen, Zhang and Letaief (2016) and not checked against it.
    """

    _group = "power"
    shifter_mw: NonNegative = 10.0
    chain_mw: Positive = 100.0
    amplifier_mw: NonNegative = 100.0
    common_mw: NonNegative = 10_000.0

    def watts(self, system: System, digital: bool = False) -> float:
        """A `digital` array has an RF chain behind each port, and no shifters.

        Examples:
            >>> round(PowerModel().watts(System()), 2)
            154.96
        """
        chains, shifters = (system.tx_ports, 0) if digital else (system.rf_chains, system.phase_shifters)
        parts = chains * self.chain_mw + system.tx_ports * self.amplifier_mw + shifters * self.shifter_mw
        return (self.common_mw + parts) / 1000

    def bits_per_joule(
        self, system: System, rate: Float[Tensor, "*batch"], digital: bool = False
    ) -> Float[Tensor, "*batch"]:
        """For a `rate` in bit/s/Hz, over the system's whole bandwidth."""
        return rate * system.bandwidth_ghz * 1e9 / self.watts(system, digital)
