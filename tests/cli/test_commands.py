import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import QUICK, refuse, succeed

COMMANDS = ("generate", "inspect", "train", "evaluate", "design")


@pytest.mark.parametrize(
    "command, arguments, cause",
    [
        ("generate", "system.streams=17", "system.rf_chains=16"),
        ("generate", "system.span=10", "64 to 1009"),
        ("generate", "system.structure=partial system.rf_chains=10", "system.span=103"),
        ("generate", "eta=1.5", "[0, 1]"),
        ("generate", "eta=nan", "[0, 1]"),
        ("generate", "eta=high", "eta='high'"),
        ("generate", "eta=0.1,0.2", "-m"),
        ("generate", "channels=0", "channels=0"),
        ("generate", "seed=-1", "seed=-1"),
        ("generate", "scene.count=0", "eta=1"),
        ("generate", "system.tx=[100000,100000]", "limit"),
        ("generate", "channels=1000000 scenes=1000000", "limit"),
        ("generate", "task_index=3 task_count=3", "task_index=3"),
        ("generate", "chanels=3", "Did you mean channels?"),
        ("generate", "rf_chains=3", "Did you mean system.rf_chains?"),
        ("generate", "+system.stream=3", "Did you mean system.streams?"),
        ("generate", "system=papr", "Did you mean paper?"),
        ("generate", "system.tx=[4,", "Cannot read"),
        ("generate", "--eta 0.3", "key=value"),
        ("inspect", "nowhere", "no dataset at nowhere"),
        ("train", "data.path=nowhere", "no dataset at nowhere"),
        ("train", "", "data.path="),
        ("train", "trainer.max_epoch=1", "Did you mean max_epochs?"),
        ("train", "model.layer=1", "Did you mean model.layers?"),
        ("train", "monitor.metric=accuracy", "val/loss"),
        ("train", "model=deepbf_paper model.hidden=100000 data.generate=true", "GB are free"),
        ("train", "model=deepmusic system=tiny scene.count=4", "1 to 3 targets"),
        ("evaluate", "deepbf=nothing.ckpt", "nothing.ckpt"),
        ("evaluate", "methods=[mmo,diret]", "Did you mean direct?"),
        ("evaluate", "figures=[12]", "no figure 12"),
        ("evaluate", "figures=[learned]", "deepbf="),
        ("design", "", "channel="),
        ("design", "channel=H.npy", "eta=1"),
        ("design", "channel=lost.npy eta=1", "no file lost.npy"),
        ("design", "channel=H.npy eta=1 out=beams.txt", ".npz or .mat"),
        ("design", "channel=H.npy eta=1 method=deepbf", "checkpoint="),
        ("design", "channel=H.npy eta=1 min_gain_db=3", "method=direct"),
        ("design", "channel=H.npy eta=1 method=taltmin system.structure=full", "partial"),
    ],
)
def test_an_impossible_setting_is_refused_in_one_line_before_any_work(command, arguments, cause):
    Path("H.npy").touch()  # it is empty, so reading it would give another error
    assert cause in refuse(command, *arguments.split()) and os.listdir() == ["H.npy"]


def test_a_mismatch_with_a_dataset_or_a_checkpoint_is_refused_by_name(store, deepbf, deepmusic):
    assert "system.rf_chains is 4, not 16" in refuse("train", f"data.path={store}", "system.rf_chains=16")
    assert "system.tx" in refuse("train", f"data.path={store}", "system=paper")
    assert "system.streams is 2, not 1" in refuse("evaluate", f"deepbf={deepbf}", "system.streams=1")
    assert "system.tx" in refuse("evaluate", f"deepmusic={deepmusic}", "system.tx=[8,8]")
    assert "DeepMUSIC" in refuse("evaluate", f"deepbf={deepmusic}")


@pytest.mark.parametrize("command", COMMANDS)
def test_help_lists_keys_and_examples_without_loading_torch(command):
    code = f"import sys, thzjrc.cli as cli; cli.{command}(['--help']); print('torch' in sys.modules)"
    out = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert f"  thzjrc-{command} " in out and ("verify=" if command == "inspect" else "system.streams=4") in out
    assert out.endswith("False\n")


@pytest.mark.parametrize("name", ["my data, é=1 (2) [x].NPY", "it's ${HOME}.npy", "2024"])
def test_paths_need_no_more_quoting_than_the_shells(name):
    with Path(name).open("wb") as file:
        np.save(file, np.ones((4, 16), complex))
    succeed("design", "system=tiny", "eta=1", f"channel={name}", "out=résultats, a=b/beams 1.NPZ")
    assert np.load("résultats, a=b/beams 1.NPZ")["valid"].all()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "thzjrc[dask]" in refuse("generate", "scheduler=tcp://127.0.0.1:1")


def test_wandb_can_be_turned_off(store):
    succeed("train", *QUICK[:-1], f"data.path={store}", "logger.mode=disabled", "out=run")
    assert Path("run/metrics.csv").exists() and not Path("run/wandb").exists()


@pytest.mark.parametrize("command", ["generate", "evaluate"])
def test_a_key_for_reading_a_file_is_refused_without_the_file(command):
    assert "variable has no effect without channel=" in refuse(command, "system=tiny", "variable=H", "out=out")


@pytest.mark.parametrize("key", ["axes=[slot,sample,rf]", "conjugate=true", "variable=y"])
def test_a_key_for_reading_channels_is_not_taken_to_have_read_pilots(key):
    np.save("y.npy", np.ones((4, 4, 16), complex))
    job = ("pilots=y.npy", "wave=physical", "checkpoint=any_site", "targets=[[20,90]]")
    assert "has no effect without channel=" in refuse("design", *job, key)


def test_a_convention_of_targets_is_not_taken_to_hold_for_a_scene():
    assert "without targets=" in refuse("evaluate", "scene.elevation=[0,10]", "elevation_from=horizon")
    assert not Path("out").exists()


def test_designs_that_would_fill_the_disk_are_refused_before_the_first(monkeypatch):
    np.save("H.npy", np.ones((100, 4, 16), complex))
    job = ("design", "channel=H.npy", "system=tiny", "eta=1")
    monkeypatch.setattr("thzjrc.io.designs.free_bytes", lambda _: 100_000)
    assert "100 designs need 0.12 MB" in refuse(*job) and not Path("beams.npz").exists()
    monkeypatch.setattr("thzjrc.io.designs.free_bytes", lambda _: 120_000)
    succeed(*job)
    assert 2 * sum(np.load("beams.npz")[name].nbytes for name in ("f_rf", "f_bb")) == 115_200
