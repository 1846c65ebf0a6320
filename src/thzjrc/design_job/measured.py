"""The keys that say how to read a user's pilots and echoes."""

from dataclasses import dataclass, replace
from typing import Literal

from thzjrc.errors import require
from thzjrc.io.measurements import Lengths, Measurements, open_measurements
from thzjrc.io.options import FileOptions
from thzjrc.io.stored import show

BLOCK_ENTRIES = 2**18


@dataclass(frozen=True)
class Search:
    azimuth: tuple[float, float] | None
    elevation: tuple[float, float] | None


@dataclass(frozen=True)
class MeasuredOptions:
    wave: Literal["conjugate", "physical"] | None
    finder: Literal["music", "ml"] | None
    echo_axes: tuple[Literal["sample", "rf", "tx", "snapshot"], ...] | None
    search: Search
    target_count: int | None
    constant_echo: Literal["offset", "target"] | None

    def __post_init__(self) -> None:
        if axes := self.echo_axes:
            require(
                len(set(axes)) == len(axes) and ("rf" in axes) != ("tx" in axes),
                f"echo_axes={show(axes)} must name rf or tx, and may name sample and snapshot, each once.",
            )


def open_measured(
    file: FileOptions, options: MeasuredOptions, kind: str, forms: list[Lengths], order: tuple[str, ...] | None = None
) -> Measurements:
    return replace(open_measurements(file, kind, forms, order), conjugated=options.wave == "physical")


def blocks_of(measurements: Measurements) -> list[range]:
    rows, columns = measurements.shape[-2:]
    size = max(1, min(256, BLOCK_ENTRIES // (rows * max(rows, columns))))
    return [range(first, min(first + size, len(measurements))) for first in range(0, len(measurements), size)]
