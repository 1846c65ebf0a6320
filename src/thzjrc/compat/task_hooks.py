"""The hooks that the three built-in tasks had in the third release, in terms of today's contract."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from thzjrc.compat.renamed import with_released_names
from thzjrc.data_gen import Scenario
from thzjrc.evaluation.benchmark import Benchmark, Row
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import Entry, Finder
from thzjrc.models.batches import BeamBatch
from thzjrc.solvers import FromPilots, MMOAltMin, Problem
from thzjrc.tasks.joint.comparison import compare
from thzjrc.training.metrics import beam_metric


class _LearnerKind:
    def __get__(self, task: Any, kind: Any) -> Any:
        from thzjrc.compat import learners  # which imports the tasks

        return learners.DirectionLearner if kind.name == "directions" else learners.BeamLearner


class ReleasedHooks:
    learner_kind = _LearnerKind()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        with_released_names(cls)

    @property
    def shell(self: Any) -> Any:
        return self.wrapper

    def cases(self: Any, network: Any, read: bool = False) -> Any:
        return self.read_data(network) if read else self.training_data(network)

    def learner(self: Any, network: Any, optimizer: Any) -> Any:
        return self.learner_kind(network, optimizer, self.seed, task=self)

    def named(self: Any) -> "ReleasedBenchmark":
        return ReleasedBenchmark(self.required_benchmark())

    def inputs_for(self: Any, truth: Problem, conditions: Conditions, batch: int) -> Tensor:
        if self.name != "directions":
            return self.module_inputs(BeamBatch(conditions.known(truth, batch), truth, None))
        echoes = conditions.echoes(Finder("", "", self.wrapper.find, self.wrapper.receiver), truth.targets, batch)
        return self.wrapper.inputs(self.wrapper.receiver.covariance(echoes))

    def contestant(self: Any, name: str, label: str, network: Any) -> Entry | Finder:
        self.check_entry(label, network)
        if self.name == "directions":
            return Finder(name, label, network.find, network.receiver, grid=network.grid)
        return Entry(name, label, self.as_method(network))

    def rival(self: Any, name: str) -> Entry | Finder | None:
        if self.name == "channel" or name not in self.baselines():
            return None
        method = self.baselines()[name]
        return method if isinstance(method, Finder) else Entry.of(name, method)


@dataclass(frozen=True)
class ReleasedBenchmark:
    """What `Task.named` returned, which scored a row by itself."""

    benchmark: Benchmark

    def __getattr__(self, name: str) -> Any:
        return getattr(self.benchmark, name)

    def cases(self, scenario: Scenario, dense: bool, count: int | None = None) -> TrialSet:
        is_dense = dense or self.conditions.channel_error_db is not None
        return TrialSet(replace(scenario, seed=self.seed), count or self.benchmark.cases, is_dense)

    def row(self, entry: Entry | Finder, cases: TrialSet) -> Row:
        finders = [entry] if isinstance(entry, Finder) else []
        if isinstance(entry, Finder):
            scored = Entry("row", entry.label, MMOAltMin(), finder=entry.name)
        elif isinstance(entry.method, FromPilots):
            scored = replace(entry, name="row", method=replace(entry.method, noise_follows="targets"))
        else:
            scored = replace(entry, name="row")
        results = compare([scored], finders, cases, self.fixed_conditions, design_score=beam_metric(self.min_gain_db))
        found = results["methods"]["row"] | results["directions"].get(entry.name, {})
        return {"name": entry.name} | {key: found[key] for key in ("label", "score", "score_ci", "rate", "gain_db")}
