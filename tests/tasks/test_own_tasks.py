"""A task from outside the package is trained and scored like ours, and ours have one score."""

import json
from dataclasses import FrozenInstanceError, replace
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from helpers import QUICK, QUIET, ROOT, TINY, record, refuse, results, run, same_weights, succeed
from toy import Sum
from your_own_task import Search, Searcher

import thzjrc
from thzjrc.data_gen import Scenario
from thzjrc.models.small import Small
from thzjrc.tasks.registry import TASKS
from thzjrc.training.metrics import BEAM_METRICS

JOB = ("--config-dir", "conf", "task=search", "model=searcher", *QUICK, "data.epoch_samples=64")


class Stop(pl.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 3:
            raise KeyboardInterrupt


@pytest.fixture
def conf():
    for group, entry in {"task/search": "Search\nrounds: 2", "model/searcher": "Searcher\nwidth: 8"}.items():
        Path("conf", group).parent.mkdir(parents=True)
        Path(f"conf/{group}.yaml").write_text(f"_target_: your_own_task.{entry}\n")


def test_the_example_is_short_and_uses_public_names_alone():
    script = (ROOT / "docs/gallery/your_own_task.py").read_text()
    assert len(script.splitlines()) <= 150 and "from thzjrc" not in script


def test_from_a_command_it_sweeps_and_gets_a_board_whose_rows_are_the_runs_test_scores(conf):
    succeed("train", "-m", *JOB, "seed=0,1", "optimizer.lr=0.01", "out=sweep")
    evaluate = ("--config-dir", "conf", "task=search", "logger=csv")
    succeed("evaluate", *evaluate, "checkpoints=sweep/seed_1", "publish=true", "out=report")
    board = {row["name"]: row for row in json.loads(Path("leaderboards/search_v1.json").read_text())["rows"]}
    assert set(board) == {"searcher", "searcher_untrained", "bayes"}
    assert record("sweep/seed_1")["scores"]["test/score"] == pytest.approx(board["searcher"]["score"], abs=1e-3)
    assert record("sweep/seed_1")["settings"]["monitor"]["metric"] == "val/score"
    succeed("evaluate", *evaluate, "checkpoints=sweep/seed_0", "out=again")
    assert (
        "bayes" in [row["name"] for row in results("again")["leaderboard"]]
        and "bayes" not in results("again")["methods"]
    )
    assert "task=" in refuse("evaluate", "checkpoints=sweep/seed_0")
    assert "no key task.round." in refuse("train", *JOB, "task.round=3")
    assert "no effect" in refuse("train", *JOB, "system=tiny")


def test_it_resumes_to_the_weights_of_an_unbroken_run_and_not_with_other_keys(conf):
    job = (*JOB, "checkpoint_every=1")
    succeed("train", *job, "out=unbroken")
    assert run("train", *job, f"callbacks.stop._target_={__name__}.Stop", "out=run")[0] == 130
    assert "task.snr_db" in refuse("train", *job, "task.snr_db=3", "resume=true", "out=run")
    succeed("train", *job, "resume=true", "out=run")
    assert same_weights("run", "unbroken")


def test_an_object_is_trained_as_it_is_and_without_a_benchmark_meets_fresh_cases():
    task = Search(Search.Config(ports=4))
    task.benchmark = None
    network = thzjrc.train(Searcher, task=task, optimizer={"lr": 0.01}, out="run", **QUIET)
    rows = thzjrc.evaluate({"mine": network}, task=task, trials=200, logger="csv").metrics["methods"]
    assert network.output_shape == (4,) and rows["mine"]["score"] > rows["mine_untrained"]["score"] and "bayes" in rows


class Quiet(TASKS["channel"]):
    def loss(self, outputs, truth):
        return outputs.square().mean() + 1000

    metrics = [thzjrc.Metric("score", lambda design, problem: -problem.rate(design.precoder)), *BEAM_METRICS]


def test_a_subclass_of_ours_is_not_ignored():
    thzjrc.register_task("quiet", Quiet)
    task = thzjrc.task("quiet", system="tiny", eta=0.7)
    network = thzjrc.train(Small, task=task, out="run", **QUIET | {"data.epoch_samples": 32})
    scores = record("run")["scores"]
    assert scores["val/loss"] > 1000 and scores["val/score"] == pytest.approx(-scores["val/rate"])
    assert network.system == TINY and network.eta == 0.7
    row = thzjrc.evaluate({"mine": network}, task=task, trials=4, logger="csv").metrics["methods"]["mine"]
    assert row["score"] == pytest.approx(-row["rate"])


def test_a_task_of_ours_has_no_setting_that_a_run_would_overlook():
    task = thzjrc.task("channel", system="tiny")
    with pytest.raises(FrozenInstanceError):
        task.scenario = replace(task.scenario, eta=0.7)
    with pytest.raises(thzjrc.UserError, match=r"thzjrc.task\('channel'"):
        thzjrc.train(Small, task=TASKS["channel"](Scenario(TINY)))


@pytest.mark.parametrize("name, keys", [("channel", {}), ("directions", {"scene": {"count": 1}})])
def test_a_run_on_one_of_ours_takes_its_cases_from_draw(name, keys):
    drawn = []

    class Counting(TASKS[name]):
        def draw(self, split, numbers, rng):
            drawn.extend((split, number) for number in numbers)
            return super().draw(split, numbers, rng)

    thzjrc.register_task("counting", Counting)
    task = thzjrc.task("counting", system="tiny", data={"epoch_samples": 16}, **keys)
    thzjrc.train(Small, task=task, out="run", **QUIET | {"data.validation_samples": 3})
    assert {("validation", 2), ("test", 2)} <= set(drawn) and ("test", 3) not in drawn


@pytest.mark.parametrize("name", TASKS)
def test_our_tasks_keep_the_contract(name, room):
    task = thzjrc.task(name, data=room) if name == "pilots" else thzjrc.task(name, system="desk")
    thzjrc.check_task(task)


def test_a_store_with_few_held_out_samples_keeps_it_too():
    thzjrc.check_task(thzjrc.task("channel", {"generate": True, "channels": 10, "scenes": 1}, system="tiny"))


def broken(**members):
    return type("Broken", (Search,), members)()


def leaking(self, method, cases):
    return method(cases.truth.sine[:, None, None].expand(-1, *self.input_shape))


@pytest.mark.parametrize(
    "members, part",
    [
        ({"metrics": []}, "metrics"),
        ({"__init__": lambda self: None}, "input_shape"),
        ({"metrics": [replace(Search.metrics[0], mode="min")]}, "better when higher"),
        ({"metrics": [thzjrc.Metric("x", lambda phases, user: phases.sum())]}, "one real number for each"),
        ({"metrics": [thzjrc.Metric("x", lambda phases, user: (phases[:, 0] > 0).float())]}, "smooth form"),
        ({"draw": lambda self, split, numbers, rng: Search.draw(self, split, range(3), rng)}, "3 cases"),
        (
            {
                "draw": lambda self, split, numbers, rng: replace(
                    Search.draw(self, split, numbers, rng), known=torch.rand(len(numbers), 3, 2)
                )
            },
            "rng",
        ),
        ({"run": leaking}, "handed the truth"),
        ({"run": lambda self, method, cases: method(cases.known[:, 0])}, "input_shape"),
        ({"run": lambda self, method, cases: method(torch.rand_like(cases.known))}, "scored differently"),
        ({"baselines": lambda self: {}}, "there is none"),
        ({"baselines": lambda self: {"bad": lambda heard: 1 / 0}}, "baseline bad: ZeroDivisionError"),
    ],
)
def test_check_task_says_which_part_is_broken(members, part):
    with pytest.raises(thzjrc.UserError, match=part):
        thzjrc.check_task(broken(**members))


@pytest.mark.parametrize(
    "kind, model", [("channel", "small"), ("channel", "deepbf_direct"), ("pilots", "small"), ("directions", "small")]
)
def test_on_a_named_task_the_test_score_is_the_boards_whatever_the_seed(kind, model):
    Path("conf/task").mkdir(parents=True)
    floor = "" if kind == "directions" else ", min_gain_db: 3"
    store = "data: {generate: true, channels: 40}" if kind == "pilots" else ""
    Path("conf/task/mine.yaml").write_text(
        f"# @package _global_\ndefaults: [{kind}, _self_, {{override /system: tiny}}]\nscene: {{count: 2}}\n{store}\n"
        f"_benchmark: {{name: mine, cases: 30{floor}}}\n"
    )
    task = ("--config-dir", "conf", "task=mine")
    printed = succeed("train", *task, f"model={model}", *QUICK, "data.epoch_samples=32", "seed=5", "out=run")
    succeed("evaluate", *task, "checkpoints=run", "methods=[]", "controls=false", "logger=csv", "out=report")
    (row,), scores = results()["methods"].values(), record("run")["scores"]
    assert scores["test/score"] == pytest.approx(row["score"], abs=1e-3) and "The loss is" in printed
    assert record("run")["settings"]["monitor"]["metric"] == "val/score"
    if kind == "channel":
        assert scores["val/loss"] == pytest.approx(-scores["val/score"], abs=0.02)


@pytest.mark.parametrize("task", [None, "partial_beams", Search()])
def test_a_users_metric_cannot_take_the_place_of_the_score(task):
    flattering = thzjrc.Metric("score", lambda answers, truth: torch.full((len(truth),), 1e3))
    with pytest.raises(thzjrc.UserError, match="metric score already"):
        thzjrc.evaluate(task=task, metrics=[flattering], logger="csv")


def test_a_calls_key_changes_the_config_of_a_task_that_is_given():
    task = Search(Search.Config(ports=4))
    network = thzjrc.train(Searcher, task=task, out="run", **QUIET, **{"task.rounds": 2, "data.epoch_samples": 16})
    assert (network.input_shape, network.output_shape) == ((2, 2), (4,)) and task.config.rounds == 3


def test_a_calls_dict_overrides_a_dotted_key_of_its_task():
    task = thzjrc.task("channel", system="tiny", scene={"separation": 12}, **{"scene.count": 1})
    thzjrc.train("small", task=task, out="run", scene={"count": 2}, data={"epoch_samples": 8}, **QUIET)
    assert {"separation": 12, "count": 2}.items() <= record("run")["settings"]["scene"].items()


def test_a_function_that_is_named_bound_bounds_nothing():
    rows = thzjrc.evaluate({"bound": lambda terms: terms[:, :1]}, task=Sum(), logger="csv").metrics["methods"]
    assert rows["sum"]["rank"] == 1 and rows["bound"]["verdict"] == "behind"
