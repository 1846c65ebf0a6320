"""The networks that thzjrc-evaluate was given: files, lists of them, or sweeps' folders."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from thzjrc.errors import require
from thzjrc.evaluation.link import Link
from thzjrc.models import Beamformer, DeepBFPilots, Network, SpectrumNetwork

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

    @property
    def from_pilots(self) -> dict[str, DeepBFPilots]:
        return {name: network for name, network in self.deepbf.items() if isinstance(network, DeepBFPilots)}


def load_networks(values: Mapping[str, Any], link: Link) -> Networks:
    """Each value is a file, a folder, a network, or a list of those."""
    networks, loaded = Networks(), dict[Path, Any]()
    for key in ("deepbf", "deepmusic", "checkpoints"):
        given = values[key] if isinstance(values[key], list | tuple) else [values[key]]
        for each in (each for each in given if each is not None):
            path = Path(f"network {len(loaded) + 1}" if isinstance(each, Network) else str(each))
            for file in _finished_runs(path, networks.notes) if path.is_dir() else [path]:
                loaded[file.absolute()] = network = each if isinstance(each, Network) else link.load(file)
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


def one_network(given: Any, link: Link) -> Any:
    """From a checkpoint, a run's folder, or the network itself."""
    if isinstance(given, Network):
        return given
    path = Path(str(given))
    files = _finished_runs(path, []) if path.is_dir() else [path]
    require(len(files) == 1, f"{path} holds {len(files)} checkpoints. Name one, such as {files[0]}.")
    return link.load(files[0])


def _finished_runs(folder: Path, notes: list[str]) -> list[Path]:
    for record in sorted(folder.rglob("run.json")):
        if (status := json.loads(record.read_bytes()).get("status")) != "finished":
            notes.append(f"Left out {record.parent}: its status is {status}.")
    files = sorted(file for file in folder.rglob("*.ckpt") if file.name not in ("best.ckpt", "last.ckpt"))
    require(files, f"{folder} holds no finished checkpoint. Train one with thzjrc-train.")
    return files
