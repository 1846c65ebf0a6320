"""The networks of an evaluation, under the names of their rows."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from thzjrc.errors import UserError
from thzjrc.models import Network
from thzjrc.models.weights import parameter_count
from thzjrc.schema import flatten, shareable
from thzjrc.training.record import read_run_record

MOST_SETTINGS = 6  # columns of a table
UNSHOWN = ("seed", "dataset_hash", "model.parameters", "propagation.room", "propagation.sites", "sounding.", "_")


@dataclass(frozen=True)
class Networks:
    """Trained networks of any tasks.

    Attributes:
        by_name: a network's name is the one given with it, or else the part of its path that tells it from the others.
        given_names: the names that the user chose.
        first_seeds: for each further run of a list of seeds, the name of the list's first run.
        notes: what the report must say about them.
    """

    by_name: dict[str, Network] = field(default_factory=dict)
    given_names: set[str] = field(default_factory=set)
    first_seeds: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def all(self) -> list[Network]:
        return list(self.by_name.values())

    @property
    def beamformers(self) -> dict[str, Network]:
        return {name: each for name, each in self.by_name.items() if hasattr(each, "design")}

    @property
    def finders(self) -> dict[str, Network]:
        return {name: each for name, each in self.by_name.items() if hasattr(each, "find")}

    @property
    def only_find_directions(self) -> bool:
        return bool(self.finders and not self.beamformers)

    def on_task(self, task_name: str) -> dict[str, Network]:
        return {name: each for name, each in self.by_name.items() if each.task_name == task_name}

    def family(self, name: str) -> str:
        """What the network is, whichever run it came from."""
        network = self.by_name[name]
        return name if name in self.given_names or name.endswith("_network") else network.own_name or network.title

    def label(self, name: str) -> str:
        """Its family, or its name where that family has several runs."""
        families = [self.family(each) for each in self.by_name]
        is_alone = name == self.by_name[name].row_name or families.count(self.family(name)) == 1
        return self.family(name) if is_alone else name


def seed_groups(networks: Networks) -> dict[str, list[Network]]:
    """Each row's runs by its name, best first by validation. Unnamed runs share a row if only their seeds differ."""
    groups: dict[str, list[Network]] = {}
    paths: dict[str, list[str]] = {}
    for name, network in networks.by_name.items():
        is_named = name in networks.given_names
        other_seeds = (first for first in paths if not is_named and _is_another_seed(network, groups[first]))
        first = networks.first_seeds.get(name) or next(other_seeds, name)
        groups.setdefault(first, []).append(network)
        if not is_named:
            paths.setdefault(first, []).append(name)
    merged = {first: _shared_name(names, groups[first][0]) for first, names in paths.items() if len(names) > 1}
    names = [merged.get(first, first) for first in groups]
    groups = dict(zip(names, groups.values(), strict=True)) if len(set(names)) == len(names) else groups
    merit = {network: validation_score(network) or 0.0 for network in networks.all}
    ordered = sorted(groups.items(), key=lambda pair: -sum(merit[run] for run in pair[1]) / len(pair[1]))
    return {name: sorted(runs, key=lambda run: -merit[run]) for name, runs in ordered}


def validation_score(network: Network) -> float | None:
    """From the checkpoint, or else from the run's record beside it."""
    scores = network.origin.get("scores")
    with suppress(UserError):
        scores = scores or (network.file and read_run_record(network.file.parent).get("scores"))
    return (scores or {}).get("val/score")


def swept_settings(network: Network, others: Sequence[Network]) -> dict[str, Any]:
    """The values of the keys in which it differs from other runs of its model."""

    def model(each: Network) -> tuple[str, Any]:
        return each.class_name(), each.origin.get("settings", {}).get("model", {}).get("_target_")

    own, *rest = (
        flatten(shareable(each.origin.get("settings", {})))
        for each in (network, *others)
        if model(each) == model(network)
    )
    hidden = (*UNSHOWN, *(["model.layers"] if "model.parameters" in own else []))  # an instance's is a hash
    keys = [key for key in own if not key.startswith(hidden) and any(each.get(key) != own[key] for each in rest)]
    return {key: own[key] for key in keys[:MOST_SETTINGS]}


def _is_another_seed(network: Network, runs: Sequence[Network]) -> bool:
    seeds = [run.origin.get("seed") for run in runs]
    return network.origin.get("seed") not in (None, *seeds) and training_recipe(network) == training_recipe(runs[0])


def _shared_name(paths: Sequence[str], network: Network) -> str:
    """What the runs' folders have in common, such as ``model.width_8`` of ``model.width_8-seed_0``."""
    words = [os.path.dirname(path).replace(os.sep, "-").split("-") for path in paths]
    return "-".join(word for word in words[0] if word and all(word in each for each in words)) or network.row_name


def training_recipe(network: Network) -> dict[str, Any]:
    """All that says how a network was trained, but for its seed."""
    settings = {key: value for key, value in network.origin.get("settings", {}).items() if key != "seed"}
    settings = shareable(settings)
    return settings | {
        "inputs": network.origin.get("inputs"),
        "class": network.class_name(),
        "weights": parameter_count(network),
    }
