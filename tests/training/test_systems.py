"""Devices, stores and names that used to end badly."""

import shlex
from pathlib import Path

import torch
from helpers import QUICK, contents, refuse, succeed

import thzjrc
from thzjrc.cli.app import explain
from thzjrc.training.distributed import on_cpu


def test_apples_gpu_is_refused_and_auto_passes_it_by(store, monkeypatch):
    assert "float64" in refuse("train", f"data.path={store}", "trainer.accelerator=mps")
    assert "float64" in refuse("generate", "system=tiny", "device=mps")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    assert "float64" in refuse("train", f"data.path={store}", "trainer=gpu") and on_cpu({"accelerator": "auto"})


def test_a_gpu_that_runs_out_of_memory_gets_the_same_advice_as_a_cpu():
    error = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 20.00 MiB")
    assert explain(error, "train") == explain(MemoryError(), "train") is not None


def test_the_command_that_is_advised_for_a_damaged_cached_store_mends_it():
    job = (*QUICK, "system=tiny", "data.generate=true", "data.channels=3", "data.scenes=2", "data.root=my data")
    succeed("train", *job)
    whole = contents("my data")
    (shard,) = Path("my data").glob("*/samples/f_bb/c.*")
    shard.write_bytes(bytes(len(shard.read_bytes())))
    command = refuse("train", *job).strip().removesuffix(".").rpartition("thzjrc-inspect")[2]
    succeed("inspect", *shlex.split(command))
    assert contents("my data") == whole


def test_an_evaluation_on_a_named_task_makes_no_training_store():
    succeed("evaluate", "task=paper_beams", "checkpoints=paper_beams", "controls=false", "logger=csv")
    thzjrc.evaluate(task="room_pilots", logger="csv")
    assert not Path("data").exists()


def test_a_network_named_after_a_method_has_its_own_row(deepbf):
    report = thzjrc.evaluate({"mmo": deepbf}, trials=2, curve_trials=0, logger="csv")
    rows = report.metrics["methods"]
    assert rows["mmo"]["label"] == "MMO-AltMin" and rows["mmo_network"]["parameters"] == 30
