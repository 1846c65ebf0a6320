"""Who is scored on a task's board."""

import os
import time
from collections.abc import Iterator, Sequence
from typing import Any

from thzjrc.api.methods import named_method
from thzjrc.config.settings import Settings
from thzjrc.errors import first_line, require
from thzjrc.evaluation.checkpoints import Networks, but_for_the_seed
from thzjrc.evaluation.entries import Entry
from thzjrc.solvers.checks import is_digital
from thzjrc.tasks.contract import Task


def seed_groups(networks: Networks) -> dict[str, list[Any]]:
    """Each row's runs by its name. Those given without a name share a row if they differ only in their seed."""
    groups: dict[str, list[Any]] = {}
    paths: dict[str, list[str]] = {}
    for name, network in networks.by_name.items():
        is_named = name in networks.given_names
        twins = (first for first in paths if not is_named and _is_another_seed(network, groups[first]))
        first = networks.first_seeds.get(name) or next(twins, name)
        groups.setdefault(first, []).append(network)
        if not is_named:
            paths.setdefault(first, []).append(name)
    merged = {first: _shared_name(names, groups[first][0]) for first, names in paths.items() if len(names) > 1}
    names = [merged.get(first, first) for first in groups]
    return dict(zip(names, groups.values(), strict=True)) if len(set(names)) == len(names) else groups


def _is_another_seed(network: Any, runs: Sequence[Any]) -> bool:
    seeds = [run.origin.get("seed") for run in runs]
    return network.origin.get("seed") not in (None, *seeds) and but_for_the_seed(network) == but_for_the_seed(runs[0])


def _shared_name(paths: Sequence[str], network: Any) -> str:
    """What the runs' folders have in common, such as ``model.width_8`` of ``model.width_8-seed_0``."""
    words = [os.path.dirname(path).replace(os.sep, "-").split("-") for path in paths]
    return "-".join(word for word in words[0] if word and all(word in each for each in words)) or network.row_name


def network_entries(networks: Networks, task: Task, untrained: bool, notes: list[str]) -> Iterator[Entry]:
    """An entry for each run. The runs of one row share its name."""
    for name, runs in seed_groups(networks).items():
        label = networks.label(name) if name in networks.by_name and len(runs) == 1 else name
        for network in runs:
            task.check_entry(label, network)
            facts = {"kind": "network", "parameters": sum(each.numel() for each in network.parameters())}
            facts |= task.entry_facts(network)
            yield Entry(name, label, network, facts=facts | {"training_s": network.origin.get("training_s")})
            if not untrained:
                continue
            try:
                twin = network.untrained()
            except Exception as error:  # a user's module can fail in any way
                notes.append(f"{label} cannot be put back as it was before training: {first_line(error)}")
            else:
                yield Entry(
                    f"{name}_untrained", f"{label}, {network.twin_label}", twin, facts=facts | {"kind": "untrained"}
                )


def method_entry(name: str, task: Task, settings: Settings) -> Entry:
    """A ceiling, one of the task's baselines, or a method's YAML entry. An entry of the user's own comes first."""
    if name in (ceilings := task.ceilings()):
        return Entry(name, ceilings[name].label, ceilings[name], facts={"kind": "bound"})
    start = time.perf_counter()
    is_users = any((folder / f"method/{name}.yaml").is_file() for folder in settings.folders)
    if not is_users and name in (baselines := task.baselines()):
        method = baselines[name]
    else:
        method = named_method(name, settings.changed({"min_gain_db": getattr(task, "min_gain_db", None)}))
    facts = {"kind": "method" if is_users else "classical", "setup_s": time.perf_counter() - start}
    entry = Entry.of(name, method)
    require(
        entry.structure in (None, task.system.structure) and not is_digital(method),
        f"{entry.label} needs other hardware than this task has. Compare it without task=.",
    )
    return Entry(name, entry.label, method, facts=facts | task.entry_facts(method))
