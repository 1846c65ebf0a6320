"""The key `figures`."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from thzjrc.api.lineup import USUAL_METHODS
from thzjrc.api.methods import method_entry
from thzjrc.config.settings import Settings
from thzjrc.data_gen import Executor
from thzjrc.errors import require
from thzjrc.evaluation import Entry
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.figures import choose_figures, draw_figures
from thzjrc.evaluation.figures.kept_trials import network_digest, source_digest, trials_key
from thzjrc.evaluation.figures.spec import PAPER_TARGETS, Study
from thzjrc.evaluation.report import Report, write_page
from thzjrc.settings import fingerprint, to_plain, to_stored
from thzjrc.tasks.study import Lineup


def write_figures(settings: Settings, lineup: Lineup, out: Path, facts: Sequence[str]) -> Report:
    """Draw those that `figures` names, and a page with them all."""
    cases = lineup.evaluation.cases
    networks = lineup.evaluation.networks
    wanted = settings.values["figures"]
    figures = choose_figures(wanted if isinstance(wanted, list) else [wanted], bool(networks.beamformers))
    study = _study(settings, cases, lineup)
    settings_key = trials_key(out, _record(settings, study), settings.values["overwrite"])
    labels = [entry.label for entry in lineup.networks] + [finder.label for finder in lineup.finders]
    networks_key = fingerprint({"networks": [network_digest(network) for network in networks.all], "rows": labels})
    workers = Executor(settings.values["workers"]).processes
    sections = draw_figures(figures, study, cases.trials, out, workers, settings_key, networks_key)
    method = f"Means of {cases.trials} trials with 95% confidence bands. Each figure's numbers are in its CSV file."
    write_page(out / "report.html", "Figures", [*facts, method], sections)
    return Report({}, {}, networks.notes, out / "report.html", pictures=[out / f"{each.name}.png" for each in figures])


def _study(settings: Settings, cases: TrialSet, lineup: Lineup) -> Study:
    targets = PAPER_TARGETS if cases.targets is None else tuple(map(tuple, np.asarray(cases.targets).tolist()))
    require(
        targets and cases.scenario.scene.count,
        "Figures need targets. Leave targets= and scene.count at their defaults.",
    )
    by_default = () if "methods" in settings.typed else USUAL_METHODS
    extra = tuple(entry for entry in lineup.named if entry.name not in by_default)
    return Study(cases.scenario, lineup.solver, targets, extra, tuple(lineup.networks), tuple(lineup.finders))


def _record(settings: Settings, study: Study) -> dict[str, Any]:
    def definition(entry: Entry) -> dict[str, Any]:
        return method_entry(entry.name, settings) | {"source": source_digest(entry.method)}

    return to_stored(study.scenario) | {
        "solver": to_plain(study.solver),
        "targets": json.dumps(study.targets),
        "methods": [entry.name for entry in study.extra],
        "method": {entry.name: definition(entry) for entry in study.extra},
        "min_gain_db": settings.values["min_gain_db"],
    }
