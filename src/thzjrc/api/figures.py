"""The key `figures`."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from thzjrc.api.entries import FINDERS, network_entries
from thzjrc.api.methods import named_method, yaml_entry
from thzjrc.api.request import Request
from thzjrc.config.settings import Settings
from thzjrc.data_gen import Executor
from thzjrc.errors import require
from thzjrc.evaluation import Entry
from thzjrc.evaluation.figures import choose_figures, draw_figures
from thzjrc.evaluation.figures.kept_trials import network_digest, source_digest, trials_key
from thzjrc.evaluation.figures.spec import PAPER_TARGETS, Study
from thzjrc.evaluation.report import Report, write_page
from thzjrc.evaluation.setup import Evaluation
from thzjrc.schema import fingerprint, to_plain, to_stored
from thzjrc.tasks.registry import report_on
from thzjrc.tasks.scenes import as_finder


def write_figures(request: Request) -> Report:
    """Draw those that `figures` names, and a page with them all."""
    settings, networks, out = request.settings, request.networks, request.out
    assert request.evaluation
    cases = request.evaluation.cases
    wanted = request.keys.figures
    figures = choose_figures(wanted if isinstance(wanted, list) else [wanted], bool(networks.beamformers))
    study = _study(request, request.evaluation)
    settings_key = trials_key(out, _record(settings, study), request.keys.overwrite)
    labels = [each.label for each in study.networks] + [each.label for each in study.finders]
    networks_key = fingerprint({"networks": [network_digest(network) for network in networks.all], "rows": labels})
    workers = Executor(request.keys.workers).processes
    sections = draw_figures(figures, study, cases.trials, out, workers, settings_key, networks_key)
    method = f"Means of {cases.trials} trials with 95% confidence bands. Each figure's numbers are in its CSV file."
    write_page(out / "report.html", "Figures", [*request.facts, method], sections)
    return Report({}, {}, networks.notes, out / "report.html", pictures=[out / f"{each.name}.png" for each in figures])


def _study(request: Request, evaluation: Evaluation) -> Study:
    settings, cases, scenario = request.settings, evaluation.cases, evaluation.cases.scenario
    targets = PAPER_TARGETS if cases.targets is None else tuple(map(tuple, np.asarray(cases.targets).tolist()))
    require(targets and scenario.scene.count, "Figures need targets. Leave targets= and scene.count at their defaults.")
    extra = tuple(
        Entry.of(name, named_method(name, settings)) for name in request.keys.methods or () if name not in FINDERS
    )
    # The figures with networks are narrowband, whatever the others are.
    narrowband = replace(scenario, system=replace(scenario.system, subcarriers=1))
    beams = report_on("channel", replace(evaluation, cases=replace(cases, scenario=narrowband)))
    directions = report_on("directions", evaluation)
    designs = network_entries(beams, request.networks, request.keys.controls, ("channel", "pilots"))
    finders = network_entries(directions, request.networks, request.keys.controls, ("directions",))
    return Study(
        scenario,
        evaluation.solver,
        targets,
        extra,
        tuple(replace(beams.on_its_wiring(each.method), name=each.name, label=each.label) for each in designs),
        tuple(as_finder(each.method, each.name, each.label) for each in finders),
    )


def _record(settings: Settings, study: Study) -> dict[str, Any]:
    def definition(entry: Entry) -> dict[str, Any]:
        return yaml_entry(entry.name, settings) | {"source": source_digest(entry.method)}

    return to_stored(study.scenario) | {
        "solver": to_plain(study.solver),
        "targets": json.dumps(study.targets),
        "methods": [entry.name for entry in study.extra],
        "method": {entry.name: definition(entry) for entry in study.extra},
        "min_gain_db": settings.values["min_gain_db"],
    }
