"""Whatever tidies up deletes only the files that it wrote."""

from pathlib import Path

import pytest
from helpers import QUICK, QUIET, contents, refuse, succeed
from pytorch_lightning.callbacks import ModelCheckpoint

import thzjrc

RUN = {"system": "tiny", "out": "run", "data.epoch_samples": 32} | QUIET


def put(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text("mine")


@pytest.mark.parametrize("name", ["notes.txt", "old.ckpt", "last.ckpt", "best.ckpt", "deep/last.ckpt"])
def test_a_finished_run_keeps_what_the_user_put_among_its_checkpoints(name):
    put(f"run/checkpoints/{name}")
    thzjrc.train("deepbf_direct", **RUN)
    assert contents("run/checkpoints") == {name: b"mine"} and not Path("run/thzjrc-checkpoints").exists()
    assert thzjrc.load_network("run").file.name == "deepbf_direct.ckpt"


def test_a_finished_run_keeps_what_a_model_checkpoint_wrote_under_our_names():
    thzjrc.train("deepbf_direct", callbacks=[ModelCheckpoint("run/checkpoints", "best", save_last=True)], **RUN)
    assert set(contents("run/checkpoints")) == {"best.ckpt", "last.ckpt"}


def test_figures_that_start_afresh_delete_only_their_trials():
    job = ("system=tiny", "figures=[rate_snr]", "workers=1", "logger=csv", "out=figures", "overwrite=true")
    succeed("evaluate", *job, "trials=2")
    (kept,) = Path("figures/trials").iterdir()
    put("figures/trials/mine/0.json", kept / "notes.json")
    succeed("evaluate", *job, "trials=1")
    assert set(contents("figures/trials")) == {"mine/0.json", f"{kept.name}/notes.json", f"{kept.name}/0.json"}


def test_a_sweep_leaves_a_list_of_failures_that_it_did_not_write():
    put("sweep/failures.txt")
    assert "already holds failures.txt" in refuse(
        "train", "-m", "model=deepbf_direct", "system=tiny", "seed=0,1", *QUICK, "out=sweep"
    )
    assert contents("sweep") == {"failures.txt": b"mine"}
