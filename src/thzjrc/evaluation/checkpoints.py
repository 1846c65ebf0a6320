"""The networks that thzjrc-evaluate was given: objects, files, lists of them, or sweeps' folders."""

import json
import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from thzjrc.errors import require
from thzjrc.evaluation.link import Link
from thzjrc.models import Network
from thzjrc.models.checkpoint import checkpoints_in
from thzjrc.settings import differences

KINDS = ("deepbf", "deepmusic")  # the keys for networks that design, and for those that find directions


@dataclass(frozen=True)
class Networks:
    """By kind, then by name.

    A name is the one given with the network. Without one, it is the part of its path that tells it from others of
    its kind. A lone plain module has its own name, and any other lone network that of its kind.
    """

    deepbf: dict[str, Any] = field(default_factory=dict)
    deepmusic: dict[str, Any] = field(default_factory=dict)
    paths: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    given_names: set[str] = field(default_factory=set)
    checkpoints: dict[str, Any] = field(default_factory=dict)  # those of any other task

    first_seeds: dict[str, str] = field(default_factory=dict)  # for each further run of a list, the name of its first

    @property
    def by_name(self) -> dict[str, Any]:
        return self.deepbf | self.deepmusic | self.checkpoints

    @property
    def all(self) -> list[Any]:
        return list(self.by_name.values())

    def on_task(self, task_name: str) -> dict[str, Any]:
        return {name: each for name, each in self.by_name.items() if each.task_name == task_name}

    def family(self, name: str) -> str:
        """What the network is, whichever run it came from."""
        network = self.by_name[name]
        return name if name in self.given_names or name.endswith("_network") else network.own_name or network.title

    def label(self, name: str) -> str:
        """Its family, or its name where that family has several runs."""
        families = [self.family(each) for each in self.by_name]
        return self.family(name) if name in KINDS or families.count(self.family(name)) == 1 else name


def load_networks(values: Mapping[str, Any], link: Link, taken: Collection[str] = ()) -> Networks:
    """Each value is a file, a folder, a network or a list of those; under `networks`, a dict of them by name.

    A network whose name is `taken` by a method is told from that method's row.
    """

    def free(name: str) -> str:
        if name in taken:
            networks.notes.append(f"{name} is a method's name, so your network's row is {name}_network.")
        return f"{name}_network" if name in taken else name

    networks, unnamed = Networks(), dict[Path, Any]()
    for name, given in (values.get("networks") or {}).items():
        runs = _runs_of(name, given, link)
        name = free(name)
        for number, network in enumerate(runs):
            own_name = f"{name} #{number + 1}" if number else name
            getattr(networks, network.checkpoint_key)[own_name] = network
            networks.given_names.add(own_name)
            if number:
                networks.first_seeds[own_name] = name
    for key in (*KINDS, "checkpoints"):
        unnamed |= _by_path(key, values[key], link, networks.notes, len(unnamed))
    for kind in (*KINDS, "checkpoints"):
        files = [file for file, network in unnamed.items() if network.checkpoint_key == kind]
        for file in files:
            lone_name = unnamed[file].row_name
            name = free(lone_name) if len(files) == 1 else str(file.relative_to(os.path.commonpath(files)))
            require(name not in networks.by_name, f"Two networks are named {name}. Rename one.")
            getattr(networks, kind)[name] = unnamed[file]
    networks.paths.extend(unnamed)
    return networks


def _runs_of(name: str, given: Any, link: Link) -> list[Any]:
    """One network, or those of a list or of a sweep's folder, which must be one model under several seeds."""
    if isinstance(given, str | os.PathLike) and Path(given).is_dir():
        given = checkpoints_in(Path(given))
    runs = [one_network(each, link) for each in (given if isinstance(given, list | tuple) else [given])]
    require(runs, f"{name} is an empty list. Give it one network for each seed.")
    for run in runs[1:]:
        changed = differences(but_for_the_seed(runs[0]), but_for_the_seed(run))
        require(not changed, f"The runs of {name} differ in more than their seed: {changed}. Give each its own name.")
    return runs


def but_for_the_seed(network: Network) -> dict[str, Any]:
    """All that says how a network was trained."""
    settings = {key: value for key, value in network.origin.get("settings", {}).items() if key != "seed"}
    return settings | {"class": network.class_name(), "weights": sum(each.numel() for each in network.parameters())}


def one_network(given: Any, link: Link) -> Any:
    """From a checkpoint, a run's folder, or the network itself."""
    return given if isinstance(given, Network) else link.load(Path(str(given)))


def _by_path(key: str, given: Any, link: Link, notes: list[str], count: int) -> Iterator[tuple[Path, Any]]:
    listed = given if isinstance(given, list | tuple) else [given]
    for number, each in enumerate((each for each in listed if each is not None), count + 1):
        path = Path(f"network {number}" if isinstance(each, Network) else str(each))
        if path.is_dir():
            notes.extend(_unfinished_runs(path))
            yield from ((file.absolute(), link.load(file)) for file in checkpoints_in(path))
            continue
        network = one_network(each, link)
        held = network.own_name or network.class_name()
        require(
            key in ("checkpoints", network.checkpoint_key),
            f"{key}={path} holds a {held}. Name the right file, or use checkpoints=.",
        )
        yield path.absolute(), network


def _unfinished_runs(folder: Path) -> Iterator[str]:
    for record in sorted(folder.rglob("run.json")):
        if (status := json.loads(record.read_bytes()).get("status")) != "finished":
            yield f"Left out {record.parent}: its status is {status}."
