"""`make paper` and `make demo`."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import QUICK, contents, record, succeed, wait_until

from thzjrc import UserError
from thzjrc.cli import demo, paper


def test_the_pipeline_goes_on_after_a_kill_and_ends_in_one_page(monkeypatch):
    command = [sys.executable, "-m", "thzjrc.cli.paper", "out", "1000", "2", "tiny"]
    monkeypatch.setenv("WANDB_MODE", "disabled")
    first = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True)
    assert "Expect 200" in first.stdout.readline()
    wait_until(Path("out/runs/mixer/mixer.ckpt").exists, first)
    os.killpg(first.pid, signal.SIGKILL)
    first.communicate()
    labels = contents("out/data")
    page = paper.paper(Path("out"), paper.Pipeline(1000, 2, "tiny")).read_text()
    for words in ("DeepBF, untrained", "DeepMUSIC", "MMO-AltMin", "MUSIC", "labels matter", "800 distinct training"):
        assert words in page
    assert contents("out/data") == labels and len(Path("out/curve/labels.csv").read_text().splitlines()) == 1 + 8


def test_a_disk_that_is_too_small_is_refused_before_anything_is_written():
    with pytest.raises(UserError, match="LABELS=20000"):
        paper.paper(Path("out"), paper.Pipeline(10**9))
    assert not Path("out").exists()


def test_the_curves_reach_the_whole_training_split_and_thirty_thousand():
    assert paper.Pipeline(10**6).sizes("mixer") == [100, 1000, 10**4, 10**5, 800_000]
    assert paper.Pipeline(10**6).sizes("deepbf") == [100, 1000, 10**4, 30_000]


def test_the_demo_trains_beside_the_run_of_an_older_demo(store):
    succeed("train", "model=deepbf", f"data.path={store}", *QUICK, "out=demo/runs/deepbf")
    older = contents("demo/runs/deepbf")
    for _ in range(2):
        run = demo._trained(Path("demo"), "deepbf", experiment="deepbf_fast", data=store, logger="csv")
        assert run == Path("demo/runs/deepbf_2") and record(run)["status"] == "finished"
    assert contents("demo/runs/deepbf") == older and Path("demo/deepbf.ckpt").exists()
