"""The first release's Lightning modules, which took no task, and its `Job`."""

from dataclasses import dataclass
from typing import Any

from thzjrc.data_gen import Scenario
from thzjrc.physics import Sounding
from thzjrc.tasks import TASKS
from thzjrc.training.learner import Learner
from thzjrc.training.metrics import BEAM_METRICS, DIRECTION_METRICS


class AnyLearner(Learner):
    SCORES: tuple[str, ...] = ()

    def __init__(self, network: Any, optimizer: Any, seed: int, task: Any = None) -> None:
        sounding = getattr(network, "sounding", Sounding())
        super().__init__(
            network, optimizer, seed, task or TASKS[network.task_name](Scenario(network.system), sounding=sounding)
        )


class BeamLearner(AnyLearner):
    SCORES = tuple(metric.name for metric in BEAM_METRICS)


class DirectionLearner(AnyLearner):
    SCORES = tuple(metric.name for metric in DIRECTION_METRICS)


@dataclass(frozen=True)
class Job:
    run: Any
    build: Any
    scenario: Scenario
    data: Any
    dataset_path: Any
    optimizer: Any
    tracking: Any
    origin: dict[str, Any]
