"""Who is scored on a task's board."""

import time
from collections.abc import Iterator

from thzjrc.api.methods import named_method
from thzjrc.config.settings import Settings
from thzjrc.errors import first_line, require
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.networks import Networks, seed_groups
from thzjrc.solvers.checks import is_digital
from thzjrc.tasks.contract import Task


def network_entries(networks: Networks, task: Task, untrained: bool, notes: list[str]) -> Iterator[Entry]:
    """An entry for each run. The runs of one row share its name."""
    for name, runs in seed_groups(networks).items():
        label = networks.label(name) if name in networks.by_name and len(runs) == 1 else name
        for network in runs:
            task.check_entry(label, network)
            facts = {"kind": "network", "parameters": network.parameter_count}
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
