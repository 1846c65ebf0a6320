"""thzjrc-evaluate."""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from thzjrc.cli.cases import Cases, seen_cases
from thzjrc.cli.checkpoints import Networks, load_networks
from thzjrc.cli.lineup import Lineup, line_up
from thzjrc.cli.methods import Link
from thzjrc.cli.readers.channels import open_channels
from thzjrc.cli.readers.targets import read_targets
from thzjrc.cli.request import Request
from thzjrc.cli.tracking import Tracking
from thzjrc.data_gen import Executor, Scenario, open_dataset
from thzjrc.errors import require
from thzjrc.evaluation import Conditions, compare
from thzjrc.evaluation.figures import choose_figures, draw_figures
from thzjrc.evaluation.figures.spec import PAPER_TARGETS, Study
from thzjrc.evaluation.report import write_page, write_report
from thzjrc.evaluation.tables import Table, as_text, ranking, tables
from thzjrc.files import write_json
from thzjrc.settings import differences, fingerprint, to_plain
from thzjrc.solvers import MMOAltMin


@dataclass(frozen=True)
class Options:
    overwrite: bool
    trials: int
    methods: list[str]
    controls: bool
    weight_bits: Literal[8] | None
    seen: Path | None
    figures: list[str | int] | str | int
    workers: int | None

    def __post_init__(self) -> None:
        require(1 <= self.trials <= 10**6, f"trials={self.trials} must lie between 1 and 1,000,000.")


def run(request: Request) -> None:
    options, link, out = request.build(Options), request.build(Link), request.folder("outputs")
    conditions, tracking = request.build(Conditions), request.build(Tracking, "logger")
    require(out.is_dir() or not out.exists(), f"{out} is a file. Choose a folder with out=.")
    finished = ["metrics.json", *["report.html"] * (not (options.figures and (out / "figures.json").exists()))]
    require(
        options.overwrite or not any((out / name).exists() for name in finished),
        f"{out} already holds a report. Choose another out=, or add overwrite=true.",
    )
    networks = load_networks(request.values, link)
    cases, facts = _cases(request, options, link, networks, conditions)
    lineup = line_up(
        request, cases.scenario, networks, link, options.methods, options.controls, bool(options.weight_bits)
    )
    cases = replace(cases, with_covariance=any(getattr(e.method, "needs_covariance", False) for e in lineup.named))

    if options.figures:
        shown, pictures = {}, _figures(request, options, cases, lineup, networks, out, facts)
    else:
        results = _comparison(options, cases, lineup, networks, conditions)
        facts.append(f"{results['trials']:,} " + ("channels of the file." if cases.source else "fresh channels."))
        facts += networks.notes
        context = {"scenario": to_plain(cases.scenario), "conditions": to_plain(conditions), "notes": facts}
        shown, pictures = tables(results), write_report(out, results | context, facts)
    for title, table in shown.items():
        print(f"\n{title}\n{as_text(table)}")
    print("", *networks.notes, f"wrote {out / 'report.html'}", sep="\n")
    _track(tracking, out, request, shown, pictures)


def _cases(
    request: Request, options: Options, link: Link, networks: Networks, conditions: Conditions
) -> tuple[Cases, list[str]]:
    for network in networks.all[:1]:
        settings = network.origin.get("settings", {}) if networks.deepbf else {}
        trained = {key: settings[key] for key in ("eta", "propagation") if key in settings}
        request = request.inheriting({"system": to_plain(network.system)} | trained)
    targets = None if request.values["targets"] is None else read_targets(request.values["targets"])
    if targets is not None and not options.figures:
        azimuth, elevation = np.c_[targets.min(0), targets.max(0)].tolist() if len(targets) else [(0, 0)] * 2
        scene = {"count": len(targets), "azimuth": azimuth, "elevation": elevation, "resolution": 0, "separation": 0}
        request = replace(request, values=request.values | {"scene": scene})
    scenario = request.build(Scenario)
    scenario = replace(scenario, snr_db=link.received_snr_db(scenario.system, scenario.propagation))
    dense = any(each.needs_dense_channel for each in networks.deepbf.values())
    dense |= conditions.channel_error_db is not None
    cases, notes = Cases(scenario, options.trials, dense, targets), []

    if request.values["channel"] is not None:
        require(not options.figures, "Figures draw their own channels. Leave out channel= or figures=.")
        source = open_channels(request)
        first_row = max([0, *(each.origin.get("seen", {}).get(source.summary.fingerprint, 0) for each in networks.all)])
        require(
            source.valid[first_row:].any(), f"The networks have seen every channel of {source.path}. Give another file."
        )
        trials = options.trials if "trials" in request.typed else len(source)
        cases = Cases(replace(scenario, system=source.system), trials, True, targets, source, first_row)
        notes = [note[0].upper() + note[1:] for note in source.notes]
        if first_row:
            networks.notes.append(f"Scored from sample {first_row} on: training and validation saw the ones before.")
    scenario = cases.scenario
    facts = [
        f"{scenario.system}.",
        f"η = {scenario.eta:g}, {scenario.scene.count} targets, rates at {scenario.snr_db:.4g} dB SNR.",
        *notes,
    ]
    if conditions.channel_error_db is not None or conditions.direction_error_deg:
        facts.append(
            f"Designed with channel_error_db={conditions.channel_error_db} and "
            f"direction_error_deg={conditions.direction_error_deg:g}."
        )
    if networks.deepmusic and not options.figures:
        kind = "Coherent" if conditions.coherent else "Independent"
        facts.append(f"{kind} echoes at {conditions.echo_snr_db:g} dB, {conditions.snapshots} snapshots.")
    return cases, facts


def _comparison(
    options: Options, cases: Cases, lineup: Lineup, networks: Networks, conditions: Conditions
) -> dict[str, Any]:
    dataset = open_dataset(options.seen) if options.seen else None
    if dataset:
        changed = differences(to_plain(dataset.system), to_plain(cases.scenario.system), "system.")
        require(
            not changed, f"seen={options.seen} has another system: {changed}. Give the dataset that was trained on."
        )
    timed = cases.first()
    entries = lineup.entries(timed)
    results = compare(entries, lineup.all_finders, cases, conditions, timed)
    if dataset:
        unchained = [
            entry for entry in entries if not entry.finder and not getattr(entry.method, "needs_covariance", False)
        ]
        results["seen"] = compare(unchained, [], seen_cases(dataset, cases), conditions)["methods"]

    methods, directions = results["methods"], results["directions"]
    merits = {
        "deepbf": lambda name: methods[name]["score"],
        "deepmusic": lambda name: (directions[name]["within_1deg"], -directions[name]["rmse_deg"]),
    }
    results["ranking"] = {
        kind: ranking({name: each.origin.get("settings", {}) for name, each in getattr(networks, kind).items()}, merit)
        for kind, merit in merits.items()
        if len(getattr(networks, kind)) > 1
    }
    return results


def _figures(
    request: Request, options: Options, cases: Cases, lineup: Lineup, networks: Networks, out: Path, facts: list[str]
) -> list[Path]:
    wanted = options.figures if isinstance(options.figures, list) else [options.figures]
    figures, solver = choose_figures(wanted, bool(networks.deepbf)), request.build(MMOAltMin, "solver")
    targets = PAPER_TARGETS if cases.targets is None else tuple(map(tuple, np.asarray(cases.targets).tolist()))
    require(
        targets and cases.scenario.scene.count,
        "Figures need targets. Leave targets= and scene.count at their defaults.",
    )
    by_default = () if "methods" in request.typed else ("digital", "mmo", "comm_only", "random")
    extra = tuple(entry for entry in lineup.named if entry.name not in by_default)
    study = Study(cases.scenario, solver, targets, extra, tuple(lineup.networks), tuple(lineup.finders))

    settings = to_plain(cases.scenario) | {
        "solver": to_plain(solver),
        "targets": json.dumps(targets),
        "methods": [e.name for e in extra],
    }
    settings["min_gain_db"] = request.values["min_gain_db"]
    record = out / "figures.json"
    if record.exists() and not options.overwrite:
        changed = differences(json.loads(record.read_bytes()), settings)
        require(not changed, f"{out} holds other figures: {changed}. Choose another out=, or add overwrite=true.")
    write_json(record, settings)

    digests = [hashlib.file_digest(path.open("rb"), "sha256").hexdigest() for path in networks.paths]
    labels = [entry.label for entry in lineup.networks] + [finder.label for finder in lineup.finders]
    networks_key = fingerprint({"files": digests, "rows": labels})
    workers = Executor(options.workers).processes
    sections = draw_figures(figures, study, options.trials, out, workers, fingerprint(settings), networks_key)
    notes = [
        *facts,
        f"Means of {options.trials} trials with 95% confidence bands. Each figure's numbers are in its CSV file.",
    ]
    write_page(out / "report.html", "Figures", notes, sections)
    return [out / f"{figure.name}.png" for figure in figures]


def _track(tracking: Tracking, out: Path, request: Request, shown: dict[str, Table], pictures: list[Path]) -> None:
    with tracking.run("evaluate", out, request.values) as tracker:
        if tracker:
            import wandb

            logged: dict[str, Any] = {path.stem: wandb.Image(str(path)) for path in pictures}
            for title, table in shown.items():
                logged[title] = wandb.Table(list(table[0]), [list(row.values()) for row in table])
            tracker.log(logged)
