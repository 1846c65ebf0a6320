import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import QUIET, ROOT, refuse, succeed

import thzjrc
from thzjrc import UserError
from thzjrc.api.built_in_task import as_named, task_names
from thzjrc.api.task import make_task
from thzjrc.config.settings import Settings
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.evaluation.benchmark import CASES
from thzjrc.evaluation.scoring import scorer_of
from thzjrc.models.plain_channel import ChannelTruth, by_port
from thzjrc.models.small import Small
from thzjrc.solvers import CommunicationsOnly, Direct, beam_score

BOARDS = {name: ROOT / f"src/thzjrc/leaderboards/{name}.json" for name in task_names()}


def without_store(name):
    """Its test set needs none."""
    return make_task(name, {}, needs_store=False)


@pytest.mark.parametrize("name", BOARDS)
def test_a_leaderboard_is_whole_and_its_shipped_network_scores_as_published(name):
    task = without_store(name)
    rows = task.leaderboard()
    assert {row["kind"] for row in rows} == {"bound", "classical", "network", "untrained", "module"}
    has_bound = name != "wideband_beams"  # whose one ceiling is the direct solver's own design
    assert rows[0]["kind"] == ("bound" if has_bound else "classical")
    assert all(f"task={name}" in row["command"] for row in rows)
    assert {row["name"] for row in rows} >= set(scorer_of(task).ceilings()) and not scorer_of(task).changes_from_board()
    page = (ROOT / "docs/leaderboards.md").read_text().replace("\\_", "_")
    assert all(re.search(rf"\| {row['label']} \| [\d=]* \| {row['score']:.2f}", page) for row in rows)
    for row in (row for row in rows if row.get("shipped")):
        again = scorer_of(task).scores(thzjrc.load_network(row["shipped"]), scorer_of(task).batches().make(0))["score"]
        one_scene = 4.01 if name == "faint_targets" else 0.1
        assert again.mean().item() == pytest.approx(np.mean(row["scores"][: len(again)]), abs=one_scene)


def test_on_faint_targets_all_hear_the_same_echoes_and_one_rival_is_the_network_untrained():
    task, network = thzjrc.task("faint_targets"), thzjrc.load_network("faint_targets")
    for name in task.benchmark.classical:
        assert torch.allclose(task.baselines()[name].receiver.combiner, network.receiver.combiner, atol=1e-3)
    targets = task.scenario.targets(Purpose.EVALUATION, ((case, 0) for case in range(8)))
    echoes = network.receiver.listen(targets, -20, 100, False, np.random.default_rng(0))
    assert torch.allclose(task.baselines()["sbl"].find(echoes, 3), network.untrained().find(echoes, 3), atol=0.01)


def test_shipped_networks_fit_in_five_megabytes():
    assert 1e6 < sum(file.stat().st_size for file in (ROOT / "models/shipped").iterdir()) < 5e6


def test_no_training_stream_draws_a_test_case():
    task = thzjrc.task("partial_beams")
    tested = next(iter(scorer_of(task).batches())).truth.targets[:1]
    scenario = replace(task.scenario, seed=task.benchmark.seed)
    for purpose in (Purpose.DATASET, Purpose.TRAINING, Purpose.VALIDATION, Purpose.TEST):
        assert not torch.allclose(scenario.problem(purpose, range(1)).targets, tested)


def test_giving_up_the_targets_loses():
    task = thzjrc.task("partial_beams")
    methods = Direct(task.min_gain_db), Direct(task.min_gain_db - 1), CommunicationsOnly()
    cases = scorer_of(task).batches().make(0)
    kept, *given_up = ({key: x.mean() for key, x in scorer_of(task).scores(each, cases).items()} for each in methods)
    assert all(row["rate"] > kept["rate"] > 0 and row["score"] < kept["score"] - 3 for row in given_up)


def test_plain_arrays_score_as_the_module_does_and_bad_ones_are_refused():
    task = thzjrc.task("partial_beams")
    network = thzjrc.train(Small, task=task, out="run", **QUIET | {"trainer.max_steps": 5})
    inputs = task.test_inputs()
    outputs = network.module(torch.from_numpy(inputs)).detach().numpy()
    assert inputs.shape == (CASES, *task.input_shape) and inputs.dtype == np.float32
    printed = succeed("evaluate", "task=partial_beams", "checkpoints=run", "controls=false", "out=report", "logger=csv")
    (row,) = json.loads(Path("report/metrics.json").read_text())["methods"].values()
    assert task.score(outputs.reshape(CASES, -1).astype(float))["score"] == pytest.approx(row["score"], abs=1e-3)
    assert "▶ Small" in printed and "The bound" in printed
    for bad in (outputs[1:], outputs + 0j, outputs.swapaxes(2, 3), "text"):
        with pytest.raises(UserError, match="output_shape"):
            task.score(bad)
    outputs[3, 0, 0, 0] = np.nan
    with pytest.raises(UserError, match="NaN"):
        task.score(outputs)


def test_a_named_tasks_settings_hold():
    assert "always has" in refuse("train", "task=four_users", "model=small", "system.users=2")
    assert "fixes its own settings" in refuse("evaluate", "task=four_users", "snr_db=30")
    assert "other hardware" in refuse("evaluate", "task=four_users", "methods=[wmmse]")
    assert "task=pilots" in refuse("evaluate", "task=four_users", "checkpoints=any_site")
    settings = as_named(Settings.of("train", {"task": "room_pilots"}, model="deepbf_any_site"))
    assert settings.values["sounding"]["slots"] == 1 and settings.build(Scenario).propagation.room
    with pytest.raises(UserError, match="named task"):
        thzjrc.task("channel", system="tiny").test_inputs()


@pytest.mark.parametrize("name", ["paper_beams", "partial_beams", "four_users"])
def test_the_interface_loses_nothing_of_the_direct_solvers_design(name):
    task = thzjrc.task(name, data={"generate": False})
    floor_db, problem = task.benchmark.min_gain_db, task.scenario.problem(Purpose.VALIDATION, range(24))
    design = Direct(floor_db).search(problem)
    truth = ChannelTruth(task.output_shape, problem, problem, None, "score", min_gain_db=floor_db)
    own = beam_score(problem, design.precoder, floor_db).mean().item()
    outputs = by_port(design.precoder).requires_grad_()
    assert -truth.loss(outputs).item() == pytest.approx(own, abs=0.1)
    assert -truth.loss((design.f_rf, design.f_bb)).item() == pytest.approx(own, abs=1e-3)
    assert truth.loss(outputs).item() == pytest.approx(truth.loss(outputs.detach()).item(), abs=1e-4)
    assert truth.loss(outputs) < truth.loss(truth.label)
