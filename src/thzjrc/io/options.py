"""How to read a file of channels."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from thzjrc.io.containers import arrays_of, list_arrays
from thzjrc.io.stored import Stored


@dataclass(frozen=True)
class FileOptions:
    """The keys of ``conf/channel_file.yaml``.

    Attributes:
        keep_path_loss: leave a file's own path loss in its channels, as a link budget needs.
        content: arrays in memory, which stand in for the file.
    """

    channel: Path
    variable: str | None = None
    axes: tuple[str, ...] | None = None
    layout: Literal["sionna", "sionna_rt", "deepmimo", "teramimo", "altmin"] | None = None
    normalize: bool | Literal["auto"] = "auto"
    conjugate: bool = False
    polarisation: Literal[0, 1] | None = None
    missing_chunks: Literal["refuse", "zeros"] = "refuse"
    keep_path_loss: bool = False
    content: Any = field(default=None, repr=False, compare=False)

    def arrays(self) -> dict[str, Stored]:
        return list_arrays(self.channel) if self.content is None else arrays_of(self.content)
