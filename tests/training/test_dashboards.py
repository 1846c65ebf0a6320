import os
import signal
from pathlib import Path

import psutil
import pytest
import pytorch_lightning as pl
import torch
from helpers import QUICK, QUIET, record, refuse, run, succeed, wait_until, wandb_runs
from pytorch_lightning.callbacks import ModelCheckpoint
from shortcuts import Forked

import thzjrc

SLOW = ("model.layers=1", "trainer.max_epochs=1000", "checkpoint_every=1")


class Interrupt(pl.Callback):
    def on_train_batch_end(self, *_):
        raise KeyboardInterrupt


class Spoil(pl.Callback):
    """Ruins the weights in the last epoch, so that an earlier network is kept."""

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1:
            module.network.size.data.fill_(-1)


def test_a_signal_to_every_process_of_a_job_is_an_interruption(store):
    process = Forked(
        "train", *QUICK, *SLOW, f"data.path={store}", "logger=wandb", "trainer.log_every_n_steps=1", "out=run"
    )
    wait_until(Path("run/checkpoints/last.ckpt").exists, process)
    for helper in psutil.Process(process.pid).children(recursive=True):
        helper.terminate()
    process.terminate()
    assert process.wait(60) == 143 and record("run")["status"] == "interrupted"


def test_ctrl_c_says_how_to_resume(store):
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        thzjrc.train("deepbf", store, callbacks=[Interrupt()], out="call", **QUIET)
    assert signal.getsignal(signal.SIGINT) == handler and record("call")["status"] == "interrupted"
    status, _, err = run(
        "train", *QUICK, f"data.path={store}", f"callbacks.stop._target_={__name__}.Interrupt", "out=run"
    )
    assert status == 130 and "resume=true" in err


@pytest.mark.parametrize("name", ["USR2", "USR1", "URG"])
def test_submitit_requeues_only_after_the_state_is_saved(store, monkeypatch, name):
    number = getattr(signal, f"SIG{name}")
    if name != "USR2":
        monkeypatch.setenv("SUBMITIT_PREEMPT_SIGNAL", name)

    class Warn(pl.Callback):
        def on_train_batch_start(self, *_):
            os.kill(os.getpid(), number)

    def submitits(*_):
        raise SystemExit(Path("run/checkpoints/last.ckpt").exists() and record("run")["status"])

    monkeypatch.setenv("SUBMITIT_EXECUTOR", "local")
    monkeypatch.setenv("SUBMITIT_LOCAL_JOB_ID", "7")
    before = signal.signal(number, submitits)
    with pytest.raises(SystemExit, match="requeued"):
        thzjrc.train("deepbf", store, callbacks=[Warn()], out="run", **QUIET)
    signal.signal(number, before)
    thzjrc.train("deepbf", store, out="run", **QUIET)
    assert record("run")["status"] == "finished" and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_batch_script_without_srun_is_refused(store, monkeypatch):
    for name, value in {"JOB_ID": 1, "JOB_NAME": "x", "NTASKS": 2, "PROCID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert "srun" in refuse("train", f"data.path={store}", "trainer.devices=2")


def test_a_sweep_keeps_the_traceback_of_a_users_bug_and_names_its_runs():
    Path("buggy.py").write_text("import torch\ndef net(size):\n    return torch.nn.LazyLinear(4 // size)\n")
    job = ("task=channel", "model=module", "model._target_=buggy.net", "+model.size=1,0", "system=tiny")
    status, _, err = run("train", "-m", *QUICK, *job, "trainer.max_steps=1", "logger=wandb", "out=sweep")
    (saved,) = Path("sweep").glob("*/traceback.txt")
    assert status == 1 and str(saved) in err and "4 // size" in saved.read_text()
    assert [(each["run"].run_group, each["run"].display_name) for each in wandb_runs("sweep")] == [
        ("sweep", "model.size=1")
    ]


def test_lineage_runs_from_the_dataset_through_the_kept_network_to_its_evaluation():
    store = thzjrc.generate("data/tiny", system="tiny", channels=5, scenes=4, workers=1, logger="wandb")
    keys = QUIET | {"logger": {"tags": ["a"], "notes": "b"}, "trainer.max_epochs": 2}
    network = thzjrc.train("deepbf", store, callbacks=[Spoil()], out="run", **keys)
    report = thzjrc.evaluate(network, trials=2, controls=False, out="report")
    (made,), (trained,), (scored,) = (wandb_runs(folder) for folder in ("data", "run", "report"))
    assert made["made"] == trained["used"] == {f"dataset-{store.hash}"} and trained["made"] == scored["used"] != set()
    assert not made["uploads"] and (list(trained["run"].tags), trained["run"].notes) == (["a"], "b")
    kept = record("run")["scores"]
    assert trained["summary"]["val/rate"] == kept["val/rate"] > trained["last"]["val/rate"]
    assert trained["axes"]["val/*"] == "trainer/global_step" and trained["config"]["data"]["channels"] == 5
    assert scored["config"]["system"]["tx"] == [4, 4]
    assert scored["last"]["methods/deepbf/rate"] == report.metrics["methods"]["deepbf"]["rate"]


def test_the_users_own_run_stays_open(store, caplog):
    import wandb

    with wandb.init(dir=".", settings=wandb.Settings(silent=True, console="off")) as theirs:
        thzjrc.train("deepbf", store, out="run", **QUIET | {"logger": "wandb"})
        assert wandb.run is theirs and "val/loss" in dict(theirs.summary) and "your open W&B run" in caplog.text
        assert record("run")["wandb_id"] == theirs.id


def test_several_loggers_at_once_and_any_callback(store, monkeypatch):
    from mlflow import MlflowClient
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    job = (
        "logger=[tensorboard,mlflow]",
        "callbacks=learning_rate",
        "trainer.log_every_n_steps=1",
        f"data.path={store}",
    )
    succeed(
        "train", *QUICK[:-1], *job, f"callbacks.keep._target_={ModelCheckpoint.__module__}.ModelCheckpoint", "out=run"
    )
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    loss, client = record("run")["scores"]["val/loss"], MlflowClient(Path("run/mlruns").absolute().as_uri())
    (logged,) = client.search_runs([client.get_experiment_by_name("thzjrc").experiment_id])
    events = EventAccumulator("run/tensorboard/train").Reload()
    assert logged.data.metrics["val/loss"] == loss == pytest.approx(events.Scalars("kept/val/loss")[0].value)
    assert any(name.startswith("lr-") for name in logged.data.metrics) and not Path("run/wandb").exists()
    assert isinstance(thzjrc.load_network("run"), torch.nn.Module) and list(Path("run/logs").rglob("*.ckpt"))
    assert "not a pytorch_lightning.Callback" in refuse("train", "callbacks.x._target_=builtins.dict")
