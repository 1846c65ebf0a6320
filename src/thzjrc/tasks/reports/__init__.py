"""What a report does with `channel`, `pilots` and `directions`.

A task's scorer works on its own test set. The report that subclasses it works on the cases that an evaluation's keys
describe, and adds rows and pictures.
"""

from typing import TYPE_CHECKING, Any, ClassVar

import torch

from thzjrc.evaluation.scoring import Scorer
from thzjrc.schema import fingerprint, to_plain, to_stored
from thzjrc.solvers.score import RATE_PER_MISSING_DB

if TYPE_CHECKING:
    from thzjrc.tasks.built_in import BuiltInTask


class BuiltInScorer(Scorer):
    task: "BuiltInTask"
    titles: ClassVar[dict[str, str]]  # of the task's own columns

    @property
    def columns(self) -> dict[str, str]:
        return self.titles | {each.name: each.name for each in self.task._run_settings.metrics}

    def definition(self) -> dict[str, Any]:
        task = self.task
        scenario = {key: value for key, value in to_stored(task.scenario).items() if key != "seed"}
        definition = {"task": task.name} | scenario
        if task.benchmark:
            conditions = {key: value for key, value in to_plain(task.benchmark.conditions).items() if key != "power"}
            definition |= {
                "min_gain_db": task.benchmark.min_gain_db,
                "price": RATE_PER_MISSING_DB,
                "conditions": conditions,
            }
        if task.errors:
            errors = task.errors.of_its_seed()
            gains = torch.view_as_real(torch.cat([errors.port_gain, errors.chain_gain])).double().round(decimals=3)
            definition["errors"] = fingerprint({"gains": gains.tolist(), "orientation": errors.orientation})
        return definition
