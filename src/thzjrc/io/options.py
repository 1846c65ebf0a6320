"""How to read a file of channels."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from thzjrc.errors import require
from thzjrc.io.containers import arrays_of, list_arrays
from thzjrc.io.stored import Stored
from thzjrc.missing import MissingKeys


@dataclass(frozen=True)
class FileOptions:
    """The keys of ``conf/channel_file.yaml``.

    Attributes:
        keep_path_loss: leave a file's own path loss in its channels, as a link budget needs.
        content: arrays in memory, which stand in for the file.
        unstated: the fields of the system that are only defaults. A reader asks for those that it depends on.
        fixed: the fields of the system that no file may overrule.
    """

    channel: Path
    variable: str | None = None
    axes: tuple[str, ...] | None = None
    layout: Literal["sionna", "sionna_rt", "deepmimo", "teramimo", "altmin"] | None = None
    normalize: bool | Literal["auto"] = "auto"
    conjugate: bool | None = None
    polarisation: Literal[0, 1] | None = None
    missing_chunks: Literal["refuse", "zeros"] = "refuse"
    keep_path_loss: bool = False
    content: Any = field(default=None, repr=False, compare=False)
    transmitter: int | str | None = None
    subcarrier_order: Literal["rising", "fft"] | None = None
    tones: tuple[int | None, ...] | None = None
    carrier_phase: Literal["add", "keep"] | None = None
    phase_unit: Literal["deg", "rad"] | None = None
    path_power: Literal["db", "loss", "linear"] | None = None
    traced_power_dbm: float | None = None
    user_power: Literal["relative", "equal"] = "relative"
    unstated: frozenset[str] = frozenset()
    fixed: frozenset[str] = frozenset()
    missing: MissingKeys = field(default_factory=MissingKeys, repr=False, compare=False)

    def need(self, name: str, example: object, choices: str) -> None:
        """Ask for a field of the system, unless it was stated."""
        if name in self.unstated:
            self.missing.add(f"system.{name}={example}", choices)

    def arrays(self) -> dict[str, Stored]:
        return list_arrays(self.channel) if self.content is None else arrays_of(self.content)

    def chosen_transmitter(self, labels: Sequence[str]) -> int:
        """The place among the file's transmitters of the one to read, which is named by its label."""
        shown = ", ".join(labels[:12]) + (", …" if len(labels) > 12 else "")
        if self.transmitter is None:
            require(
                len(labels) == 1,
                f"{self.channel} holds {len(labels)} transmitters ({shown}). Pick one, as in transmitter={labels[0]}.",
            )
            return 0
        wanted = str(self.transmitter)
        if wanted not in labels and not any(label.isdigit() for label in labels):
            wanted = dict(zip(map(str, range(len(labels))), labels, strict=True)).get(wanted, wanted)
        require(wanted in labels, f"{self.channel} has no transmitter {self.transmitter}. It holds {shown}.")
        return labels.index(wanted)
