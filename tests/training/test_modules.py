"""Any module, on any task, in any of the ways to give it."""

import ast
import copy
import math
import pickle
import re
from functools import partial
from pathlib import Path

import numpy as np
import own_networks
import pytest
import pytorch_lightning as pl
import torch
from helpers import QUICK, QUIET, ROOT, TINY, cases, logged, record, refuse, results, same_weights, succeed
from own_networks import Dense, peak, port_wise, towards_zero
from torch import nn

import thzjrc
from thzjrc.data_gen import Purpose
from thzjrc.models import Network, save_network
from thzjrc.models.small import Small

TARGETS = [[-20, 90], [31, 90]]
SHORT = {**QUIET, "data.epoch_samples": 64, "data.batch_size": 16}


@pytest.fixture(params=["channel", "pilots", "directions"])
def task(request):
    if request.param == "directions":
        return thzjrc.task("directions", system="tiny", scene={"count": 2}, **SHORT)
    return thzjrc.task(
        request.param, data=request.getfixturevalue("store" if request.param == "channel" else "room"), **SHORT
    )


def flat_module(task):
    return nn.Sequential(nn.Flatten(), nn.LazyLinear(8), nn.GELU(), nn.Linear(8, math.prod(task.output_shape)))


def same(first, second):
    pairs = zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


def names_in(file, fields=("id", "attr", "name")):
    return {getattr(node, field, None) for node in ast.walk(ast.parse(file.read_text())) for field in fields}


@pytest.mark.quick
def test_the_machinery_names_no_networks_class():
    ours = {name for name in Network.known if "." not in name}
    assert {"DeepBF", "Beamformer", "SpectrumNetwork", "PilotsModule"} <= ours
    for file in (
        file for name in ("training", "evaluation", "api", "cli") for file in (ROOT / "src/thzjrc" / name).rglob("*.py")
    ):
        assert not names_in(file) & ours, file


@pytest.mark.quick
def test_nothing_below_the_calls_asks_whether_a_network_is_ours_or_plain():
    ours = {name for name in Network.known if name.startswith(("Deep", "Paper", "Sector"))}
    assert {"DeepBFAnySite", "DeepBFTracker", "SectorMUSIC"} <= ours
    folders = [ROOT / "src/thzjrc" / name for name in ("training", "evaluation", "tasks", "design_job")]
    for file in (file for folder in (*folders, ROOT / "models") for file in folder.rglob("*.py")):
        assert "is_plain" not in names_in(file, ["attr"]), file
        assert file.is_relative_to(ROOT / "models") or not names_in(file) & ours, file


def test_an_instance_trains_reloads_and_is_evaluated_under_its_name(task):
    net, inputs = flat_module(task), next(iter(task.loader("test")))[0]
    assert inputs.dtype == torch.float32 and inputs.shape[1:] == task.input_shape and 0.2 < inputs.std() < 5
    mine = thzjrc.train(net, task=task, out="runs/mine")
    again = thzjrc.load_network("runs/mine", module=flat_module(task))
    assert same(net, mine.module) and same(mine, again) and not same(mine.module, mine.untrained().module)
    assert torch.equal(again(inputs).flatten(1), net(inputs))
    with pytest.raises(thzjrc.UserError, match="module=module"):
        thzjrc.load_network("runs/mine")
    with pytest.raises(thzjrc.UserError, match="does not fit Sequential"):
        thzjrc.load_network("runs/mine", module=flat_module(task).append(nn.PReLU()))

    given = {"mine": mine, "bare": net, "fresh": flat_module(task)}
    report = thzjrc.evaluate(given, task=task, trials=4, curve_trials=1, logger="csv", out="report")
    rows = report.metrics["directions" if task.name == "directions" else "methods"]
    rival, curves = {"channel": ("direct", None), "pilots": ("lookup", "pilots"), "directions": ("ml", "found")}[
        task.name
    ]
    assert {"mine", "mine_untrained", "fresh", rival} <= set(rows) and "Deep" not in repr(report)
    score = "rmse_deg" if task.name == "directions" else "rate"
    assert rows["mine"][score] == rows["bare"][score] != rows["fresh"][score]
    assert not curves or all(f",{name}," in Path(f"report/{curves}.csv").read_text() for name in given)


def test_a_trained_class_designs_from_a_users_file(task):
    network = thzjrc.train(Dense, task=task, model={"width": 4}, out="run")
    assert same(network, thzjrc.load_network("run/Dense.ckpt")) and network.module.layers[1].out_features == 4
    problem = task.scenario.problem(Purpose.EVALUATION, range(3), dense=True)
    np.save("H.npy", problem.channel[:, 0])
    if task.name == "directions":
        np.save("x.npy", network.receiver.listen(problem.targets, 10, 20, False, np.random.default_rng(0)))
        job = ("channel=H.npy", "echoes=x.npy", "deepmusic=run", "target_count=2", "wave=conjugate")
    elif task.name == "pilots":
        np.save("y.npy", network.method().sound(problem))
        job = ("pilots=y.npy", "wave=conjugate", "true_channel=H.npy", "checkpoint=run", f"targets={TARGETS}")
    else:
        job = ("channel=H.npy", "checkpoint=run", f"targets={TARGETS}")
        assert "trained for eta=0.5" in refuse("design", *job, "eta=0.9")
    succeed("design", *job, "imports=[own_networks]")
    assert np.isfinite(np.load("beams.npz")["rate"]).all()


def test_a_loop_of_ones_own_lowers_the_held_out_loss(task):
    torch.manual_seed(0)
    net, loader = flat_module(task), task.loader("train", batch_size=32)
    held_inputs, held_truth = next(iter(task.loader("validation")))
    before, optimizer = task.loss(net(held_inputs), held_truth), torch.optim.Adam(net.parameters(), 0.01)
    assert not torch.equal(next(iter(loader))[0], next(iter(loader))[0])
    for inputs, truth in (pair for _ in range(30) for pair in loader):
        optimizer.zero_grad()
        task.loss(net(inputs), truth).backward()
        optimizer.step()
    assert task.loss(net(held_inputs), held_truth) < before - 0.1 * abs(before)
    save_network(task.network(net), "own.ckpt")
    assert same(thzjrc.load_network("own.ckpt", module=flat_module(task)).module, net)


def test_an_output_of_the_wrong_shape_is_refused_with_both_shapes(task):
    wrong, wanted = nn.Sequential(nn.Flatten(), nn.LazyLinear(7)), re.escape(", ".join(map(str, task.output_shape)))
    with pytest.raises(thzjrc.UserError, match=rf"\[2, 7\].*\[2, {wanted}\]"):
        thzjrc.train(wrong, task=task, out="run")
    inputs, truth = next(iter(task.loader("test")))
    with pytest.raises(thzjrc.UserError, match=rf", 7\].*{wanted}\]"):
        task.loss(wrong(inputs), truth)
    assert not Path("run").exists()


def test_the_rate_loss_learns_with_no_labels_and_from_a_noisy_channel():
    task = thzjrc.task("channel", system="tiny", data={"channel_error_db": [-10, 0], "epoch_samples": 1600})
    assert task.input_shape == (1, 16, 8 + 8)
    mine = thzjrc.train(port_wise, task=task, model={"width": 32}, optimizer={"lr": 0.02}, out="run", **QUIET)
    rows = thzjrc.evaluate(mine, task=task, trials=20, logger="csv", out="report").metrics["methods"]
    assert rows["port_wise"]["score"] > rows["port_wise_untrained"]["score"] + 3 and "path_fit" in rows


@pytest.mark.parametrize("name, key", [("pilots", "sounding.probes"), ("directions", "sensing.combiner")])
def test_learned_hardware_stays_with_the_module_that_it_was_learned_with(room, name, key):
    task = thzjrc.task(name, data=room, **SHORT | {key: "learned"})
    net = flat_module(task)
    mine = thzjrc.train(net, task=task, out="run")
    (hardware,) = Path("run").glob("*.npz")
    assert not np.allclose(np.load(hardware)["w"], next(iter(task.wrapper.hardware_files().values()))["w"])
    metrics = thzjrc.evaluate({"a": mine, "b": net}, task=task, trials=3, curve_trials=0, logger="csv").metrics
    rows, score = (metrics["methods"], "rate") if name == "pilots" else (metrics["directions"], "rmse_deg")
    assert rows["a"][score] == rows["b"][score]


def test_a_module_resumes_to_the_weights_of_an_unbroken_run_and_another_is_refused(store, monkeypatch):
    task = thzjrc.task("channel", data=store, checkpoint_every=1, **SHORT)
    net = Dense(task.input_shape, task.output_shape)
    keys = {
        "task": task,
        "trainer": {"max_epochs": 2},
        "scheduler": partial(torch.optim.lr_scheduler.MultiStepLR, milestones=[1]),
    }
    unbroken = thzjrc.train(copy.deepcopy(net), out="unbroken", **keys)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(pl.LightningModule, "on_train_batch_start", lambda self, *_: 0 * (1 // (self.global_step - 6)))
        thzjrc.train(net, out="broken", **keys)
    with pytest.raises(thzjrc.UserError, match="model.parameters"):
        thzjrc.train(Dense(task.input_shape, task.output_shape, 5), out="broken", resume=True, **keys)
    assert same(thzjrc.train(net, out="broken", resume=True, **keys), unbroken)


def test_a_module_trains_on_two_processes_and_fine_tunes(store):
    task = thzjrc.task("channel", data=store, **SHORT)
    first = thzjrc.train(flat_module(task), task=task, trainer={"devices": 2}, out="first")
    tuned = thzjrc.train(first, task=task, optimizer={"lr": 1e-6}, out="tuned")
    assert 0 < (first.module[1].weight - tuned.module[1].weight).abs().max() < 1e-4


def test_a_module_sweeps_from_a_command_with_a_module_as_its_argument(store):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/dense.yaml").write_text(
        "_target_: own_networks.Dense\nwidth: 4\nactivation:\n  _target_: torch.nn.PReLU\n"
    )
    job = ("-m", "--config-dir", "mine", "task=channel", "model=dense", "model.width=4,8", f"data.path={store}")
    succeed("train", *job, *QUICK, "out=sweep")
    assert isinstance(thzjrc.load_network("sweep/model.width_8").module.layers[3], nn.PReLU)
    assert "model.width" in succeed("evaluate", "sweep", "trials=2", "logger=csv", "out=report")
    assert "needs a task" in refuse("train", "--config-dir", "mine", "model=dense", "system=tiny")
    assert "is for task=channel" in refuse("train", "task=pilots", f"data.path={store}")
    assert "not a plain module" in refuse("train", "loss._target_=own_networks.port_wise", f"data.path={store}")


def test_a_checkpoint_cannot_name_a_function_that_the_user_did_not_import(store):
    thzjrc.train(port_wise, task="channel", data=store, out="run", **SHORT)
    assert thzjrc.load_network("run", imports=["own_networks"]).own_name == "port_wise"
    content = torch.load("run/port_wise.ckpt", weights_only=True)
    torch.save(content | {"module": {"_target_": "os.mkdir", "_args_": ["made"]}}, "bad.ckpt")
    for path in ("run", "bad.ckpt"):
        with pytest.raises(thzjrc.UserError, match="imports="):
            thzjrc.load_network(path)
    assert not Path("made").exists()


@pytest.mark.parametrize("from_python", [True, False])
def test_a_loss_a_metric_an_optimiser_and_a_scheduler_of_ones_own_all_take_effect(store, from_python):
    shared = {
        "monitor.metric": "val/peak",
        "trainer.log_every_n_steps": 1,
        "trainer.max_epochs": 3,
        "optimizer.lr": 0.1,
    }
    if from_python:
        keys = {"loss": towards_zero, "metrics": [thzjrc.Metric("peak", peak, "min")], "optimizer": torch.optim.RMSprop}
        task = thzjrc.task("channel", data=store, metrics=keys.pop("metrics"), **SHORT)
        keys["scheduler"] = partial(torch.optim.lr_scheduler.StepLR, step_size=1, gamma=0.5)
        report = thzjrc.evaluate(thzjrc.train(Dense, task=task, out="run", **keys, **shared), task=task, out="report")
        assert "peak" in report["Beamformers"][0]
    else:
        metric = ("metrics.peak._target_=own_networks.peak", "metrics.peak.mode=min")
        job = "task=channel model=module model._target_=own_networks.Dense loss._target_=own_networks.towards_zero "
        job += "optimizer._target_=torch.optim.RMSprop optimizer.alpha=0.9 loss.weight=2 scheduler.step_size=1 "
        job += f"scheduler._target_=torch.optim.lr_scheduler.StepLR scheduler.gamma=0.5 data.path={store} out=run"
        succeed("train", *QUICK, *job.split(), *metric, *(f"{key}={value}" for key, value in shared.items()))
        succeed("evaluate", "run", *metric, "trials=4", "logger=csv", "out=report")
        assert "no key optimizer.alfa" in refuse("train", *job.split(), "optimizer.alfa=1")
    assert sorted(set(logged("run", "train/lr"))) == pytest.approx([0.025, 0.05, 0.1])
    assert logged("run", "train/loss")[-1] < 0.1  # the labels' loss stays near 1
    assert record("run")["scores"]["val/peak"] == pytest.approx(min(logged("run", "val/peak")))
    assert 0 < results()["methods"]["mmo"]["peak"] != results()["methods"]["Dense"]["peak"]


@pytest.mark.parametrize(
    "keys",
    [
        {"optimizer": partial(torch.optim.LBFGS, max_iter=2)},
        {"optimizer": lambda parameters: torch.optim.SGD(parameters, 0.1)},
        {"optimizer": torch.optim.AdamW(nn.Linear(1, 1).parameters(), 0.01)},
        {"scheduler": partial(torch.optim.lr_scheduler.OneCycleLR, max_lr=0.1)},
        {"scheduler": torch.optim.lr_scheduler.ReduceLROnPlateau},
    ],
)
def test_torchs_less_usual_optimisers_and_schedulers_step(store, keys):
    network = thzjrc.train(Dense, task="channel", data=store, out="run", **SHORT | keys)
    assert not torch.equal(network.module.layers[1].weight, network.untrained().module.layers[1].weight)


def test_a_subclass_reloads_with_the_arguments_that_it_was_given(store):
    for network in (own_networks.PassedOn(TINY, 2, steps=3), own_networks.PassedOn(system=TINY, layers=2, steps=3)):
        save_network(network, "net.ckpt")
        assert thzjrc.load_network("net.ckpt").size.shape == network.untrained().size.shape == (2, 3)
    content = torch.load("net.ckpt", weights_only=True)
    torch.save(content | {"options": {"args": [], "kwargs": content["options"]}}, "older.ckpt")
    assert thzjrc.load_network("older.ckpt").size.shape == (2, 3)
    deeper = thzjrc.train(own_networks.Deeper, model={"depth": 3}, data=store, out="run", **SHORT)
    assert len(deeper.size) == 3
    report = thzjrc.evaluate(deepbf=deeper, trials=2, logger="csv", out="report")
    assert report.metrics["methods"]["deepbf"]["label"] == "Deeper"


@pytest.mark.parametrize("inner", [nn.Linear(2, 2), {"_target_": "torch.nn.Linear", "_args_": [2, 2]}])
def test_a_subclass_takes_a_module_as_an_argument(store, inner):
    network = thzjrc.train(own_networks.Wrapper, model={"inner": inner}, data=store, out="run", **SHORT)
    assert not same(network, network.untrained()) and network.design(cases(TINY)).f_rf.isfinite().all()
    assert same(network, thzjrc.load_network("run", module=own_networks.Wrapper(TINY, nn.Linear(2, 2))))


def test_a_subclass_from_pilots_gets_the_slots_that_are_recorded_or_is_refused(room):
    keys = {"data": room, "sounding": {"slots": 2}, "out": "run", **SHORT}
    with pytest.raises(thzjrc.UserError, match="listens for 1 slot"):
        thzjrc.train(own_networks.Deaf, **keys)
    assert thzjrc.train(own_networks.Narrow, **keys).probes.w.shape[0] == 2
    thzjrc.train(own_networks.Narrow, model={"slots": 3}, data=room, out="own", **SHORT)
    assert record("own")["settings"]["sounding"]["slots"] == 3


def test_a_call_leaves_the_callers_random_state_alone(store):
    state = torch.get_rng_state()
    thzjrc.train(Dense, task="channel", data=store, out="run", **SHORT)
    thzjrc.evaluate(thzjrc.load_network("run"), trials=2, logger="csv", out="report")
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, lambda task: pickle.loads(pickle.dumps(task))])
def test_a_copy_of_a_task_trains_as_the_task_does(copied, no_pictures):
    task = thzjrc.task("channel", system="tiny", eta=0.7, errors="typical", data={"epoch_samples": 16})
    for out, each in {"first": task, "second": copied(task)}.items():
        thzjrc.train(Small, task=each, out=out, **QUIET)
    assert record("second")["settings"] == record("first")["settings"] and record("second")["settings"]["eta"] == 0.7
    assert same_weights("first", "second")


def test_a_calls_keys_can_take_away_what_its_task_was_given(no_pictures):
    def trained(out, task_keys, **keys):
        task = thzjrc.task("channel", system="tiny", data={"epoch_samples": 16}, **task_keys)
        thzjrc.train(Small, task=task, out=out, **QUIET, **keys)
        return record(out)["scores"]

    extras = {"errors": "typical", "loss": lambda outputs, truth: outputs.sum(), "metrics": [peak]}
    assert trained("without", extras, errors="ideal", loss=None, metrics=None) == trained("plain", {})


@pytest.mark.parametrize("form", [lambda metric: metric, lambda metric: [metric], lambda metric: {"low": metric}])
def test_a_metric_keeps_its_direction_however_it_is_given(form):
    task = thzjrc.task("channel", system="tiny", metrics=form(thzjrc.Metric("low", np.add, "min")))
    assert [(each.name, each.mode) for each in task._run_settings.metrics] == [("low", "min")]


@pytest.mark.parametrize("keys", [{"task": thzjrc.Task}, {"metrics": [3]}, {"metrics": [lambda *_: 0, lambda *_: 1]}])
def test_what_is_no_task_or_no_list_of_metrics_is_refused(keys):
    for call in (thzjrc.train, thzjrc.evaluate):
        with pytest.raises(thzjrc.UserError, match="not a task|metrics"):
            call(**keys)
