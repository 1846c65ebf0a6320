"""What the second release wrote still opens. `released/record_v2.py` made the files."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, contents, results, succeed
from released import record, record_v2

from thzjrc import load_network, open_dataset
from thzjrc.solvers import Problem

V2 = ROOT / "tests/released/v2"
VALUES = np.load(V2 / "values.npz")


@pytest.fixture
def released(in_an_empty_folder):
    shutil.copytree(V2, ".", dirs_exist_ok=True)
    with tarfile.open("runs.tar.xz") as archive:
        archive.extractall(filter="data")


def command(name, *more):
    return [*record_v2.COMMANDS[name].split(), f"out={name}", *more]


@pytest.mark.parametrize("store", record_v2.STORES)
def test_a_store_opens_with_the_same_values_and_is_left_alone(released, store):
    for name, values in record.contents(store).items():
        np.testing.assert_allclose(values, VALUES[f"{store}.{name}"], rtol=1e-4, atol=1e-4)
    dataset, before = open_dataset(store), contents(store)
    assert dataset.config.hash == dataset.hash
    succeed(*command(store))
    assert "Verified" in succeed("inspect", store, "verify=true") and contents(store) == before


@pytest.mark.parametrize("store", record_v2.STORES)
def test_a_store_that_lost_its_records_is_made_again_as_it_was(released, store):
    for file in Path(store, "records").iterdir():
        file.unlink()
    succeed(*command(store))
    made = record.contents(store)
    np.testing.assert_allclose(made["channel"], VALUES[f"{store}.channel"], atol=1e-4)
    np.testing.assert_allclose(made["rate"], VALUES[f"{store}.rate"], atol=0.05)


def test_the_checkpoints_give_the_same_output(released):
    pilots, sector = load_network("pilots/deepbf_pilots.ckpt"), load_network("sector/deepmusic_sector.ckpt")
    np.testing.assert_allclose(record.outputs(sector, VALUES["channel"]), VALUES["sector"], atol=2e-2)
    beams = pilots.precoder(Problem(pilots.system, VALUES["channel"], eta=1))
    np.testing.assert_allclose(beams.detach(), VALUES["pilots"], atol=1e-4)


@pytest.mark.parametrize("run, model", [("pilots", "deepbf_pilots"), ("sector", "deepmusic_sector")])
def test_a_finished_run_is_left_alone_and_its_checkpoint_fine_tunes(released, run, model):
    before = contents(run)
    succeed(*command(run, "resume=true"))
    assert contents(run) == before
    succeed(*command(run, f"init={run}/{model}.ckpt", "optimizer.lr=1e-5", "out=tuned"))
    old, new = (load_network(f"{folder}/{model}.ckpt") for folder in (run, "tuned"))
    assert 0 < max((a - b).abs().max() for a, b in zip(old.parameters(), new.parameters(), strict=True)) < 1e-2


def test_the_checkpoints_are_evaluated_under_their_released_names(released):
    keys = ("trials=2", "curve_trials=0", "logger=csv")
    succeed("evaluate", "deepbf=pilots", "site=room", *keys, "out=a")
    succeed("evaluate", "deepmusic=sector", *keys, "out=b")
    assert {"deepbf", "deepbf_untrained", "lookup", "omp_random"} <= set(results("a")["methods"])
    assert {"deepmusic", "deepmusic_untrained", "music", "ml"} <= set(results("b")["directions"])


def test_an_unfinished_pilots_run_resumes_to_the_weights_of_the_finished_one(released):
    succeed(*command("unfinished", "resume=true"))
    resumed, finished = (load_network(f"{run}/deepbf_pilots.ckpt") for run in ("unfinished", "pilots"))
    torch.testing.assert_close(list(resumed.parameters()), list(finished.parameters()), atol=1e-3, rtol=0)
    assert len(list(Path("unfinished/logs").iterdir())) == 2


def test_a_design_from_pilots_is_written_as_it_was(released):
    succeed(*command("beams.npz", "overwrite=true", "wave=conjugate"))
    old, new = np.load(V2 / "beams.npz"), np.load("beams.npz")
    assert all(old[name].shape == new[name].shape for name in old)
    for name in ("valid", "unlike_site", "gain_db", "target_gain_db", "targets", "format_version"):
        np.testing.assert_allclose(new[name], old[name], atol=0.05)
