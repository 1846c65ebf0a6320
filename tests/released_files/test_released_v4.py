"""What 8511e87 wrote still opens. `released/record_v4.py` made the files."""

import tarfile

import pytest
import torch
from helpers import ROOT, contents
from released import record_v4
from toy import Net, Sum

import thzjrc


@pytest.fixture(autouse=True)
def released(in_an_empty_folder):
    with tarfile.open(ROOT / "tests/released/v4/files.tar.xz") as archive:
        archive.extractall(filter="data")


@pytest.mark.parametrize("name", record_v4.RUNS)
def test_a_finished_run_is_left_alone_and_an_unfinished_one_resumes_to_its_weights(name):
    before = contents(name)
    finished, resumed = (record_v4.train(name, out) for out in (name, f"unfinished_{name}"))
    torch.testing.assert_close(list(resumed.parameters()), list(finished.parameters()), atol=1e-3, rtol=0)
    assert contents(name) == before


def test_a_tracker_follows_a_user():
    tracker = thzjrc.load_network("tracker").start(targets=[[30, 90]], wave="physical")
    assert tracker.step(tracker.probes.sum(-2)).gain_db > 15


def test_a_submission_holds():
    report = thzjrc.evaluate(submission="submitted", imports=[Sum.__module__, Net.__module__], seed=7, logger="csv")
    assert report.metrics["methods"]["mine"]["verdict"] == "holds"
