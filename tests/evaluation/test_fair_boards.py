"""A board cannot be fooled, says what is real, and can be checked by others."""

import csv
import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import QUICK, QUIET, refuse, results, succeed
from PIL import Image
from torch import nn

import thzjrc
from thzjrc import UserError
from thzjrc.evaluation import Entry, Finder
from thzjrc.evaluation.board import score_against_time
from thzjrc.evaluation.ranking import over_seeds, ranked
from thzjrc.evaluation.scoring import Oracle, score_entries, scorer_of
from thzjrc.evaluation.tables import as_csv, as_latex, as_markdown, as_table
from thzjrc.models import DeepBFDirect
from thzjrc.models.small import Small
from thzjrc.physics import Probes, RadarReceiver
from thzjrc.solvers import Design, Direct, FromPilots, MMOAltMin

KINDS = {
    "beams": ("channel", "", "min_gain_db: 3"),
    "noisy": ("channel", "data: {channel_error_db: [0, 5]}", "min_gain_db: 3, conditions: {channel_error_db: 5}"),
    "room": ("pilots", "data: {generate: true, channels: 40}", "min_gain_db: 3, classical: [linear]"),
    "echoes": ("directions", "", "classical: [music]"),
}
SHORT = QUIET | {"data.epoch_samples": 32}


def named(name, **keys):
    """A small named task of a user's own."""
    kind, more, benchmark = KINDS[name]
    Path("conf/task").mkdir(parents=True, exist_ok=True)
    Path(f"conf/task/{name}.yaml").write_text(
        f"# @package _global_\ndefaults: [{kind}, _self_, {{override /system: tiny}}]\nscene: {{count: 2}}\n{more}\n"
        f"_benchmark: {{name: {name}, cases: 30, {benchmark}}}\n"
    )
    return thzjrc.task(name, config_dir="conf", **keys)


def published(name):
    task = named(name)
    thzjrc.evaluate(task=task, publish=True, logger="csv")
    return task


def scored(task, *methods):
    return score_entries(
        scorer_of(task), [Entry(str(n), "it", each) for n, each in enumerate(methods)], scorer_of(task).batches()
    )


def test_a_method_gets_its_own_copy_and_nothing_of_the_truth():
    task, seen = named("noisy"), []

    def vandal(problem):
        seen.append(problem.covariance)
        design = MMOAltMin()(problem)
        problem.channel.mul_(100), problem.targets.zero_(), problem.comm.zero_(), problem.steering.mul_(9)
        return design

    for each in (task, named("beams")):
        (honest,), (first, after) = scored(each, MMOAltMin()), scored(each, vandal, MMOAltMin())
        np.testing.assert_allclose([first.values["score"], after.values["score"]], [honest.values["score"]] * 2)
    assert seen == [None] * 4


def test_a_design_cannot_report_another_precoder_than_its_parts_give():
    class Flattering(Design):
        @property
        def precoder(self):
            return torch.ones_like(super().precoder) / 4

    def method(problem):
        design = MMOAltMin()(problem)
        return Flattering(design.f_rf, design.f_bb)

    flattering, honest = scored(named("beams"), method, MMOAltMin())
    np.testing.assert_allclose(flattering.values["score"], honest.values["score"])


def test_a_method_from_pilots_hears_through_legal_probes_at_the_tasks_snr_and_sees_no_channel():
    task = named("room")
    linear = task.baselines()["linear"]
    w = linear.estimator.probes.w

    def listening(w, snr_db=0.0):
        estimator = lambda pilots: linear.estimator(pilots)  # noqa: E731
        estimator.probes = Probes(w, snr_db)
        return replace(linear, estimator=estimator)

    class Peeking(FromPilots):
        def design(self, problem, pilots):
            assert not problem.channel.any()
            return super().design(problem, pilots)

    honest, louder, peeking = scored(task, linear, listening(w, 60), Peeking(linear.estimator, linear.solver))
    np.testing.assert_allclose([louder.values["score"], peeking.values["score"]], [honest.values["score"]] * 2)
    for result in scored(
        task, listening(2 * w), listening(w.repeat(2, 1, 1)), listening(torch.ones_like(w) / 4 * w.sum().sgn() + 0.1)
    ):
        assert "probes" in result.failure
    assert "gives only pilots" in scored(task, Direct())[0].failure


@pytest.mark.parametrize(
    "change", [lambda w: w * torch.rand(w.shape), lambda w: w.repeat(4, 1), lambda w: w * torch.nan]
)
def test_a_combiner_that_the_hardware_cannot_set_is_refused(change):
    task = named("echoes")
    music = task.baselines()["music"]
    (result,) = scored(task, Finder("", "", music.find, RadarReceiver(task.system, change(music.receiver.combiner))))
    assert "combiner" in result.failure


@pytest.mark.parametrize(
    "name, keys",
    [
        ("beams", {"_benchmark.min_gain_db": 2}),
        ("beams", {"errors": "typical"}),
        ("room", {"data.positions": 9}),
        ("room", {"data.seed": 1}),
    ],
)
def test_a_changed_task_is_marked_and_never_ranked_or_published(name, keys):
    unchanged = {row["name"]: row["score"] for row in published(name).leaderboard()}
    changed = named(name, **keys)
    board = thzjrc.evaluate(task=changed, logger="csv").metrics["leaderboard"]
    assert all(row["differs"] and "rank" not in row for row in board)
    assert any(abs(row["score"] - unchanged[row["name"]]) > 0.01 for row in board)
    assert changed.score(np.ones((30, *changed.output_shape)))["differs"]
    with pytest.raises(UserError, match="new name"):
        thzjrc.evaluate(task=changed, publish=True)


def test_an_evaluations_ideal_array_takes_the_place_of_its_tasks_errors():
    published("beams")
    rows = thzjrc.evaluate(task=named("beams", errors="raw"), errors="ideal", methods=["mmo"], logger="csv").metrics
    assert "rank" in rows["methods"]["mmo"] and "errors" not in rows["definition"]


def test_a_network_that_knew_other_positions_is_marked_on_the_published_task():
    task = published("room")
    given = {
        "few": thzjrc.train(Small, task=named("room", data={"positions": 9}), **SHORT),
        "all": thzjrc.train(Small, task=task, **SHORT),
    }
    rows = thzjrc.evaluate(given, task=task, logger="csv").metrics["methods"]
    assert "positions is 9, not 32" in rows["few"]["differs"] and "rank" not in rows["few"]
    assert rows["all"]["rank"] and rows["all"]["listens"] == "scattered probes"


def test_a_weakened_rival_stands_beside_the_published_one_and_an_unchanged_one_takes_its_place():
    def rows(task):
        board = thzjrc.evaluate(task=task, methods=["music"], logger="csv").metrics["leaderboard"]
        return [row for row in board if row["name"] == "music"]

    assert [row["label"] for row in rows(published("echoes"))] == ["▶ MUSIC"]
    weak, kept = sorted(rows(named("echoes", sensing={"combiner": "random"})), key=lambda row: "rank" in row)
    assert kept["listens"] == "matched combiner" and weak["listens"] == "random combiner"
    assert kept["rank"] == 1 and "rank" not in weak and "published" in weak["differs"]


def test_a_score_above_the_bound_is_an_error(monkeypatch):
    task = named("beams")
    monkeypatch.setattr(
        type(scorer_of(task)),
        "ceilings",
        lambda _: {"bound": Oracle("", lambda cases: {"score": torch.zeros(len(cases))})},
    )
    thzjrc.evaluate(task=task, methods=["bound"], publish=True, logger="csv")
    with pytest.raises(UserError, match="above the bound"):
        thzjrc.evaluate(task=task, methods=["direct"], logger="csv")


@pytest.mark.parametrize("name", KINDS)
def test_the_ceiling_lies_between_the_best_rival_and_the_bound(name):
    rows = {row["name"]: row for row in published(name).leaderboard()}
    best = max(row["score"] for row in rows.values() if row["kind"] == "classical")
    assert best - 0.15 <= rows["ceiling"]["score"] <= rows["bound"]["score"]


class Frozen(nn.Module):
    def __init__(self, scale=1.0):
        super().__init__()
        self.norm = nn.BatchNorm2d(1).eval().requires_grad_(False)
        self.norm.running_mean += 0.3
        self.norm.train = lambda mode=True: None
        self.scale = nn.Parameter(torch.tensor(scale))
        self.layer = nn.Linear(8, 4)

    def forward(self, inputs):
        return self.layer(self.norm(inputs)) * self.scale.log() / self.scale.log().detach()


def test_the_twin_is_the_network_before_training_and_its_failure_costs_its_row_alone():
    task, module = published("beams"), Frozen(2.0)
    inputs = torch.from_numpy(task.test_inputs()[:2])
    before = module(inputs)
    network = thzjrc.train(module, task=task, out="run", **SHORT)
    for each in (network, thzjrc.load_network("run", module=Frozen(3.0))):
        assert torch.equal(each.untrained()(inputs), before) and not torch.equal(each(inputs), before)
    network.initial_state["module.scale"] = torch.tensor(1.0)  # 0 / 0
    report = thzjrc.evaluate({"mine": network}, task=task, logger="csv")
    assert list(report.metrics["methods"]) == ["mine"] and "untrained has no row" in " ".join(report.notes)
    report = thzjrc.evaluate({"mine": network}, trials=2, curve_trials=1, logger="csv")
    assert "mine_untrained" not in report.metrics["methods"] and "untrained has no row" in " ".join(report.notes)


def test_the_twin_of_one_of_ours_has_the_weights_that_it_began_with():
    network = DeepBFDirect(named("beams").system, 2)
    network.first_price.data.fill_(0.7)
    assert thzjrc.train(network, task=named("beams"), **SHORT).untrained().first_price.item() == pytest.approx(0.7)


def test_a_plain_module_can_hear_through_the_leading_rows_probes():
    keys = {"data.positions": 64}
    default, leading = (
        thzjrc.task("any_site_pilots", sounding={"probes": each}, **keys) for each in ("default", "leading")
    )
    shipped = thzjrc.load_network("any_site").probes.w
    assert torch.allclose(leading.wrapper.probes.w, shipped, atol=1e-6) and not torch.allclose(
        default.wrapper.probes.w, shipped
    )


def row(name, scores, kind="network"):
    return over_seeds(
        [{"name": name, "kind": kind, "score": float(np.mean(each)), "scores": list(each)} for each in scores]
    )


def test_a_small_paired_lead_is_real_and_a_lead_within_the_seeds_spread_is_a_tie():
    rng = np.random.default_rng(0)
    cases, noise = 50 + 7 * rng.normal(size=500), 0.5 * rng.normal(size=(2, 500))
    noise -= noise.mean(1, keepdims=True)
    rows = [
        row("rival", [cases], "classical"),
        row("real", [cases + 0.2 + noise[0]]),
        row("same", [cases + 0.01 + noise[1]]),
        row("lucky", [cases - 0.4, cases + 0.1, cases + 0.6]),
    ]
    real, lucky, same, rival = ranked(rows)
    assert (real["verdict"], same["verdict"], lucky["verdict"]) == ("ahead", "tie", "tie")
    assert real["lead_ci"] == pytest.approx(1.96 * 0.5 / 500**0.5, rel=0.1) and real["score_ci"] > 0.5
    assert (lucky["seeds"], lucky["score_std"]) == (3, pytest.approx(0.5)) and same["rank"] == rival["rank"] > 1


@pytest.mark.draws
def test_runs_that_differ_only_in_their_seed_are_one_row_and_the_command_writes_its_tables():
    task = published("beams")
    job = ("--config-dir", "conf", "task=beams")
    succeed(
        "train", "-m", *job, "model=small", "model.width=8,16", "seed=0,1", *QUICK, "data.epoch_samples=32", "out=sweep"
    )
    succeed("evaluate", *job, "checkpoints=sweep", "controls=false", "logger=csv", "out=report")
    rows = results()["methods"]
    assert {name: each["seeds"] for name, each in rows.items()} == {"model.width_8": 2, "model.width_16": 2}
    runs = [json.loads(file.read_text())["scores"]["test/score"] for file in Path("sweep").glob("*_8-*/run.json")]
    assert (rows["model.width_8"]["score"], rows["model.width_8"]["score_std"]) == pytest.approx(
        (np.mean(runs), np.std(runs, ddof=1)), abs=1e-3
    )
    table = {line["Method"]: line for line in csv.DictReader(Path("report/table.csv").read_text().splitlines())}
    assert float(table["model.width_8"]["Lead"]) == pytest.approx(rows["model.width_8"]["lead"], abs=0.01)
    assert table["model.width_8"]["Weights"] and table["Direct"]["Cases"] == "30"
    assert all(Path("report", name).exists() for name in ("table.tex", "table.md", "score_against_time.png"))
    seeds = [thzjrc.load_network(run) for run in sorted(Path("sweep").glob("*_8-*"))]
    for keys in ({"task": task}, {"trials": 5, "curve_trials": 0}):
        mine = thzjrc.evaluate({"mine": seeds}, logger="csv", **keys).metrics["methods"]["mine"]
        assert mine["seeds"] == 2 and mine["score_std"] > 0 and mine["lead_ci"] > 0 and mine["parameters"] == 19
    with pytest.raises(UserError, match="more than their seed"):
        thzjrc.evaluate({"mine": "sweep"}, task=task)


@pytest.mark.quick
def test_a_users_label_stays_text_in_every_format():
    table = [{"Method": "=a_b & 5% | <i> \\x", "Score": "-1.50 ± 0.20", "Weights": "1,024"}]
    assert as_csv(table).splitlines()[1] == "'=a_b & 5% | <i> \\x,-1.5,0.2,1024"
    assert r"=a\_b \& 5\% \textbar{} \textless{}i\textgreater{} \textbackslash{}x & $-$1.50 $\pm$ 0.20" in as_latex(
        table
    )
    assert r"| =a\_b &amp; 5% \| &lt;i> \\x |" in as_markdown(table)


def test_a_submission_is_scored_again_and_a_false_claim_or_checkpoint_is_refused():
    task = published("beams")
    thzjrc.evaluate({"mine": thzjrc.train(Small, task=task, **SHORT)}, task=task, logger="csv", out="mine")
    job = ("--config-dir", "conf", "submission=mine/submission.json", "seed=7", "overwrite=true", "out=report")
    succeed("evaluate", *job)
    checked = results()["methods"]["mine"]
    assert checked["verdict"] == "holds" and checked["fresh_score"] != checked["score"] == pytest.approx(
        checked["claimed"]
    )
    file = Path("mine/submission.json")
    honest = json.loads(file.read_text())
    file.write_text(json.dumps(honest | {"rows": [honest["rows"][0] | {"score": 99}]}))
    assert "not 99.00" in refuse("evaluate", *job)
    file.write_text(json.dumps(honest | {"definition": honest["definition"] | {"snr_db": 30}}))
    assert "snr_db" in refuse("evaluate", *job)
    file.write_text("[]")
    assert "damaged" in refuse("evaluate", *job)
    file.write_text(json.dumps(honest))
    next(Path("mine/networks").iterdir()).write_bytes(b"other")
    assert "hash differs" in refuse("evaluate", *job)


class Memory(nn.Module):
    """It knows the answers to some inputs, and nothing else."""

    def __init__(self, input_shape, output_shape):
        super().__init__()
        self.inputs, self.outputs = (nn.Parameter(torch.ones(30, *shape)) for shape in (input_shape, output_shape))

    def forward(self, inputs):
        return self.outputs[torch.cdist(inputs.flatten(1), self.inputs.flatten(1)).argmin(1)]


def test_fresh_cases_show_a_network_that_was_tuned_to_the_test_set():
    task = published("beams")
    network = task.network(Memory(task.input_shape, task.output_shape))
    network.recipe = {
        "_target_": f"{__name__}.Memory",
        "input_shape": task.input_shape,
        "output_shape": task.output_shape,
    }
    pairs = list(task.loader("test"))
    network.module.inputs.data = torch.cat([inputs for inputs, _ in pairs])
    network.module.outputs.data = torch.cat([truth.label for _, truth in pairs])
    thzjrc.evaluate({"mine": network}, task=task, logger="csv", out="mine")
    report = thzjrc.evaluate(submission="mine", config_dir="conf", seed=7)
    assert report.metrics["methods"]["mine"]["verdict"] == "worse on fresh cases"


@pytest.mark.parametrize("kind", ["classical", "untrained"])
@pytest.mark.parametrize("time_ms", [0.37, 1.0, 4.21, 33.3])
@pytest.mark.draws
def test_a_board_with_one_row_shows_it_in_the_middle_of_its_picture(kind, time_ms):
    row = {"label": "one", "kind": kind, "score": -3.0, "score_ci": 0.1, "time_ms": time_ms}
    bound = {"label": "bound", "kind": "bound", "score": 5.0}
    pixels = np.array(Image.open(io.BytesIO(score_against_time([row, bound]).png)).convert("RGB"))
    assert (pixels[:, 400:700] == (0x00, 0x72, 0xB2)).all(-1).any()


def test_small_numbers_get_more_digits_unless_they_are_decibels():
    rows = [{"label": "a", "score": 1.0, "error": 0.00123, "gain_gap_db": 0.00123}]
    (row,) = as_table(rows, {"score": "Score", "error": "Error", "gain_gap_db": "Gap"})
    assert (row["Error"], row["Gap"]) == ("0.00123", "0.00")


@pytest.mark.parametrize("title", ["Weights", "Cases"])
def test_a_metric_keeps_a_title_that_one_of_our_columns_has(title):
    rows = [{"label": "a", "score": 1.0, "own": 2.5, "parameters": 7, "cases": 30}]
    (row,) = as_table(rows, {"score": "Score", "own": title})
    assert row[title] == "2.50"
