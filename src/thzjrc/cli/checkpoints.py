"""The networks that thzjrc-evaluate was given: files, lists of them, or sweeps' folders."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from thzjrc.cli.methods import Link
from thzjrc.errors import require
from thzjrc.models import Beamformer, SpectrumNetwork

KINDS = {"deepbf": Beamformer, "deepmusic": SpectrumNetwork}


@dataclass(frozen=True)
class Networks:
    """By kind, then by name: the kind itself for a lone one, or else the part of its path that tells it apart."""

    deepbf: dict[str, Beamformer] = field(default_factory=dict)
    deepmusic: dict[str, SpectrumNetwork] = field(default_factory=dict)
    paths: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def all(self) -> list[Any]:
        return [*self.deepbf.values(), *self.deepmusic.values()]


def load_networks(values: Mapping[str, Any], link: Link) -> Networks:
    networks, loaded = Networks(), {}
    for key in ("deepbf", "deepmusic", "checkpoints"):
        given = values[key] if isinstance(values[key], list) else [values[key]]
        for path in (Path(str(each)) for each in given if each is not None):
            for file in _finished_runs(path, networks.notes) if path.is_dir() else [path]:
                loaded[file.absolute()] = network = link.load(file)
                require(
                    path.is_dir() or isinstance(network, KINDS.get(key, object)),
                    f"{key}={file} holds a {network.class_name()}. Name the right file, or use checkpoints=.",
                )
    for kind, base in KINDS.items():
        files = [file for file, network in loaded.items() if isinstance(network, base)]
        for file in files:
            name = kind if len(files) == 1 else str(file.relative_to(os.path.commonpath(files)))
            getattr(networks, kind)[name] = loaded[file]
    networks.paths.extend(loaded)
    return networks


def _finished_runs(folder: Path, notes: list[str]) -> list[Path]:
    for record in sorted(folder.rglob("run.json")):
        if (status := json.loads(record.read_bytes()).get("status")) != "finished":
            notes.append(f"Left out {record.parent}: its status is {status}.")
    files = sorted(file for file in folder.rglob("*.ckpt") if file.name not in ("best.ckpt", "last.ckpt"))
    require(files, f"{folder} holds no finished checkpoint. Train one with thzjrc-train.")
    return files
