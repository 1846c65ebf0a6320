"""The first release's `Networks`, which held them under the keys `deepbf` and `deepmusic`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from thzjrc.api import networks as loading
from thzjrc.evaluation import networks
from thzjrc.evaluation.link import Link
from thzjrc.models import Network

KINDS = ("deepbf", "deepmusic")


class Networks(networks.Networks):
    deepbf = networks.Networks.beamformers
    deepmusic = networks.Networks.finders

    def __init__(
        self,
        deepbf: Mapping[str, Network] = {},
        deepmusic: Mapping[str, Network] = {},
        paths: Sequence[Path] = (),
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__({**deepbf, **deepmusic}, notes=list(notes))
        self.paths = list(paths)


def load_networks(values: Mapping[str, Any], link: Link) -> Networks:
    found = loading.load_networks(values, link)
    return Networks(found.beamformers, found.finders, [each.file for each in found.all if each.file], found.notes)
