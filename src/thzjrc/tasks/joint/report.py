"""The report on networks of several tasks, in which a design can aim at the directions that a finder found."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from thzjrc.data_gen import Dataset
from thzjrc.evaluation.benchmark import Row
from thzjrc.evaluation.cases import TrialSet, seen_cases
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.ranking import over_seeds, with_leads
from thzjrc.evaluation.report import Report
from thzjrc.models.weights import parameter_count
from thzjrc.settings import to_plain
from thzjrc.solvers.checks import is_digital
from thzjrc.tasks.joint.comparison import compare
from thzjrc.tasks.joint.label_curve import label_curve
from thzjrc.tasks.joint.page import write_report
from thzjrc.tasks.joint.tables import ranking, tables
from thzjrc.tasks.study import Lineup
from thzjrc.training.metrics import Metric, beam_metric


def compared(
    lineup: Lineup,
    design_metrics: Sequence[Metric],
    direction_metrics: Sequence[Metric],
    seen: Dataset | None,
) -> dict[str, Any]:
    """Every row with its lead. With the dataset that was `seen` in training, also the rows on its channels."""
    evaluation = lineup.evaluation
    cases = evaluation.cases
    conditions = evaluation.conditions
    timed = cases.first_on_array()
    entries = lineup.entries(timed.believed)
    score = beam_metric(evaluation.link.min_gain_db)
    scoring = design_metrics, direction_metrics, score, evaluation.effort.timing_repeats
    results = compare(entries, lineup.all_finders, cases.on_array(), conditions, timed, *scoring)
    if seen:
        unchained = [each for each in entries if not (each.finder or each.needs_covariance)]
        results["seen"] = compare(unchained, [], seen_cases(seen, cases), conditions, design_score=score)["methods"]
    rivals = [each.name for each in lineup.from_pilots or lineup.named if _is_classical(each, cases)]
    networks = evaluation.networks
    results["methods"] = _with_leads(results["methods"], networks, rivals)
    results["directions"] = _with_leads(results["directions"], networks, [each.name for each in lineup.classical])
    results["ranking"] = _rankings(networks, results)
    return results | {"scenario": to_plain(cases.scenario), "conditions": to_plain(conditions)}


def comparison_report(
    lineup: Lineup, results: dict[str, Any], facts: Sequence[str], curve_trials: int, out: Path
) -> Report:
    """Write the `results` with each task's own sections, whose curves take `curve_trials` cases for a point."""
    evaluation = lineup.evaluation
    networks = evaluation.networks
    networks.notes.extend(note for study in lineup.studies for note in study.notes())
    source = "channels of the file" if evaluation.cases.source else "fresh channels"
    results["notes"] = [*facts, f"{results['trials']:,} {source}.", *networks.notes]
    rates = results.pop("rate_of_each_case")
    sections = label_curve(networks, results["methods"], out)
    if sections:
        results["label_curve"] = sections["labels"].text
    for study in lineup.studies:
        sections |= study.sections(lineup, rates, min(curve_trials, evaluation.cases.trials), out)
    main = "Direction finding" if networks.only_find_directions else None
    report = Report(tables(results), results, networks.notes, out / "report.html", main)
    report.write_tables()
    return replace(report, pictures=write_report(out, results, results["notes"], sections))


def _is_classical(entry: Entry, cases: TrialSet) -> bool:
    """Whether it is a rival with no weights, on the same hardware."""
    has_same_hardware = entry.structure in (None, cases.scenario.system.structure) and not is_digital(entry.method)
    return has_same_hardware and "weight_bytes" not in entry.facts and not entry.needs_covariance


def _with_leads(rows: Mapping[str, Row], networks: Networks, classical: Sequence[str]) -> dict[str, Row]:
    """With the runs of a list of seeds merged, and each row set against the best `classical` one."""
    first_seeds = {
        f"{name}{variant}": f"{first}{variant}"
        for name, first in networks.first_seeds.items()
        for variant in ("", "_untrained", "_int8")
    }
    runs: dict[str, list[Row]] = {}
    for name, row in rows.items():
        if name in networks.by_name:
            row = row | {"parameters": parameter_count(networks.by_name[name])}
        runs.setdefault(first_seeds.get(name, name), []).append(row)
    merged = {name: over_seeds(each) for name, each in runs.items()}
    return dict(zip(merged, with_leads(list(merged.values()), [merged[name] for name in classical]), strict=True))


def _rankings(networks: Networks, results: Mapping[str, Any]) -> dict[str, list[Row]]:
    """Of each group of several checkpoints, under the key that takes them."""

    def merit(name: str) -> tuple[float, float]:
        row = results["directions" if name in networks.finders else "methods"][name]
        return row["score"], -row.get("rmse_deg", 0)

    groups: dict[str, dict[str, Row]] = {}
    for name, network in networks.by_name.items():
        if name not in networks.first_seeds:
            groups.setdefault(network.checkpoint_key, {})[name] = network.origin.get("settings", {})
    return {key: ranking(settings, merit) for key, settings in groups.items() if len(settings) > 1}
