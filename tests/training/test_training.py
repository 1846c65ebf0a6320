import signal
import subprocess
from functools import partialmethod
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import pytorch_lightning as pl
from helpers import QUICK, TINY, contents, logged, record, refuse, same_weights, start, succeed, wait_until, wandb_runs
from shortcuts import Forked
from tqdm import tqdm

import thzjrc
from thzjrc import __version__
from thzjrc.data_gen import open_dataset
from thzjrc.files import atomic
from thzjrc.models import load_network
from thzjrc.tasks.setups.channel import StoredBeams
from thzjrc.training.curves import write_curves
from thzjrc.training.loaders import ShuffledRows
from thzjrc.training.setup import setup_of

CNN = ("model=deepbf_paper", "model.width=4", "model.hidden=16", "data.batch_size=4")  # it has dropout


def fingerprints(batches):
    return [float(label.real.sum()) for batch in batches for label in batch.label]


def test_a_small_buffer_still_delivers_each_sample_once_in_a_new_order(store):
    dataset = open_dataset(store)
    rows = ShuffledRows(dataset, range(3, 62), batch_size=4, buffer_mb=0.008)
    assert rows.slab * rows.slabs_in_buffer < 30
    first, second = (fingerprints(map(rows, range(k * len(rows), (k + 1) * len(rows)))) for k in (0, 1))
    expected = sorted(float(dataset[i].label.real.sum()) for i in range(3, 62))
    assert first != second and sorted(first) == sorted(second) == pytest.approx(expected, abs=1e-5)
    batch = rows(5)
    assert batch.truth.cost(batch.label).max() <= max(sample.cost for sample in dataset) + 1e-4


def test_ddp_ranks_get_disjoint_samples(store):
    seen = []
    for rank in (0, 1):
        data = StoredBeams(thzjrc.task("channel", {"path": store, "batch_size": 4}))
        data.trainer = SimpleNamespace(global_rank=rank, world_size=2)
        seen.append(set(fingerprints(data.train_dataloader()) + fingerprints(data.val_dataloader())))
    assert len(seen[0]) == len(seen[1]) == 36 and not seen[0] & seen[1]


def test_ddp_reports_the_scores_of_the_whole_test_split(store):
    succeed("train", *QUICK, f"data.path={store}", "trainer=ddp", "data.batch_size=3", "out=run")
    dataset, network = open_dataset(store), load_network("run/deepbf.ckpt")
    problem = dataset.problem(dataset.store.read("samples", dataset.split("test")))
    assert record("run")["steps"] == 11
    assert record("run")["scores"]["test/rate"] == pytest.approx(
        problem.rate(network.design(problem).precoder).mean().item(), 1e-5
    )


@pytest.mark.draws
def test_training_improves_both_networks_on_held_out_cases(store):
    succeed("train", *QUICK, f"data.path={store}", "trainer.max_epochs=4", "model.layers=2", "out=bf")
    assert logged("bf", "val/loss")[-1] < logged("bf", "val/loss")[0] and logged("bf", "val/rate_share")[-1] > 0.95
    sizes = ("data.epoch_samples=3200", "data.validation_samples=64", "effort=full")
    succeed("train", *QUICK, "model=deepmusic", *sizes, "out=doa")
    assert record("doa")["scores"]["test/within_1deg"] > 0.7
    assert Path("doa/curves.png").exists() and Path("doa/spectrum.png").exists()


@pytest.mark.parametrize("model", ["deepbf_direct", "deepbf_robust", "deepmusic_paper"])
def test_the_other_models_learn_without_a_dataset(model):
    small = "model.width=4 model.hidden=8" if model == "deepmusic_paper" else "system.subcarriers=2 model.layers=2"
    job = f"system=tiny model={model} {small} data.epoch_samples=320 data.batch_size=8 optimizer.lr=0.02 out=run"
    data = {"batch_size": 256, "validation_samples": 256}
    if model == "deepbf_robust":
        data |= {"channel_error_db": [-10, 15], "direction_error_deg": 0.5}
    succeed("train", *QUICK, *job.split())
    network = load_network(f"run/{model}.ckpt")
    task = thzjrc.task(network.task_name, system=network.system, scene=record("run")["settings"]["scene"], data=data)
    (batch,) = setup_of(task).data(network).test_dataloader()
    assert network.loss(batch) < network.untrained().loss(batch) - 0.02


def test_the_seed_decides_the_weights(store):
    for out, seed in (("a", 0), ("b", 0), ("c", 1)):
        succeed("train", *QUICK, *CNN, f"data.path={store}", f"seed={seed}", f"out={out}")
    assert same_weights("a/deepbf_paper.ckpt", "b/deepbf_paper.ckpt")
    assert not same_weights("a/deepbf_paper.ckpt", "c/deepbf_paper.ckpt")


class Crash(pl.Callback):
    def __init__(self, hook, step):
        def crash(trainer, *_):
            if trainer.global_step == step:
                raise RuntimeError("crash")

        setattr(self, hook, crash)


def fit(store, folder, *callbacks):
    keys = {"model": {"width": 2, "hidden": 8}, "monitor": {"keep": "last"}, "checkpoint_every": 1, "resume": True}
    keys |= {"data": {"path": store, "batch_size": 16, "validation_samples": 4}, "logger": "csv"}
    trainer = {"max_epochs": 3, "enable_progress_bar": False}
    thzjrc.train("deepbf_paper", out=folder, trainer=trainer, callbacks=list(callbacks), **keys)
    return record(folder)["scores"]


@pytest.fixture(scope="module")
def unbroken(store, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    return fit(store, folder), folder / "deepbf_paper.ckpt"


@pytest.mark.parametrize(
    "hook, step",
    [
        *(("on_train_batch_start", step) for step in (1, 3, 4, 5, 8, 11)),
        ("on_validation_start", 4),
        ("on_test_start", 12),
    ],
)
def test_a_run_resumes_exactly_from_any_point(store, unbroken, hook, step):
    scores, checkpoint = unbroken
    with pytest.raises(RuntimeError, match="crash"):
        fit(store, "broken", Crash(hook, step))
    assert fit(store, "broken") == scores and same_weights("broken/deepbf_paper.ckpt", checkpoint)


def test_sigterm_and_kill_resume_to_the_same_weights_in_the_same_wandb_run(store):
    job = (*QUICK, *CNN, f"data.path={store}", "trainer.max_epochs=5", "checkpoint_every=3")
    last, saved = Path("run/checkpoints/last.ckpt"), 0
    for stop, status in ((signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        process = Forked("train", *job, "logger=wandb", "out=run", "resume=true")
        wait_until(lambda saved=saved: last.exists() and last.stat().st_mtime_ns > saved, process)
        process.send_signal(stop)
        assert process.wait() == status and not Path("run/deepbf_paper.ckpt").exists()
        saved = last.stat().st_mtime_ns
    assert "resume=true" in refuse("train", *job, "out=run")
    assert "optimizer.lr" in refuse("train", *job, "out=run", "resume=true", "optimizer.lr=0.5")
    succeed("train", *job, "logger=wandb", "out=run", "resume=true")
    succeed("train", *job, "out=unbroken")
    assert same_weights("run/deepbf_paper.ckpt", "unbroken/deepbf_paper.ckpt")
    folders = list(Path("run/wandb").glob("offline-run-*"))
    assert len(folders) == 3 and {folder.name.split("-")[3] for folder in folders} == {record("run")["wandb_id"]}


def test_sigterm_to_one_rank_ends_them_all_with_a_word(store):
    job = (*QUICK, *CNN, f"data.path={store}", "trainer=ddp", "trainer.max_epochs=10000", "out=run")
    process = start("train", *job, stderr=subprocess.PIPE, text=True)
    try:
        wait_until(Path("run/checkpoints/last.ckpt").exists, process)
        ranks = [each for each in psutil.Process(process.pid).children() if "spawn_main" in " ".join(each.cmdline())]
        ranks[-1].terminate()
        said = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert "was killed" in said and "resume=true" in said and "Traceback" not in said


def test_a_run_that_logged_only_test_scores_still_gets_its_csv():
    Path("run/logs/version_0").mkdir(parents=True)
    Path("run/logs/version_0/metrics.csv").write_text("step,epoch,test/rate\n4,1,12.5\n")
    write_curves(Path("run"))
    assert logged("run", "test/rate") == [12.5]


def test_an_interrupted_save_leaves_the_old_file_whole():
    Path("state").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(Path("state")) as partial:
        partial.write_text("ne")
        raise KeyboardInterrupt
    assert contents(".") == {"state": b"old"}


def test_a_finished_run_is_never_overwritten(store, deepbf):
    before = contents(deepbf.parent)
    assert "finished" in refuse("train", *QUICK, f"data.path={store}", f"out={deepbf.parent}")
    succeed("train", *QUICK, f"data.path={store}", f"out={deepbf.parent}", "resume=true")
    assert contents(deepbf.parent) == before


def test_early_stopping_keeps_the_best_network(store):
    worsening = "monitor.mode=max monitor.patience=2 trainer.max_epochs=20 optimizer.lr=0.003 model.layers=2"
    succeed("train", *QUICK, f"data.path={store}", *worsening.split(), "trainer.log_every_n_steps=1", "out=run")
    losses, rates = logged("run", "val/loss"), logged("run", "train/lr")
    assert len(losses) == 3 and rates[-1] < rates[0]
    (batch,) = StoredBeams(thzjrc.task("channel", store)).val_dataloader()
    assert load_network("run/deepbf.ckpt").loss(batch).item() == pytest.approx(max(losses), rel=1e-5)


def test_a_diverging_run_stops_with_one_line(store):
    assert "not finite" in refuse("train", *QUICK, *CNN, f"data.path={store}", "optimizer.lr=1e20", "out=run")
    assert record("run")["status"] == "failed" and not Path("run/deepbf_paper.ckpt").exists()


def test_fine_tuning_starts_from_the_checkpoint(deepbf):
    small = ("data.generate=true", "data.channels=3", "data.scenes=4", "propagation=clustered")
    succeed("train", *QUICK, *small, f"init={deepbf}", "optimizer.lr=1e-6", "out=run")
    old, new = load_network(deepbf), load_network("run/deepbf.ckpt")
    assert new.system == TINY and 0 < (old.size - new.size).abs().max() < 1e-4


@pytest.mark.draws
def test_wandb_gets_the_configuration_the_scores_and_the_pictures(store):
    succeed("train", *QUICK, f"data.path={store}", "logger=wandb", "trainer.log_every_n_steps=1", "out=run")
    (run,) = wandb_runs("run")
    config = run["config"]
    assert config["seed"] == 0 and config["package_version"] == __version__
    assert config["dataset_hash"] == open_dataset(store).hash and config["system"]["tx"] == [4, 4]
    assert {"train/loss", "train/samples_per_second"} <= run["logged"]
    assert {"val/rate_share", "val/gain_db", "val/beampattern"} <= run["logged"]


def test_generation_can_log_its_progress(monkeypatch):
    monkeypatch.setattr(tqdm, "__init__", partialmethod(tqdm.__init__, disable=True))  # as TQDM_DISABLE=1 does
    succeed("generate", "system=tiny", "channels=2", "scenes=2", "workers=1", "logger=wandb", "out=data/tiny")
    assert {"samples", "labels/rate", "labels/gain_db"} <= wandb_runs("data")[0]["logged"]
