"""A report on designs from the channel."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice

import torch

from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Result
from thzjrc.models.batches import BeamBatch
from thzjrc.models.plain_channel import by_port, design_of
from thzjrc.solvers import Design, Direct, Problem
from thzjrc.tasks.reports.beams import BeamReport, BeamScorer
from thzjrc.tasks.reports.speed import solver_in_the_time_of, speed_section
from thzjrc.tasks.reports.users import user_sections

MOST_TIMED = 4  # networks in the picture of quality against time
LEAST_TIMED_CASES = 8  # in that picture, if `curve_trials` allows


class ChannelScorer(BeamScorer):
    def ideal_design(self, cases: BeamBatch) -> Design:
        return design_of(by_port(Direct(self.task.min_gain_db).search(cases.truth).precoder), cases.known)


class ChannelReport(BeamReport):
    def rivals(self, entries: Sequence[Entry]) -> list[Entry]:
        """The solver, given as much time as the best network takes."""
        best = next((each for each in entries if each.details["kind"] == "network"), None)
        if not (best and self.evaluation.controls):
            return []
        hurried = solver_in_the_time_of(
            self.on_its_wiring(best.method), self.evaluation.solver, self.first_trial.believed
        )
        details = {"kind": "control", "outer": hurried.outer}
        return [Entry("mmo_same_time", "MMO-AltMin, same time", hurried, details=details)]

    def sections(self, results: Mapping[str, Result]) -> list[Section]:
        evaluation, sections = self.evaluation, super().sections(results)
        if not evaluation.curve_trials:
            return sections
        cases = replace(evaluation.cases, trials=evaluation.curve_trials)
        rows = [each.entry for each in results.values() if each.entry.details["kind"] != "control"]
        entries = [replace(self.on_its_wiring(x.method), name=x.name, label=x.label, details=x.details) for x in rows]
        if self.task.system.users:
            return [*user_sections(entries, cases), *sections]
        networks = [
            x for x in entries if x.details["kind"] in ("network", "untrained") and not self.has_other_hardware(x)
        ]
        # The solvers would be handed the truth, which is not what a network with errors or estimates works from.
        has_errors = evaluation.conditions.has_errors or self.first_trial.array.errors
        if has_errors or not (networks and evaluation.controls):
            return sections
        return [
            speed_section(networks[:MOST_TIMED], evaluation.solver, _first_cases(cases), self.task.effort),
            *sections,
        ]


def _first_cases(cases: TrialSet) -> Problem:
    """The first batch, or where that holds few, as on a wide band, as many of them as make enough."""
    batches = iter(cases)
    first = next(batches)
    parts = [first, *islice(batches, (LEAST_TIMED_CASES - 1) // len(first))]
    channel, targets = (torch.cat([getattr(each, name) for each in parts]) for name in ("channel", "targets"))
    return Problem(first.system, channel, targets, first.eta, first.snr_db)
