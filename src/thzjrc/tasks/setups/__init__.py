"""What a run does with `channel`, `pilots` and `directions`: their stores, test sets, and the needs of our networks."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from torch import Tensor

from thzjrc.data_gen import Dataset, Purpose
from thzjrc.data_gen.dataset import Split
from thzjrc.data_gen.held_out import HeldOutChannels
from thzjrc.errors import UserError
from thzjrc.evaluation.benchmark import benchmark_of
from thzjrc.evaluation.cases import DENSE_BATCH_ENTRIES, TrialSet
from thzjrc.io.recognition import packed, unpacked
from thzjrc.models import Network
from thzjrc.models.batches import BeamBatch
from thzjrc.training.data import Batches, TaskData
from thzjrc.training.setup import TrainingSetup

if TYPE_CHECKING:
    from thzjrc.tasks.built_in import BuiltInTask


class BuiltInSetup(TrainingSetup):
    task: "BuiltInTask"

    @property
    def dataset(self) -> Dataset | None:
        return self.task.dataset

    @property
    def is_scored(self) -> bool:
        return bool(self.task.benchmark)

    def with_dataset(self, kind: type[Network] | None, name: str) -> Self:
        task = self.task
        if task.planned_store:
            return replace(self, task=replace(task, dataset=task.planned_store.dataset))
        if not task.dataset and (reason := self.why_store(kind)):
            raise UserError(f"{name} {reason}. Give data.path= from thzjrc-generate, or data.generate=true.")
        return self

    def why_store(self, kind: type[Network] | None) -> str | None:
        """Why a network of this class needs a dataset, if it does. None stands for a plain module."""
        return None

    def data(self, network: Any) -> TaskData:
        data = self.data_module(network)
        data.test_set = self.test_set()
        return data

    def data_module(self, network: Any) -> TaskData:
        raise NotImplementedError

    def batches(self, split: Split) -> Batches:
        return (split == "test" and self.test_set()) or self.data(self.task.wrapper).loader(split)

    def test_set(self) -> Batches | None:
        """With the array's `errors`, if the task has any."""
        if not (benchmark := self.task.benchmark):
            return None
        scenario = replace(self.task.scenario, seed=benchmark.seed)
        is_dense = scenario.dense_entries <= DENSE_BATCH_ENTRIES or benchmark.conditions.channel_error_db is not None
        trials = TrialSet(scenario, benchmark.cases, is_dense)
        return Batches(partial(self.test_batch, trials), len(trials.batch_ranges))

    def test_batch(self, trials: TrialSet, number: int) -> Any:
        numbers = trials.batch_ranges[number]
        truth = trials.scenario.problem(Purpose.EVALUATION, numbers, trials.dense)
        known = benchmark_of(self.task).fixed_conditions.known(truth, number)
        errors = self.task.errors.of_its_seed() if self.task.errors else None
        if errors:
            truth = trials.scenario.mounted(errors.orientation).problem(Purpose.EVALUATION, numbers, trials.dense)
        return BeamBatch(known, truth, None, errors)

    def loss(self, network: Network, cases: Any) -> Tensor:
        return self.task.training_loss(network, cases)  # which knows the user's own

    def has_seen_test(self, earlier: Mapping[str, Any]) -> bool:
        if not (earlier and self.dataset) or self.task.benchmark:
            return False
        return bool(HeldOutChannels(self.dataset).seen_by([earlier]).any())

    def provenance(self, network: Network, earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Which channels training and validation use, with those in the `earlier` origin of a fine-tuned network."""
        earlier = earlier or {}
        dataset, cache = self.dataset, self.task._cache
        seen = dict(earlier.get("seen", {}))
        signatures = unpacked(earlier.get("seen_signatures", ""))
        if dataset:
            seen |= {file: max(row, seen.get(file, 0)) for file, row in dataset.seen_channels().items()}
            if (key := ("signatures", dataset.hash)) not in cache:
                cache[key] = dataset.seen_signatures()
            signatures = np.concatenate([signatures, cache[key]])
        return {"seen": seen, "seen_signatures": packed(signatures)} if len(signatures) or seen else {}
