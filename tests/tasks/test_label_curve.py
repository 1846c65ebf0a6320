"""`data.samples`, the count of samples that a run saw, and the curve over it."""

import csv
from pathlib import Path

import pytest
import torch
from helpers import QUICK, record, refuse, succeed

import thzjrc
from thzjrc.tasks.setups.channel import StoredBeams


@pytest.mark.parametrize("samples", [1, 7, 30, 64])
def test_an_epoch_holds_exactly_that_many_training_labels_from_all_over_the_split(store, samples):
    dataset = thzjrc.open_dataset(store)
    stored = torch.stack([torch.from_numpy(sample.label) for sample in dataset]).flatten(1)
    data = StoredBeams(
        thzjrc.task("channel", {"path": store, "batch_size": 4, "epoch_samples": 48, "samples": samples})
    )
    served = torch.cat([batch.label for batch in data.train_dataloader()]).flatten(1)
    rows = set((served[:, None] - stored).abs().sum(-1).argmin(1).tolist())
    assert len(rows) == samples and rows <= set(dataset.split("train")) and data.sample_count() == (samples, 64)
    assert len({row // 8 for row in rows}) == min(samples, 8)  # channels


def test_every_run_prints_and_records_its_distinct_samples(store, deepmusic, deepbf_pilots):
    printed = succeed("train", *QUICK, f"data.path={store}", "data.epoch_samples=32", "out=run")
    assert "32 distinct training samples of 64" in printed and record("run")["samples"] == {"seen": 32, "available": 64}
    assert thzjrc.load_network(deepmusic).origin["samples"] == {"seen": 64, "available": None}
    assert thzjrc.load_network(deepbf_pilots).origin["samples"] == {"seen": 480, "available": 480}


def test_samples_that_are_not_there_are_refused(store):
    assert "64 training samples" in refuse("train", f"data.path={store}", "data.samples=65")
    assert "no effect" in refuse("train", "model=deepbf_direct", "data.samples=5")


@pytest.mark.draws
def test_one_multirun_and_its_evaluation_draw_the_curve(store):
    job = ("task=channel", "model=mixer", f"data.path={store}", "data.epoch_samples=640", "optimizer.lr=0.01", *QUICK)
    succeed("train", "-m", *job, "data.samples=1,64", "out=sweep")
    succeed("evaluate", "checkpoints=sweep", "trials=20", "curve_trials=0", "logger=csv", "out=report")
    few, many = csv.DictReader(Path("report/labels.csv").read_text().splitlines())
    assert (few["labels"], many["labels"]) == ("1", "64") and float(many["score"]) > float(few["score"])
    assert "Do the labels matter?" in Path("report/report.html").read_text()
