"""The joint task agrees with the three tasks whose networks it scores."""

from dataclasses import replace
from pathlib import Path

import pytest
from helpers import DESK, TINY

import thzjrc
from thzjrc import Benchmark
from thzjrc.data_gen import Scenario
from thzjrc.evaluation import Conditions, Entry, compare
from thzjrc.evaluation.scoring import score_entries
from thzjrc.models import DeepMUSIC
from thzjrc.physics import Scene
from thzjrc.solvers import MMOAltMin
from thzjrc.tasks import TASKS

NOISY = Conditions(channel_error_db=0, direction_error_deg=1, echo_snr_db=-15, seed=3)


@pytest.mark.parametrize(
    "name, rival, conditions",
    [("channel", "mmo", NOISY), ("pilots", "omp_random", Conditions(seed=3)), ("directions", "music", NOISY)],
)
def test_a_method_scores_the_same_on_the_joint_task_as_on_its_own(name, rival, conditions):
    benchmark = Benchmark("small", min_gain_db=10, conditions=conditions, cases=8, seed=3)
    task = TASKS[name](Scenario(DESK, scene=Scene(2, separation=12)), benchmark=benchmark)
    method = task.baselines()[rival]
    (own,) = score_entries(task, [Entry(rival, rival, method)], task.test_set(), forgiving=False)

    problems = [getattr(cases, "link", cases).truth for cases in task.test_set()]
    if name == "directions":
        rows = compare([Entry.of("mmo", MMOAltMin())], [method], problems, conditions)["directions"]
    else:
        method = replace(method, noise_follows="targets") if name == "pilots" else method
        rows = compare([Entry.of(rival, method)], [], problems, conditions, design_score=task.metrics[0])["methods"]
    assert own.values["score"].std() > 0 and rows[rival]["scores"] == pytest.approx(own.values["score"], abs=2e-3)


def test_a_subclass_of_deepmusic_gets_the_curves_that_deepmusic_leaves_to_the_figures():
    class Mine(DeepMUSIC):
        pass

    for kind in (DeepMUSIC, Mine):
        thzjrc.evaluate(deepmusic=kind(TINY), trials=1, controls=False, logger="csv", out=kind.__name__)
    assert Path("Mine/found.csv").exists() and not Path("DeepMUSIC/found.csv").exists()
