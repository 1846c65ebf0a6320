"""The hardware: arrays, RF chains, phase shifters and the band."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal

from pydantic import Field

from thzjrc.errors import require
from thzjrc.schema import Bounded, NonNegative, Positive, added

Structure = Literal["full", "partial", "pco"]
STRUCTURES: tuple[Structure, ...] = ("full", "pco", "partial")
Angles = tuple[float, float, float]
UNTURNED: Angles = (0.0, 0.0, 0.0)

MAX_PORTS = 65_536
MAX_RF_CHAINS = 256
MAX_SUBCARRIERS = 4_096
MAX_CHANNEL_ENTRIES = 2**27
MAX_TARGETS = 64


@dataclass(frozen=True)
class System(Bounded):
    """One transmitter and one receiver. The defaults are the paper's, with one subcarrier.

    A port is what one phase shifter can feed: a whole subarray (`gosa`) or one element (`aosa`).
    Spacings are in carrier wavelengths. `tx` counts subarrays along the two axes of `plane`, and
    `port_order` lists those axes from slowest to fastest, with a minus where ports count downwards.
    With `users`, that many single-antenna users replace the receiver, and stream u belongs to user u.
    `subcarriers` counts those in use; `null_subcarriers` are the places in the band that are left empty.
    `orientation` turns the transmit array out of `plane` by yaw, pitch and roll in degrees, and `rx_orientation` the
    receiver's. Directions stay in the site's frame.

    Examples:
        >>> System().tx_ports, System().phase_shifters
        (1024, 4096)
    """

    _group = "system"
    tx: tuple[int, int] = (32, 32)
    rx: tuple[int, int] = (9, 9)
    subarray: tuple[int, int] = (3, 3)
    rf_chains: int = 16
    streams: int = 4
    subcarriers: int = 1
    structure: Structure = "pco"
    span: int | None = None
    array: Literal["gosa", "aosa"] = "gosa"
    coupling: Literal["paper", "physical"] = "paper"
    radar: Literal["split", "overlapped"] = "split"
    phase_bits: Annotated[int, Field(ge=1, le=8)] | None = None
    carrier_ghz: Positive = 300.0
    bandwidth_ghz: float = 15.0
    spacing: Positive = 0.5
    element_spacing: NonNegative = 0.25
    plane: Literal["xy", "yz", "xz"] = "xy"
    port_order: tuple[str, str] | None = None
    users: int | None = added(None)
    null_subcarriers: tuple[int, ...] = added(())
    orientation: Angles = added(UNTURNED)
    rx_orientation: Angles = added(UNTURNED)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.users is not None:
            require(
                1 <= self.users <= self.rf_chains,
                f"There are {self.users} users, but each needs an RF chain and system.rf_chains={self.rf_chains}. "
                "Raise that, or serve fewer users at once.",
            )
            object.__setattr__(self, "streams", self.users)
            object.__setattr__(self, "rx", (1, 1))
        for name in ("tx", "rx", "subarray"):
            grid = tuple(getattr(self, name))
            object.__setattr__(self, name, grid)  # a list would not hash
            require(len(grid) == 2 and min(grid) >= 1, f"system.{name}={list(grid)} needs two positive counts.")
        for name in ("orientation", "rx_orientation"):
            angles = tuple(map(float, getattr(self, name)))
            object.__setattr__(self, name, angles)
            require(
                len(angles) == 3 and all(abs(angle) <= 360 for angle in angles),
                f"system.{name}={list(angles)} must be a yaw, a pitch and a roll, in degrees.",
            )
        self._check_sizes()
        self._check_span()
        nulls = tuple(sorted(set(self.null_subcarriers)))
        object.__setattr__(self, "null_subcarriers", nulls)
        require(
            all(0 <= place < self.subcarriers + len(nulls) for place in nulls),
            f"system.null_subcarriers={list(nulls)} must lie in a band of {self.subcarriers + len(nulls)} places.",
        )
        require(
            0 <= self.bandwidth_ghz < (2 * self.carrier_ghz if self.subcarriers > 1 else math.inf),
            f"system.bandwidth_ghz={self.bandwidth_ghz} must lie between 0 and twice system.carrier_ghz.",
        )
        if self.port_order is not None:
            object.__setattr__(self, "port_order", tuple(self.port_order))
            require(
                sorted(axis.removeprefix("-") for axis in self.port_order) == list(self.plane),
                f"system.port_order={list(self.port_order)} must list the axes of system.plane={self.plane}, "
                f"such as [{self.plane[0]},-{self.plane[1]}].",
            )

    def _check_sizes(self) -> None:
        ports = max(self.tx_ports, self.rx_ports, math.prod(self.subarray))
        require(
            ports <= MAX_PORTS,
            f"system.tx, rx and subarray give {ports:,} ports; the limit is {MAX_PORTS:,}. Lower them.",
        )
        most = min(self.tx_ports, MAX_RF_CHAINS)
        require(
            1 <= self.rf_chains <= most,
            f"system.rf_chains={self.rf_chains} must lie between 1 and {most} with {self.tx_ports} transmit ports.",
        )
        require(
            1 <= self.streams <= self.rf_chains,
            f"system.streams={self.streams} must lie between 1 and system.rf_chains={self.rf_chains}: "
            "each stream needs an RF chain.",
        )
        most = min(MAX_SUBCARRIERS, MAX_CHANNEL_ENTRIES // (self.tx_ports * self.streams))
        require(
            1 <= self.subcarriers <= most,
            f"system.subcarriers={self.subcarriers} must lie between 1 and {most:,} for this array.",
        )

    def _check_span(self) -> None:
        narrowest, widest = math.ceil(self.tx_ports / self.rf_chains), self.tx_ports - self.rf_chains + 1
        if self.structure == "pco":
            require(
                narrowest <= self.chain_span <= widest,
                f"system.span={self.span} is out of range: with {self.tx_ports} ports and {self.rf_chains} RF chains "
                f"choose {narrowest} to {widest}.",
            )
            return
        require(
            self.structure in STRUCTURES, f"system.structure={self.structure} must be one of {', '.join(STRUCTURES)}."
        )
        require(
            self.structure == "full" or self.tx_ports % self.rf_chains == 0,
            f"system.structure=partial needs system.rf_chains={self.rf_chains} to divide the {self.tx_ports} ports. "
            f"Use system.structure=pco system.span={narrowest} instead.",
        )
        require(
            self.span in (None, self.chain_span),
            f"system.span={self.span} needs system.structure=pco; {self.structure} always spans {self.chain_span}.",
        )

    @property
    def ports_per_subarray(self) -> int:
        return math.prod(self.subarray) if self.array == "aosa" else 1

    @property
    def tx_ports(self) -> int:
        return math.prod(self.tx) * self.ports_per_subarray

    @property
    def rx_ports(self) -> int:
        return self.users or math.prod(self.rx) * self.ports_per_subarray

    @property
    def one_link(self) -> "System":
        """The transmitter and one receiver: itself, or one of its users."""
        return replace(self, users=None) if self.users else self

    @property
    def chain_span(self) -> int:
        """How many consecutive ports one RF chain feeds."""
        if self.structure == "full":
            return self.tx_ports
        if self.structure == "partial":
            return self.tx_ports // self.rf_chains
        default = min(4 * self.tx_ports // self.rf_chains, self.tx_ports - self.rf_chains + 1)
        return default if self.span is None else self.span

    @property
    def chain_starts(self) -> list[int]:
        """The first port of each RF chain."""
        slack = self.tx_ports - self.chain_span
        return [round(chain * slack / max(self.rf_chains - 1, 1)) for chain in range(self.rf_chains)]

    @property
    def phase_shifters(self) -> int:
        return self.rf_chains * self.chain_span

    @property
    def frequencies_ghz(self) -> list[float]:
        places = self.subcarriers + len(self.null_subcarriers)
        step, middle = self.bandwidth_ghz / places, (places - 1) / 2
        return [self.carrier_ghz + step * (m - middle) for m in self.live_subcarriers]

    @property
    def live_subcarriers(self) -> list[int]:
        """The place in the band of each subcarrier in use."""
        return sorted(set(range(self.subcarriers + len(self.null_subcarriers))) - set(self.null_subcarriers))

    @property
    def middle_subcarrier(self) -> int:
        """The one nearest the carrier; of two, the higher."""
        live, middle = self.live_subcarriers, (self.subcarriers + len(self.null_subcarriers)) / 2 - 0.25
        return min(range(len(live)), key=lambda m: abs(live[m] - middle))

    @property
    def narrowband(self) -> "System":
        return replace(self, subcarriers=1, null_subcarriers=())

    @property
    def unturned(self) -> "System":
        """The same hardware in its own frame."""
        return replace(self, orientation=UNTURNED, rx_orientation=UNTURNED)

    def wired(self, structure: Structure) -> "System":
        """The same arrays behind another network of phase shifters."""
        return self if structure == self.structure else replace(self, structure=structure, span=None)

    def __str__(self) -> str:
        receive = "" if self.users else f" and {self.rx[0]}×{self.rx[1]} receive"
        return (
            f"{self.tx[0]}×{self.tx[1]} transmit{receive} subarrays of "
            f"{self.subarray[0]}×{self.subarray[1]} ({self.array}), {self.rf_chains} RF chains, {self.structure} with "
            f"span {self.chain_span}, {'users' if self.users else 'streams'}: {self.streams}, "
            f"subcarriers: {self.subcarriers}"
        )


def check_eta(eta: float) -> None:
    require(0 <= eta <= 1, f"eta={eta} is outside [0, 1]: 0 serves the radar alone, 1 the receiver alone.")


def check_snr(snr_db: float) -> None:
    require(-300 <= snr_db <= 300, f"snr_db={snr_db} must lie between -300 and 300.")
