"""The figures of an evaluation. Their trials are kept under a key of all that they depend on."""

import hashlib
import inspect
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from thzjrc.api.lineup import USUAL_METHODS
from thzjrc.api.methods import method_entry
from thzjrc.config.settings import Settings
from thzjrc.data_gen import Executor
from thzjrc.errors import require
from thzjrc.evaluation import Entry
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.figures import choose_figures, draw_figures, forget_trials
from thzjrc.evaluation.figures.spec import PAPER_TARGETS, Study
from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.report import write_page
from thzjrc.evaluation.study import Lineup
from thzjrc.files import write_json
from thzjrc.models import Network
from thzjrc.settings import differences, fingerprint, to_plain, to_stored


def write_figures(
    settings: Settings, cases: TrialSet, lineup: Lineup, networks: Networks, out: Path, facts: Sequence[str]
) -> list[Path]:
    """Draw those that `figures` names, and a page with them all. Returns the pictures."""
    wanted = settings.values["figures"]
    figures = choose_figures(wanted if isinstance(wanted, list) else [wanted], bool(networks.beamformers))
    study = _study(settings, cases, lineup)
    settings_key = _claim_folder(out, _record(settings, study), settings.values["overwrite"])
    labels = [entry.label for entry in lineup.networks] + [finder.label for finder in lineup.finders]
    networks_key = fingerprint({"networks": [_digest(network) for network in networks.all], "rows": labels})
    workers = Executor(settings.values["workers"]).processes
    sections = draw_figures(figures, study, cases.trials, out, workers, settings_key, networks_key)
    method = f"Means of {cases.trials} trials with 95% confidence bands. Each figure's numbers are in its CSV file."
    write_page(out / "report.html", "Figures", [*facts, method], sections)
    return [out / f"{figure.name}.png" for figure in figures]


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
        return method_entry(entry.name, settings) | {"source": _source_digest(entry.method)}

    return to_stored(study.scenario) | {
        "solver": to_plain(study.solver),
        "targets": json.dumps(study.targets),
        "methods": [entry.name for entry in study.extra],
        "method": {entry.name: definition(entry) for entry in study.extra},
        "min_gain_db": settings.values["min_gain_db"],
    }


def _claim_folder(out: Path, record: dict[str, Any], overwrite: bool) -> str:
    """Refuse a folder of other figures, or with `overwrite` start it afresh. Returns the key of the trials."""
    file = out / "figures.json"
    if overwrite and file.exists():
        forget_trials(out)
    elif file.exists():
        changed = differences(json.loads(file.read_bytes()), record)
        require(not changed, f"{out} holds other figures: {changed}. Choose another out=, or add overwrite=true.")
    write_json(file, record)
    return fingerprint(record)


def _digest(network: Network) -> str:
    """Of its weights, its options and the code of its layers."""
    digest = hashlib.sha256(repr((network.system, network.options)).encode())
    for weights in network.state_dict().values():
        digest.update(weights.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy().tobytes())
    for layer in {type(each): each for each in network.modules()}.values():
        digest.update(str(_source_digest(layer)).encode())
    return digest.hexdigest()


def _source_digest(value: Any) -> str | None:
    """Of the file that defines a user's function or class."""
    definition = value if inspect.isroutine(value) else type(value)
    if str(definition.__module__).startswith(("thzjrc.", "torch.")):
        return None
    try:
        return hashlib.sha256(Path(inspect.getfile(definition)).read_bytes()).hexdigest()[:16]
    except (TypeError, OSError):  # defined in a notebook
        return None
