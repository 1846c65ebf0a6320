"""How an evaluation scores a built-in task that has no frozen test set."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from thzjrc.effort import FULL, Effort
from thzjrc.evaluation.cases import Trial, TrialSet
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks
from thzjrc.models.batches import BeamBatch
from thzjrc.solvers import MMOAltMin


@dataclass(frozen=True)
class Evaluation:
    """What was asked for.

    Attributes:
        controls: whether the rivals that belong to a network take part.
        own_wiring: whether each checkpoint keeps its structure, as in a sweep over structures.
        curve_trials: the cases for each point of a curve.
        site: the store that rivals learn a site from, if it is not where the checkpoint says.
    """

    cases: TrialSet
    conditions: Conditions
    link: Link
    networks: Networks = field(default_factory=Networks)
    solver: MMOAltMin = MMOAltMin()
    controls: bool = False
    own_wiring: bool = False
    curve_trials: int = 0
    site: Path | None = None
    effort: Effort = FULL

    def batches(self, trials: Iterable[Trial] | None = None) -> Iterator[BeamBatch]:
        groups = self.cases.groups() if trials is None else None
        done = 0
        for number, trial in enumerate(self.cases.on_array() if trials is None else trials):
            group = None if groups is None else groups[done : done + len(trial.truth)]
            done += len(trial.truth)
            known = self.conditions.known(trial.believed, number)
            yield BeamBatch(known, trial.truth, None, trial.array.errors, trial, number, group)
