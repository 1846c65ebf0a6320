"""W&B, MLflow and TensorBoard, each against what its own library does."""

import os
import socket
from pathlib import Path
from urllib.parse import unquote

import pytest
import pytorch_lightning as pl
from helpers import QUICK, QUIET, record, refuse, succeed, wandb_runs
from pytorch_lightning.loggers import CSVLogger

import thzjrc

EACH_STEP = QUIET | {"trainer.log_every_n_steps": 1, "checkpoint_every": 1}


class Stop(pl.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 2:
            raise KeyboardInterrupt


def resumed(store, **keys):
    with pytest.raises(KeyboardInterrupt):
        thzjrc.train("deepbf", store, callbacks=[Stop()], out="run", **EACH_STEP | keys)
    thzjrc.train("deepbf", store, resume=True, out="run", **EACH_STEP | keys)


@pytest.mark.parametrize("in_a_list", [False, True])
def test_a_lightning_logger_is_used_alone_or_in_a_list_and_handed_back_as_it_was(store, in_a_list):
    logger = CSVLogger("mine")
    thzjrc.train("deepbf", store, out="run", **EACH_STEP | {"logger": [logger, "tensorboard"] if in_a_list else logger})
    assert "val/loss" in Path(logger.log_dir, "metrics.csv").read_text() and "log_metrics" not in vars(logger)
    assert Path("run/tensorboard").exists() == in_a_list and not Path("run/wandb").exists()


def test_wandbs_id_folder_and_dryrun_are_obeyed_and_an_offline_run_resumes(store, monkeypatch):
    for name, value in {"RUN_ID": "chosen", "DIR": "elsewhere", "MODE": "dryrun"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    resumed(store, logger="wandb")
    assert {each["id"] for each in wandb_runs("elsewhere")} == {"chosen"} and not wandb_runs("run")
    assert any("val/loss" in each["logged"] for each in wandb_runs("elsewhere"))


def test_a_path_with_a_hash_sign_is_referred_to_whole_and_an_upload_can_be_declined(caplog):
    store = thzjrc.generate("a#b/tiny", system="tiny", channels=3, scenes=2, workers=1)
    thzjrc.train("deepbf", store, out="run#1", **QUIET | {"logger": {"upload": False}})
    (run,) = wandb_runs("run#1")
    assert not run["uploads"] and run["made"] and "failed" not in caplog.text
    assert (
        all(Path(unquote(uri.removeprefix("file://"))).is_file() for uri in run["references"])
        and len(run["references"]) == 2
    )


def test_a_tag_that_wandb_would_refuse_is_refused_at_once(store):
    assert "64 characters" in refuse("train", f"data.path={store}", f"logger.tags=[{'x' * 65}]")


def test_a_resumed_run_is_one_run_in_mlflow_and_the_environment_is_left_alone(store, monkeypatch):
    import mlflow

    before = (
        {name: value for name, value in os.environ.items() if name.startswith("MLFLOW")},
        mlflow.is_tracking_uri_set(),
    )
    resumed(store, logger="mlflow")
    assert (
        {name: value for name, value in os.environ.items() if name.startswith("MLFLOW")},
        mlflow.is_tracking_uri_set(),
    ) == before
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    client = mlflow.MlflowClient(Path("run/mlruns").absolute().as_uri())
    (run,) = client.search_runs([client.get_experiment_by_name("thzjrc").experiment_id])
    assert {each.step for each in client.get_metric_history(run.info.run_id, "train/loss")} == {0, 1, 2, 3}
    assert run.info.status == "FINISHED"


def test_an_mlflow_server_that_is_down_does_not_end_the_training(store, caplog):
    with socket.socket() as unanswered:  # it holds a port of this machine, and never listens
        unanswered.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{unanswered.getsockname()[1]}"
        thzjrc.train("deepbf", store, out="run", **QUIET | {"logger": "mlflow", "logger.mlflow_uri": address})
    assert record("run")["status"] == "finished" and "MLflow did not answer" in caplog.text


def test_a_logger_that_fails_midway_is_not_called_again(store):
    class Failing(CSVLogger):
        calls = 0

        def log_metrics(self, *_, **__):
            self.calls += 1
            raise ConnectionError

    logger = Failing("mine")
    thzjrc.train("deepbf", store, out="run", **EACH_STEP | {"logger": logger})
    assert record("run")["status"] == "finished" and logger.calls == 1


def test_tensorboards_hparams_tab_has_the_settings_and_the_scores(store):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from tensorboard.plugins.hparams import metadata

    succeed("train", *QUICK, "logger=tensorboard", f"data.path={store}", "optimizer.lr=0.02", "out=run")
    content = EventAccumulator("run/tensorboard/train").Reload().PluginTagToContent("hparams")
    session = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG])
    experiment = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG])
    assert session.hparams["optimizer.lr"].number_value == 0.02
    assert "kept/val/score" in [each.name.tag for each in experiment.metric_infos]
