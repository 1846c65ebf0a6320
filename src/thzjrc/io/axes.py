"""Which axis of an array is which."""

from dataclasses import dataclass, replace
from itertools import permutations

from thzjrc.errors import require
from thzjrc.io.band import FROM_TAPS
from thzjrc.io.stored import show

ROLES = ("sample", "subcarrier", "rx", "tx")
MORE_ROLES = ("user", "subband", "part", "polarisation")  # never guessed: only axes= or a layout names them
DEFAULT_ORDERS = {1: ("tx",), 2: ("rx", "tx"), 3: ("sample", "rx", "tx"), 4: ROLES}
Axes = tuple[str, ...]


@dataclass(frozen=True)
class Layout:
    """Another tool's conventions. Several axes may count samples; they are flattened, slowest first."""

    axes: Axes
    variable: str | None = None
    plane: str | None = None
    port_order: tuple[str, str] | None = None
    receiver_axis: int | None = None  # counted from the end
    transmitter_axis: int | None = None

    def port_order_in(self, plane: str) -> list[str] | None:
        """The same order of ports, for an array that was turned into another plane."""
        if not (self.plane and self.port_order) or len(plane) != 2:
            return None
        return [axis.translate(str.maketrans(self.plane, plane)) for axis in self.port_order]


LAYOUTS = {
    "sionna": Layout(
        ("sample", "sample", "rx", "sample", "tx", "sample", "subcarrier"), None, "yz", ("y", "-z"), -6, -4
    ),
    "sionna_rt": Layout(("sample", "rx", "sample", "tx", "sample", "subcarrier"), None, "yz", ("y", "-z"), -6, -4),
    "deepmimo": Layout(("sample", "rx", "tx", "subcarrier"), None, "yz", ("z", "y"), -4),
    "teramimo": Layout(("rx", "tx", "subcarrier", "subband"), "CH_Response.H", "yz", ("z", "y")),
    "altmin": Layout(("rx", "tx", "sample"), "H", "yz", ("-y", "-z")),
}


@dataclass(frozen=True)
class Sizes:
    """What the system expects. The file may overrule `rx` and `subcarriers` unless the user set them."""

    tx: int
    rx: int
    subcarriers: int
    rx_is_set: bool
    subcarriers_are_set: bool
    polarised: bool = False  # the file holds each transmit port twice
    has_users: bool = False

    def fit(self, shape: tuple[int, ...], axes: Axes, exactly: bool = False) -> bool:
        lengths = dict(zip(axes, shape, strict=True))
        twice = 1 + (self.polarised and "polarisation" not in axes)
        subcarriers = lengths.get("subcarrier", 1) * lengths.get("subband", 1)
        return (
            lengths.get("tx", 1) == twice * self.tx
            and (lengths.get("rx", 1) in (self.rx, twice * self.rx) or not (exactly or self.rx_is_set))
            and (subcarriers == self.subcarriers or not (exactly or self.subcarriers_are_set))
            and lengths.get("part", 2) == lengths.get("polarisation", 2) == 2
        )


def check_axes(axes: Axes) -> None:
    require(not {"tap", "taps", "delay"} & set(axes), f"axes={show(axes)} names no subcarriers. {FROM_TAPS}")
    require(
        set(axes) <= {*ROLES, *MORE_ROLES} and "tx" in axes and all(axes.count(r) == 1 for r in set(axes) - {"sample"}),
        f"axes={show(axes)} must name tx. It may name sample, and once each rx, subcarrier, {', '.join(MORE_ROLES)}.",
    )


def padded(shape: tuple[int, ...], axes: Axes) -> tuple[int, ...]:
    """The shape with the trailing ones that MATLAB drops."""
    return shape + (1,) * (len(axes) - len(shape))


def readings(shape: tuple[int, ...], sizes: Sizes) -> list[Axes]:
    """Every way to read `shape` as channels of this system. One axis left over counts the samples."""
    long = [axis for axis, length in enumerate(shape) if length != 1]
    if 0 in shape or not 1 <= len(long) <= len(ROLES):
        return []
    options = [
        tuple(dict(zip(long, roles, strict=True)).get(axis, "sample") for axis in range(len(shape)))
        for roles in permutations(ROLES, len(long))
    ]
    if exact := [axes for axes in options if sizes.fit(shape, axes, exactly=True)]:
        return exact
    fitting = [axes for axes in options if sizes.fit(shape, axes)]
    if sizes.rx_is_set:
        return fitting
    if len(shape) > 1 and shape[-1] == sizes.tx * (1 + sizes.polarised) and shape[-2] in (1, sizes.rx):
        return readings(shape, replace(sizes, rx=shape[-2], rx_is_set=True))
    if shape[-2:] == (sizes.tx, 1) and (columns := readings(shape, replace(sizes, rx=1, rx_is_set=True))):
        return columns
    return fitting if len(shape) > 1 else []


def has_known_receiver(shape: tuple[int, ...], axes: Axes, sizes: Sizes) -> bool:
    """Whether the sizes tell its ports from samples, users and subcarriers: they are as stated, the paper's, or one."""
    return sizes.rx_is_set or (shape[axes.index("rx")] == sizes.rx if "rx" in axes else 1 in shape)


def has_columns(shape: tuple[int, ...], axes: Axes) -> bool:
    """Whether a receiver's channel is a column, as it is for those who write y = hᴴx."""
    tx = axes.index("tx")
    if receivers := [place for place, role in enumerate(axes) if role in ("rx", "user")]:
        return tx < max(receivers)
    return len(shape) > 1 and (tx == 0 or shape[tx + 1 :] == (1,))


def is_default_order(shape: tuple[int, ...], axes: Axes) -> bool:
    order = DEFAULT_ORDERS.get(len(shape), ())
    return len(order) == len(axes) and all(a == b or n == 1 for a, b, n in zip(axes, order, shape, strict=True))
