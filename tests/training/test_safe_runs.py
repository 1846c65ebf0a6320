"""A run loses no file, keeps no wrecked network, and names the right winner."""

import json
from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import yaml
import zarr
from helpers import QUICK, QUIET, contents, record, refuse, same_weights, succeed
from toy import Net, Sum

import thzjrc
from thzjrc import UserError
from thzjrc.folders import claimed

Plateau = torch.optim.lr_scheduler.ReduceLROnPlateau
thzjrc.register_task("sum", Sum)


def train(model=Net, out="run", epochs=2, **keys):
    task = thzjrc.task("sum", data={"epoch_samples": 64, "batch_size": 16})
    trainer = {"max_epochs": epochs, "enable_progress_bar": False} | keys.pop("trainer", {})
    return thzjrc.train(model, task=task, out=out, logger="csv", trainer=trainer, **keys)


class Stop(pl.Callback):
    """Presses Ctrl-C once, and notes the learning rates."""

    def __init__(self, step=None):
        self.step, self.rates = step, {}

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            self.step = None
            raise KeyboardInterrupt
        self.rates[trainer.current_epoch] = trainer.optimizers[0].param_groups[0]["lr"]


@pytest.mark.parametrize(
    "job, name",
    [
        *(("train", name) for name in ("run.json", "curves.png", "deepbf_direct.ckpt", "logs/version_0/metrics.csv")),
        *(("evaluate", name) for name in ("table.tex", "metrics.json", "speed.png")),
        ("figures", "rate_snr.csv"),
        ("calibrate", "probe.npz"),
        ("sweep", "multirun.yaml"),
    ],
)
def test_a_job_refuses_a_folder_with_a_file_that_it_would_replace(job, name):
    Path("mine", name).parent.mkdir(parents=True)
    Path("mine", name).write_text('{"status": "done"}')
    commands = {
        "train": "train model=deepbf_direct system=tiny resume=true",
        "evaluate": "evaluate system=tiny overwrite=true",
        "figures": "evaluate system=tiny figures=[rate_snr] overwrite=true",
        "calibrate": "calibrate checkpoint=any_site overwrite=true",
        "sweep": "train -m model=deepbf_direct system=tiny seed=0,1",
    }
    assert "out=" in refuse(*commands[job].split(), "out=mine")
    assert contents("mine") == {name: b'{"status": "done"}'}


def test_a_folder_takes_one_job_at_a_time_and_a_refused_job_leaves_nothing():
    with claimed(Path("report"), "evaluate", ["table.md"]):
        assert "Another job" in refuse("evaluate", "system=tiny", "out=report")
    refuse("evaluate", "system=tiny", "methods=[nothing]", "out=deep/report")
    assert not Path("deep").exists() and not Path("report").exists()


def test_a_wrecked_run_fails_also_after_a_resume():
    wreck = partial(train, optimizer={"lr": 30}, resume=True, checkpoint_every=1)
    with pytest.raises(KeyboardInterrupt):
        wreck(callbacks=[Stop(5)])
    with pytest.raises(UserError, match="optimizer.lr"):
        wreck()
    assert record("run")["status"] == "failed" and not Path("run/Net.ckpt").exists()


@pytest.mark.parametrize("kind", ["swa", "steps"])
def test_averaging_that_never_starts_changes_nothing(kind):
    late = pl.callbacks.StochasticWeightAveraging(0.01, 5)
    if kind == "steps":
        late = pl.callbacks.WeightAveraging()
        late.should_update = lambda **_: False
    train(out="plain"), train(out="averaged", callbacks=[late])
    assert same_weights("plain", "averaged")


def test_averaging_over_epochs_is_refused_under_a_limit_on_steps():
    with pytest.raises(UserError, match="averages"):
        train(trainer={"max_steps": 5}, callbacks=[pl.callbacks.StochasticWeightAveraging(0.01)])


@pytest.mark.parametrize("metric", ["val/score", "val/error"])
def test_a_plateau_schedule_leaves_the_rate_alone_while_the_metric_improves(metric):
    watch = Stop()
    train(epochs=5, scheduler=partial(Plateau, patience=0), monitor={"metric": metric}, callbacks=[watch])
    assert set(watch.rates.values()) == {0.003}


def test_a_callback_that_watches_the_wrong_way_is_refused():
    with pytest.raises(UserError, match="mode=max"):
        train(callbacks=[pl.callbacks.EarlyStopping("val/score")])


def test_a_plateau_schedule_resumes_exactly():
    keys = {"epochs": 6, "optimizer": {"lr": 1.0}, "scheduler": partial(Plateau, patience=0, factor=0.7)}
    whole, broken = Stop(), Stop(13)
    train(out="whole", callbacks=[whole], **keys)
    with pytest.raises(KeyboardInterrupt):
        train(out="broken", callbacks=[broken], **keys)
    train(out="broken", callbacks=[broken], resume=True, **keys)
    assert whole.rates == broken.rates and min(whole.rates.values()) < 1 and same_weights("whole", "broken")


def test_optuna_lowers_a_tasks_own_metric_and_numbers_on_when_resumed():
    for entry, target in {"task/sum": "toy.Sum", "model/net": "toy.Net"}.items():
        Path("conf", entry).parent.mkdir(parents=True)
        Path(f"conf/{entry}.yaml").write_text(f"_target_: {target}\n")
    job = "--config-dir conf -m hydra/sweeper=optuna hydra.sweeper.n_trials=2 hydra.sweeper.n_jobs=1 task=sum model=net"
    job = (
        *job.split(),
        "optimizer.lr=interval(0.003,0.1)",
        "monitor.metric=val/error",
        *QUICK,
        "data.epoch_samples=64",
        "out=sweep",
    )
    succeed("train", *job)
    assert "resume=true" in refuse("train", *job)
    succeed("train", *job, "resume=true")
    errors = [record(f"sweep/{trial}")["scores"]["val/error"] for trial in range(4)]
    assert yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())["best_value"] == min(errors)


def test_no_entry_spoils_the_cases_of_another():
    class Halving(Net):
        def forward(self, inputs):
            return 2 * super().forward(inputs.mul_(0.5))

    class Spoiled(Sum):
        def baselines(self):
            return {"vandal": lambda inputs: 2 * inputs.mul_(0.5).sum(1, keepdim=True)} | super().baselines()

    rows = thzjrc.evaluate({"halving": Halving().exact()}, task=Spoiled(), logger="csv").metrics["methods"]
    assert [rows[name]["score"] for name in ("halving", "vandal", "sum")] == pytest.approx([0, 0, 0], abs=1e-6)


@pytest.mark.parametrize("order", ["tiled", "shuffled"])
def test_a_channel_that_a_file_repeats_is_in_one_split(order):
    rng = np.random.default_rng(0)
    which = np.tile(np.arange(20), 3) if order == "tiled" else rng.integers(20, size=60)
    channels = (rng.normal(size=(20, 4, 16, 2)) @ [1, 1j])[which] * np.exp(1j * rng.random((60, 1, 1)))
    keys = {"channel": channels, "system": "tiny", "scenes": 2, "shard_size": 16, "workers": 1}
    store = thzjrc.generate("store", **keys)
    splits = [
        {which[store[row].channel_index] for row in store.split(name)} for name in ("train", "validation", "test")
    ]
    assert len(store) == 120 and all(splits) and sum(map(len, splits)) == len(set(which))
    assert np.allclose(store[119].channel[0], channels[store[119].channel_index], atol=1e-5)
    assert thzjrc.generate("store", **keys).hash == store.hash and not thzjrc.inspect(store, verify=True).faults


def test_plain_zarr_reads_what_was_never_written_as_nan():
    thzjrc.generate("store", system="tiny", channels=8, scenes=8, shard_size=16, workers=1, task_index=0, task_count=2)
    samples = zarr.open("store", mode="r")["samples"]
    assert np.isnan(samples["rate"][:]).sum() == (samples["channel_index"][:] == -1).sum() == 32


def test_what_people_share_holds_no_absolute_path(room):
    home = Path("a client").absolute()
    keys = QUIET | {"model": {"filters": 8, "width": 8}, "data.epoch_samples": 256}
    thzjrc.train("deepbf_pilots", data=room, out=home / "run", **keys)
    np.save(home / "H.npy", np.random.default_rng(0).normal(size=(3, 16, 64, 2)) @ [1, 1j])
    keys = {"channel": home / "H.npy", "curve_trials": 0, "logger": "csv", "out": home / "report"}
    assert "lookup" in thzjrc.evaluate(home / "run", **keys).metrics["methods"]
    thzjrc.design(home / "H.npy", checkpoint=home / "run", eta=1, out=home / "beams.npz")
    shared = [
        (home / name).read_bytes() for name in ("run/deepbf_pilots.ckpt", "report/report.html", "report/metrics.json")
    ]
    shared.append(json.dumps(str(np.load(home / "beams.npz")["settings"])).encode())
    assert not any(str(folder).encode() in each for each in shared for folder in (home, room.parent))


def test_mixed_precision_keeps_a_complex_layers_imaginary_part():
    class Turning(Net):
        def __init__(self):
            super().__init__()
            self.turn = torch.nn.Linear(4, 4, dtype=torch.cfloat)

        def forward(self, inputs):
            return super().forward(self.turn(inputs + 0j).imag)

    network = train(Turning(), trainer={"precision": "bf16-mixed"})
    assert not torch.equal(network.module.turn.weight, network.untrained().module.turn.weight)


def test_gymnasiums_conventions():
    name = "thzjrc.gym:thzjrc/Tracking-v0"
    gymnasium.make(name, render_mode=None)
    routes = gymnasium.make_vec(name, 2, frames=6, max_episode_steps=1)
    routes.reset(seed=[3, 4])
    before, _, _, truncated, info = routes.step(np.zeros(routes.action_space.shape, np.float32))
    after = routes.reset(options={"reset_mask": np.array([True, False])})[0]
    assert truncated.all() and info["_rate"].all() and (before == after).all((1, 2, 3)).tolist() == [False, True]


def test_nested_parameters_from_a_wandb_agent(store):
    nested = ("optimizer={'lr': 0.01, 'schedule': 'constant'}", "monitor={'patience': None}")
    succeed("train", *QUICK, f"data.path={store}", *nested, "out=run")
    assert record("run")["settings"]["optimizer"].items() >= {"lr": 0.01, "schedule": "constant"}.items()
