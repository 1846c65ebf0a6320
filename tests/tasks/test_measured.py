"""A user's task on a finite set of rows, in groups."""

import csv
import runpy
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from helpers import QUIET, ROOT, record, same_weights
from torch import nn
from toy import Net, Sum

import thzjrc
from thzjrc import UserError
from thzjrc.evaluation.submission import SUBMITTED
from thzjrc.statistics import mean_and_interval, wilson_interval
from thzjrc.training.data import DataSettings
from thzjrc.training.finite import FiniteData
from thzjrc.training.setup import with_run_settings

FIRST = {"train": 0, "validation": 50, "test": 70}
DRIVE = np.arange(110) // 10
TERMS = torch.tensor(np.random.default_rng(0).normal(size=(11, 4))[DRIVE] + np.arange(110)[:, None] / 1e3).float()


class Drives(Sum):
    sizes = {"train": 50, "validation": 20, "test": 40}
    benchmark = thzjrc.Benchmark("drives_v1")

    def __init__(self, config=None):
        super().__init__(config)
        self.asked = []

    def draw(self, split, numbers, rng):
        assert max(numbers) < self.sizes[split]
        self.asked += numbers if split == "train" else []
        rows = FIRST[split] + np.array(numbers)
        return thzjrc.Cases(TERMS[rows], TERMS[rows].sum(1), DRIVE[rows])


def train(task, out="run", **keys):
    return thzjrc.train(keys.pop("net", Net), task=task, out=out, **QUIET | {"trainer.max_epochs": 2} | keys)


@pytest.mark.parametrize("samples", [None, 17])
def test_an_epoch_is_each_row_once_in_a_new_order_and_the_count_is_true(samples):
    train(task := Drives(), data={"samples": samples})
    first, second = np.reshape(task.asked, (2, samples or 50)).tolist()
    assert first != second and sorted(first) == sorted(second) == sorted(set(first))
    assert record("run")["samples"] == {"seen": samples or 50, "available": 50}


def test_processes_share_the_rows_out_in_equal_steps():
    served = []
    for rank in range(3):
        data = FiniteData(task := with_run_settings(Drives(), data=DataSettings(batch_size=4)))
        data.trainer = SimpleNamespace(global_rank=rank, world_size=3)
        assert len(list(data.train_dataloader())) == 4
        served += task.asked
    assert sorted(served) == list(range(50))


def test_it_resumes_exactly():
    class Stop(pl.Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 5:
                raise KeyboardInterrupt

    train(Drives(), "whole")
    with pytest.raises(KeyboardInterrupt):
        train(Drives(), checkpoint_every=1, callbacks=[Stop()])
    train(Drives(), resume=True)
    assert same_weights("run", "whole")


def test_intervals_count_drives_and_every_metric_is_a_column():
    report = thzjrc.evaluate({"zero": lambda terms: 0 * terms[:, :1]}, task=Drives(), logger="csv")
    row = report.metrics["methods"]["zero"]
    by_drive = TERMS[70:].sum(1).square().reshape(4, 10).mean(1).numpy()
    assert row["lead_ci"] == pytest.approx(3.182 * by_drive.std(ddof=1) / 2, rel=1e-3) == row["score_ci"]
    line = next(csv.DictReader(report.to_csv().splitlines()))
    assert (
        {"fit", "error ±"} <= line.keys() and (line["Cases"], line["Groups"]) == ("40", "4") and "Weights" not in line
    )


def test_a_share_of_like_frames_is_as_unsure_as_its_few_groups():
    hits, groups = np.repeat([1, 1, 1, 0, 1], 80), np.arange(400) // 80
    assert wilson_interval(hits)[0] > 0.75 and wilson_interval(hits, groups)[0] < 0.3
    assert np.isnan(mean_and_interval([1.0, 2.0], np.zeros(2))[1])


@pytest.mark.parametrize("first, cause", [(65, "group 6 is in both"), (0, "is also in train")])
def test_check_task_refuses_a_group_or_a_row_in_two_splits(monkeypatch, first, cause):
    thzjrc.check_task(Drives())
    monkeypatch.setitem(FIRST, "test", first)
    if not first:
        monkeypatch.setattr("thzjrc.tasks.checking.groups_of", lambda _: None)
    with pytest.raises(UserError, match=cause):
        thzjrc.check_task(Drives())


def test_a_score_without_a_gradient_names_the_two_ways_out_and_a_loss_is_one():
    class Counting(Drives):
        metrics = [thzjrc.Metric("close", lambda answers, totals: (answers[:, 0] - totals).abs() < 0.5)]

    with pytest.raises(UserError, match="loss=.*training_loss"):
        train(Counting())
    train(Counting(), loss=lambda outputs, totals: 1000 + (outputs[:, 0] - totals).abs())
    assert record("run")["scores"]["val/loss"] > 1000


@pytest.mark.parametrize("task", [Drives(), Sum(), "moving_user"], ids=str)
def test_the_loader_and_the_loss_serve_a_loop_of_ones_own(task):
    task = thzjrc.task(task, **{"task.frames": 2}) if isinstance(task, str) else task
    inputs, truth = next(iter(task.loader("train", batch_size=3)))
    outputs = torch.rand(3, *task.output_shape, requires_grad=True)
    task.loss(outputs, truth).backward()
    assert inputs.shape == (3, *task.input_shape) and outputs.grad.any()


def test_a_submission_needs_no_task_and_calls_no_row_fresh():
    entries = {"mine": train(Drives()), "exact": lambda terms: terms.sum(1, keepdim=True)}
    thzjrc.evaluate(entries, task=Drives(), logger="csv", out="mine")
    SUBMITTED.clear()
    with pytest.raises(UserError, match="is a function"):
        thzjrc.evaluate(submission="mine")
    report = thzjrc.evaluate({"exact": entries["exact"]}, submission="mine")
    assert [row["verdict"] for row in report.metrics["methods"].values()] == ["holds"] * 3
    assert "fresh" not in repr(report).lower()


def test_a_table_shows_the_layers_of_instances_and_no_hash():
    nets = {f"w{n}": train(Drives(), f"w{n}", net=nn.Sequential(nn.Linear(4, n), nn.Linear(n, 1))) for n in (2, 3)}
    table = thzjrc.evaluate(nets, task=Drives(), logger="csv").to_markdown()
    assert "Linear 3×4, Linear 1×3" in table and "model.layers" not in table


def test_the_gallerys_example_goes_from_a_file_to_a_table(monkeypatch, capsys):
    script = ROOT / "docs/gallery/measured_sweeps.py"
    monkeypatch.setattr("sys.argv", [script])
    runpy.run_path(str(script), run_name="__main__")
    table = capsys.readouterr().out.partition("Method")[2]
    assert len(script.read_text().splitlines()) <= 60 and table.index("nearest") < table.index("mine, untrained")
