"""The networks that a job is given: objects, bare modules, checkpoints, lists of them, or sweeps' folders."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import nn

from thzjrc.config.settings import Settings
from thzjrc.errors import UserError, require
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks, training_recipe
from thzjrc.models import Network
from thzjrc.models.checkpoint import checkpoints_in
from thzjrc.models.from_pilots import BAND_KEYS
from thzjrc.models.plain import network_around
from thzjrc.schema import differences
from thzjrc.training.record import read_run_record

if TYPE_CHECKING:
    from thzjrc.tasks.contract import Task

CHECKPOINT_KEYS = ("deepbf", "deepmusic", "checkpoints")


def load_networks(values: Mapping[str, Any], link: Link, taken: Collection[str] = ()) -> Networks:
    """Each value is a file, a folder, a network or a list of those; under `networks`, a dict of them by name.

    A network whose name is `taken` by a method is told from that method's row.
    """

    def free(name: str) -> str:
        if name in taken:
            networks.notes.append(f"{name} is a method's name, so your network's row is {name}_network.")
        return f"{name}_network" if name in taken else name

    networks = Networks()
    unnamed: dict[Path, Network] = {}
    for name, given in (values.get("networks") or {}).items():
        runs = _runs_of(name, given, link)
        name = free(name)
        for number, network in enumerate(runs):
            own_name = f"{name} #{number + 1}" if number else name
            networks.by_name[own_name] = network
            networks.given_names.add(own_name)
            if number:
                networks.first_seeds[own_name] = name
    for key in CHECKPOINT_KEYS:
        unnamed |= _by_path(key, values[key], link, networks.notes, len(unnamed))
    for key in CHECKPOINT_KEYS:
        files = [file for file, network in unnamed.items() if network.checkpoint_key == key]
        for file in files:
            lone_name = unnamed[file].row_name
            if lone_name in networks.by_name:  # one module may have learned two tasks
                lone_name += f"_{unnamed[file].task_name}"
            name = free(lone_name) if len(files) == 1 else str(file.relative_to(os.path.commonpath(files)))
            require(name not in networks.by_name, f"Two networks are named {name}. Rename one.")
            networks.by_name[name] = unnamed[file]
    return networks


def _runs_of(name: str, given: object, link: Link) -> list[Network]:
    """One network, or those of a list or of a sweep's folder, which must be one model under several seeds."""
    if isinstance(given, str | os.PathLike) and Path(given).is_dir():
        given = checkpoints_in(Path(given))
    runs = [one_network(each, link) for each in (given if isinstance(given, list | tuple) else [given])]
    require(runs, f"{name} is an empty list. Give it one network for each seed.")
    for run in runs[1:]:
        changed = differences(training_recipe(runs[0]), training_recipe(run))
        require(not changed, f"The runs of {name} differ in more than their seed: {changed}. Give each its own name.")
    return runs


def one_network(given: object, link: Link) -> Network:
    """From a checkpoint, a run's folder, or the network itself."""
    return given if isinstance(given, Network) else link.load(Path(str(given)))


def _by_path(key: str, given: object, link: Link, notes: list[str], count: int) -> Iterator[tuple[Path, Network]]:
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
    for run in sorted(file.parent for file in folder.rglob("run.json")):
        with suppress(UserError):  # the file is another program's
            if (status := read_run_record(run).get("status")) != "finished":
                yield f"Left out {folder.absolute().name / run.relative_to(folder)}: its status is {status}."


def on_given_hardware(network: Network, settings: Settings) -> Network:
    """The network as it runs on the `system.phase_bits`, and on the band, that the user gave."""
    band = {key: settings.values["system"][key] for key in BAND_KEYS if settings.is_given(f"system.{key}")}
    network = network.with_band(band) if band else network
    if not settings.is_pinned("system.phase_bits"):
        return network
    return network.with_phase_bits(settings.values["system"]["phase_bits"])


def as_network(given: Any, task: "Task | None" = None) -> Any:
    """A bare module inside the network that it was trained in, or else inside the task's. Anything else as it is."""
    if not isinstance(given, nn.Module) or isinstance(given, Network):
        return given
    if network := network_around(given):
        return network
    if task is None:
        raise UserError(
            f"This {type(given).__name__} does not know its task. Give task=, or pass task.network(module) instead."
        )
    return task.network(given)
