"""What the first release wrote still opens. `released/record.py` made the files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, contents, refuse, succeed
from released import record

from thzjrc.data_gen import open_dataset
from thzjrc.models import load_network

V1 = ROOT / "tests/released/v1"
VALUES = np.load(V1 / "values.npz")


@pytest.fixture
def released(in_an_empty_folder):
    shutil.copytree(V1, ".", dirs_exist_ok=True)


def command(name, *more):
    return [*record.COMMANDS[name].split(), f"out={name}", *more]


@pytest.mark.parametrize("store", ["drawn", "imported"])
def test_a_store_opens_with_the_same_values_and_is_left_alone(released, store):
    for name, values in record.contents(store).items():
        np.testing.assert_allclose(values, VALUES[f"{store}.{name}"], rtol=1e-5, atol=1e-5)
    dataset, before = open_dataset(store), contents(store)
    assert dataset.config.hash == dataset.hash
    succeed(*command(store))
    assert "Verified" in succeed("inspect", store, "verify=true") and contents(store) == before


def test_a_half_finished_store_finishes_and_verifies(released):
    assert "not whole" in refuse("inspect", "half", "verify=true")
    succeed(*command("half"))
    succeed("inspect", "half", "verify=true")
    np.testing.assert_allclose(record.contents("half")["label"], VALUES["drawn.label"], atol=2e-3)


def test_a_matching_store_is_found_again(released):
    keys = "system=tiny channels=3 scenes=2"
    succeed("generate", *keys.split(), "workers=1", "out=data/old")
    attributes = json.loads(Path("data/old/zarr.json").read_text())["attributes"]
    old = json.loads(Path("drawn/zarr.json").read_text())["attributes"]
    assert attributes["config"] == old["config"] | {"channels": 3, "scenes": 2, "shard_size": 1024}
    assert attributes["format_version"] == 1


@pytest.mark.parametrize("model", record.MODELS)
def test_a_checkpoint_gives_the_same_output_and_fine_tunes(released, model):
    old = load_network(f"{model}.ckpt")
    np.testing.assert_allclose(record.outputs(old, VALUES["channel"]), VALUES[model], atol=2e-3)
    keys = f"model={model} init={model}.ckpt {record.MODELS[model]} {record.QUICK}"
    succeed("train", *keys.split(), "trainer.max_epochs=1", "data.epoch_samples=4", "optimizer.lr=1e-5", "out=tuned")
    pairs = zip(old.parameters(), load_network(f"tuned/{model}.ckpt").parameters(), strict=True)
    assert 0 < max((before - after).abs().max() for before, after in pairs) < 1e-3


def test_an_unfinished_run_resumes_to_the_weights_of_the_finished_one(released):
    succeed(*command("unfinished", "resume=true"))
    resumed, finished = (load_network(f"{run}/deepbf.ckpt").state_dict() for run in ("unfinished", "finished"))
    torch.testing.assert_close(resumed, finished, atol=1e-3, rtol=0)
    assert len(list(Path("unfinished/logs").iterdir())) == 2


def test_a_finished_run_is_left_alone(released):
    before = contents("finished")
    succeed(*command("finished", "resume=true"))
    assert "optimizer.lr" in refuse(*command("finished", "resume=true", "optimizer.lr=0.5"))
    assert contents("finished") == before


def test_a_design_file_is_written_as_it_was(released):
    succeed(*command("beams.npz", "overwrite=true"))
    old, new = np.load(V1 / "beams.npz"), np.load("beams.npz")
    assert all(old[name].shape == new[name].shape for name in old)
    for name in ("valid", "rate", "gain_db", "cost", "f_rf", "f_bb", "targets", "format_version"):
        np.testing.assert_allclose(new[name], old[name], atol=2e-2)
