"""The task behind a report on the built-in tasks: find the targets, then design for them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from thzjrc.data_gen.dataset import Split
from thzjrc.estimation import cramer_rao_bound, direction_errors
from thzjrc.evaluation.cases import Trial
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import Entry, Finder
from thzjrc.physics import rate_after_combining
from thzjrc.physics.metrics import link_rate
from thzjrc.solvers import Design, Direct, Problem
from thzjrc.solvers.checks import is_digital
from thzjrc.tasks.contract import Task
from thzjrc.training.metrics import DIRECTION_SCORE, Metric

SNR_AXIS_DB = tuple(range(-20, 31, 5))


@dataclass(frozen=True)
class JointCases:
    """A trial, what the methods are told of it, and by name the finders on its array and what each one found."""

    trial: Trial
    known: Problem
    finders: dict[str, Finder]
    found: dict[str, Tensor]


@dataclass(eq=False, repr=False)
class JointTask(Task):
    """A method is a `Finder`, or an `Entry` that may aim at a finder's directions. Nothing is trained on it.

    Attributes:
        metrics: of a design; the first is its score.
        direction_metrics: of a finder, beside the score of the task `directions`.
    """

    name = "joint"

    trials: Iterable[Problem | Trial]
    conditions: Conditions
    finders: Sequence[Finder]
    metrics: Sequence[Metric]
    direction_metrics: Sequence[Metric]

    def batches(self, split: Split) -> Iterator[JointCases]:  # type: ignore[override]
        finders: dict[str, Finder] = {}
        for number, trial in enumerate(map(Trial.of, self.trials)):
            finders = finders or {each.name: each.on(trial.array) for each in self.finders}
            found = {name: self.conditions.find(each, trial.truth.targets, number) for name, each in finders.items()}
            yield JointCases(trial, self.conditions.known(trial.believed, number), finders, found)

    def run(self, method: Entry, cases: JointCases) -> Design:
        problem = cases.known
        if method.finder:
            problem = problem.with_comm(problem.comm, targets=cases.found[method.finder])
        if self.tells_covariance(method):
            problem = replace(problem, covariance=cases.trial.believed.covariance)
        # The direct solver refuses a floor out of reach. A rival that misses it is shown, with its gain.
        return method.sent(replace(cases.trial, believed=problem), closest=not isinstance(method.method, Direct))

    def tells_covariance(self, entry: Entry) -> bool:
        """Whether the entry gets the true covariance where the others get a noisy channel."""
        return self.conditions.channel_error_db is not None and entry.needs_covariance

    def scores(self, method: Entry | Finder, cases: JointCases) -> dict[str, Tensor]:
        if isinstance(method, Finder):
            return self._direction_scores(cases.finders[method.name], cases)
        design = self.run(method, cases)
        truth = cases.trial.truth
        scores = link_scores(truth, design.precoder)
        wired = truth.system.wired(method.structure) if method.structure else truth.system
        scores["bits_per_joule"] = self.conditions.power.bits_per_joule(
            wired, scores["rate"], is_digital(method.method)
        )
        scores["shifters_by_chain"] = design.f_rf.count_nonzero(1)
        return scores | {metric.name: metric(design, truth) for metric in self.all_metrics}

    def _direction_scores(self, finder: Finder, cases: JointCases) -> dict[str, Tensor]:
        conditions = self.conditions
        found = cases.found[finder.name]
        targets = cases.trial.truth.targets
        scores = {"errors": direction_errors(found, targets)}
        if finder.angles and not conditions.coherent:
            with suppress(torch.linalg.LinAlgError):  # two of the targets are one to this array
                echoes = conditions.echo_snr_db, conditions.snapshots, finder.angles == 2
                scores["bound"] = cramer_rao_bound(finder.receiver, targets, *echoes)
        return scores | {metric.name: metric(found, targets) for metric in (DIRECTION_SCORE, *self.direction_metrics)}


def link_scores(truth: Problem, precoder: Tensor) -> dict[str, Tensor]:
    link = truth.channel @ precoder
    identity = torch.eye(link.shape[-1], dtype=link.dtype, device=link.device).expand(link.shape[1], -1, -1)
    by_snr = torch.stack([link_rate(truth.system, link, identity, snr) for snr in SNR_AXIS_DB], -1)
    scores = {"rate": truth.rate(precoder), "gain_db": truth.gain_db(precoder), "by_snr": by_snr}
    if truth.system.users:
        return scores | {"weakest_user_rate": truth.user_rates(precoder).amin(-1)}
    return scores | {"rate_mmse": rate_after_combining(truth.channel, precoder, truth.snr_db)}
