"""With or without a task, there is one evaluator."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import DESK, QUICK, QUIET, record, succeed
from torch import nn

import thzjrc
from thzjrc import Benchmark
from thzjrc.data_gen import Scenario
from thzjrc.evaluation import Conditions, Entry, compare
from thzjrc.evaluation.scoring import score_entries, scorer_of
from thzjrc.models.small import Small
from thzjrc.physics import Scene
from thzjrc.solvers import MMOAltMin
from thzjrc.tasks.registry import TASKS
from thzjrc.training.metrics import all_metrics
from thzjrc.training.setup import with_run_settings

NOISY = Conditions(channel_error_db=0, direction_error_deg=1, echo_snr_db=-15, seed=3)


@pytest.mark.parametrize(
    "name, rival, conditions",
    [("channel", "mmo", NOISY), ("pilots", "omp_random", Conditions(seed=3)), ("directions", "music", NOISY)],
)
def test_a_method_scores_the_same_on_given_cases_as_on_a_named_task(name, rival, conditions):
    benchmark = Benchmark("small", min_gain_db=10, conditions=conditions, cases=8, seed=3)
    task = TASKS[name](Scenario(DESK, scene=Scene(2, separation=12)), benchmark=benchmark)
    method = task.baselines()[rival]
    (own,) = score_entries(scorer_of(task), [Entry(rival, rival, method)], scorer_of(task).batches(), forgiving=False)

    problems = [getattr(cases, "link", cases).truth for cases in scorer_of(task).batches()]
    if name == "directions":
        rows = compare([Entry.of("mmo", MMOAltMin())], [method], problems, conditions)["directions"]
    else:
        method = replace(method, noise_follows="targets") if name == "pilots" else method
        rows = compare([Entry.of(rival, method)], [], problems, conditions, min_gain_db=10)["methods"]
    assert own.values["score"].std() > 0 and rows[rival]["scores"] == pytest.approx(own.values["score"], abs=2e-3)


@pytest.fixture(scope="module")
def sweep(store, tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "sweep"
    succeed("train", "-m", *QUICK, f"data.path={store}", "model.layers=1,4", "seed=0,1", f"out={out}")
    return out


def test_a_sweep_has_the_same_table_with_and_without_its_task(store, sweep):
    keys = {"checkpoints": sweep, "dataset": store, "curve_trials": 0, "logger": "csv"}
    bare, tasked = thzjrc.evaluate(**keys), thzjrc.evaluate(task="channel", **keys)

    def untimed(report):
        return [
            {k: x for k, x in row.items() if k != "Time (ms)"}
            for row in report["Beamformers"]
            if "same time" not in row["Method"]
        ]

    scores = [{row["Method"]: (row["Score"], row["Lead"]) for row in untimed(each)} for each in (bare, tasked)]
    assert scores[0] == scores[1] and list(bare["Beamformers"][0]) == list(tasked["Beamformers"][0])
    rows = bare.metrics["methods"]
    assert {"direct", "model.layers_4_untrained"} <= rows.keys() and rows["model.layers_4"]["seeds"] == 2
    assert rows["model.layers_4"]["settings"] == {"model.layers": 4}
    runs = [record(run)["scores"]["test/score"] for run in sweep.glob("model.layers_4*")]
    assert rows["model.layers_4"]["score"] == pytest.approx(sum(runs) / 2, abs=1e-3)
    # The split is eight scenes on one channel, which give no interval.
    assert (rows["mmo"]["cases"], rows["mmo"]["groups"]) == (8, 1) and "±" not in bare.to_markdown()


def test_runs_are_ordered_and_pictured_by_their_validation_score(store, sweep):
    worse, better = (thzjrc.load_network(sweep / f"model.layers_{layers}-seed_0") for layers in (4, 1))
    worse.origin["scores"]["val/score"] = 99
    metrics = thzjrc.evaluate({"better": better, "worse": worse}, trials=8, curve_trials=0, logger="csv").metrics
    assert [name for name in metrics["methods"] if name in ("better", "worse")] == ["worse", "better"]
    assert metrics["methods"]["better"]["score"] > metrics["methods"]["worse"]["score"]
    assert "worse" in metrics["beampattern"]["gain_db"] and "better" not in metrics["beampattern"]["gain_db"]


def test_a_share_has_wilsons_interval_and_a_finder_names_its_conditions(deepmusic):
    report = thzjrc.evaluate(
        deepmusic=deepmusic, trials=10, curve_trials=0, echo_snr_db=60, logger="csv", **{"scene.count": 1}
    )
    row = report.metrics["directions"]["ml"]
    assert (row["score"], row["score_low"], row["score_high"]) == pytest.approx((100, 72.25, 100), abs=0.01)
    assert "100.00 [72.25, 100.00]" in repr(report) and "echoes from -14 to 14 dB" in repr(report)


@pytest.mark.parametrize("name, rival", [("channel", "mmo"), ("directions", "music")])
def test_a_function_is_called_as_the_tasks_baselines_are(name, rival):
    task = thzjrc.task(name, system="desk")
    method = task.baselines()[rival]
    function = method.find if name == "directions" else lambda problem: method(problem)
    metrics = thzjrc.evaluate({"mine": function}, task=task, trials=6, curve_trials=0, logger="csv").metrics
    rows = metrics["directions" if name == "directions" else "methods"]
    assert rows["mine"]["score"] == pytest.approx(rows[rival]["score"], abs=0.5)


BRIEF = {"trials": 4, "curve_trials": 0, "logger": "csv"}


def solver_rate(task=None, **keys):
    return thzjrc.evaluate(task=task, methods=["mmo"], **BRIEF, **keys).metrics["methods"]["mmo"]["rate"]


@pytest.mark.parametrize("keys", [{"experiment": "rough"}, {"errors": "ours"}, {"errors": "raw"}])
def test_a_tasks_errors_are_scored_however_it_was_given_them(keys):
    for name, text in {
        "experiment/rough": "# @package _global_\ndefaults: [{override /errors: raw}]",
        "errors/ours": "defaults: [raw]",
    }.items():
        (file := Path(f"conf/{name}.yaml")).parent.mkdir(parents=True)
        file.write_text(text)
    task = thzjrc.task("channel", system="tiny", config_dir="conf", **keys)
    scene = {"system": "tiny", "scene": "paper"}
    assert solver_rate(task) == solver_rate(errors="raw", **scene) < solver_rate(task, errors="ideal")


def test_a_tasks_users_keep_their_scaling():
    room = {"system": "desk", "system.users": 3, "system.plane": "yz", "propagation": "room", "scene": "paper"}
    rate = solver_rate(thzjrc.task("channel", user_power="equal", **room))
    assert rate == solver_rate(user_power="equal", **room) != solver_rate(**room)


def test_rivals_listen_through_the_tasks_combiner_and_any_baseline_can_be_named():
    def rows(combiner):
        task = thzjrc.task("directions", system="desk", sensing={"combiner": combiner})
        return thzjrc.evaluate(task=task, methods=["sbl", "sbl"], echo_snr_db=-10, **BRIEF).metrics["directions"]

    matched, random = rows("matched"), rows("random")
    assert matched.keys() == {"music", "ml", "sbl"} and matched["sbl"]["seeds"] == 1
    assert matched["ml"]["bound_deg"] < random["ml"]["bound_deg"] / 1.5


def test_a_users_row_is_never_taken_for_a_seed_of_one_of_ours():
    task = thzjrc.task("channel", system="tiny")
    modules = {name: nn.Linear(8, 4) for name in ("mine", "mine_untrained")}
    with pytest.raises(thzjrc.UserError, match="Two rows are named mine_untrained"):
        thzjrc.evaluate(modules, task=task, **BRIEF)


def test_a_row_of_seeds_has_the_mean_curve_and_another_programs_record_is_passed_over(store, sweep, tmp_path):
    runs = shutil.copytree(sweep, tmp_path / "runs")
    (runs / "run.json").write_text("[1]")
    metrics = thzjrc.evaluate(checkpoints=runs, controls=False, methods=[], **BRIEF).metrics
    for row in metrics["methods"].values():
        assert row["seeds"] == 2
        assert row["rate_by_snr"][metrics["snr_axis_db"].index(10)] == pytest.approx(row["rate"], abs=1e-5)


def test_no_metric_can_take_a_key_that_a_row_has_already(deepbf, deepmusic):
    metrics = thzjrc.evaluate(deepbf=deepbf, deepmusic=deepmusic, **BRIEF).metrics
    for name, part in (("channel", "methods"), ("directions", "directions")):
        task = TASKS[name](Scenario(DESK))
        keys = {key for row in metrics[part].values() for key in row if not key.endswith(("_low", "_high"))}
        assert len(keys) > 20
        for key in keys:
            with pytest.raises(thzjrc.UserError, match=f" {key} already"):
                all_metrics(with_run_settings(task, metrics=[thzjrc.Metric(key, max)]))


def test_a_store_is_scored_at_its_own_snr_with_or_without_a_task():
    store = thzjrc.generate("store", system="tiny", channels=10, scenes=4, snr_db=-5, workers=1)
    stored = np.mean([store[row].rate for row in store.split("test")])
    assert solver_rate(dataset=store) == solver_rate("channel", dataset=store) == pytest.approx(stored, abs=0.1)
    assert solver_rate(dataset=store, snr_db=10) > stored + 3


def test_a_rival_that_is_named_hears_what_the_network_hears():
    keys = {"system": "desk", "system.plane": "yz", "propagation": "sites", "sounding": {"slots": 2, "snr_db": 15}}
    task = thzjrc.task("pilots", **keys)
    network = thzjrc.train("small", task=task, out="run", data={"epoch_samples": 16, "batch_size": 16}, **QUIET)
    unasked = thzjrc.evaluate(network, scene="paper", **BRIEF)
    on_task = thzjrc.evaluate(task=task, methods=["hedged_scattered"], **BRIEF)
    named = thzjrc.evaluate(network, methods=["omp_random", "hedged_scattered"], scene="paper", controls=False, **BRIEF)
    for name, other in (("omp_random", unasked), ("hedged_scattered", on_task)):
        assert named.metrics["methods"][name]["scores"] == other.metrics["methods"][name]["scores"]
    assert named.metrics["definition"]["sounding"] == keys["sounding"] and "fingerprint" not in named.metrics
    with pytest.raises(thzjrc.UserError, match="no method lookup here. The task's own are omp_random"):
        thzjrc.evaluate(network, methods=["lookup"], **BRIEF)


def test_one_module_on_two_tasks_gives_two_tables():
    networks = [thzjrc.task(name, system="desk") for name in ("channel", "directions")]
    networks = [task.network(Small(task.input_shape, task.output_shape)) for task in networks]
    metrics = thzjrc.evaluate(networks, methods=[], **BRIEF).metrics
    assert "Small" in metrics["methods"] and "Small_directions" in metrics["directions"]
