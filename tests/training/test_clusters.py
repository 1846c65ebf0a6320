"""Other people's machines: SLURM, containers, W&B's variables, and jobs that would wait for ever."""

import os
import signal
import socket
from pathlib import Path

import pytest
import torch
import yaml
from helpers import QUICK, TINY, cases, record, refuse, run, same_weights, succeed, wait_until, wandb_runs
from shortcuts import Forked
from torch.utils._python_dispatch import TorchDispatchMode

from thzjrc.models import DeepBFDirect, DeepBFRobust
from thzjrc.models.batches import BeamBatch
from thzjrc.models.precision import autocast_in_real_layers
from thzjrc.physics import linalg
from thzjrc.training.memory import available_memory

CNN = ("model=deepbf_paper", "model.width=4", "model.hidden=16", "data.batch_size=4", "trainer.max_epochs=4")


def slurm(tasks=1, rank=0, **more):
    names = ("JOB_ID", "JOB_NAME", "NTASKS", "NTASKS_PER_NODE", "PROCID", "LOCALID", "NODEID", "NNODES", "NODELIST")
    values = ("4242", "train", tasks, tasks, rank, rank, 0, 1, "127.0.0.1")
    return {f"SLURM_{name}": str(value) for name, value in zip(names, values, strict=True)} | more


@pytest.mark.parametrize("tasks", [1, 2])
def test_a_requeued_job_ends_with_the_weights_of_an_unbroken_one(store, tasks, tmp_path):
    Path("scontrol").write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/asked"\n')
    Path("scontrol").chmod(0o755)
    job = (
        *QUICK,
        *CNN,
        f"data.path={store}",
        "checkpoint_every=2",
        f"trainer.devices={tasks if tasks > 1 else 'auto'}",
    )

    def srun(**more):
        with socket.create_server(("127.0.0.1", 0)) as free:
            more |= {"MASTER_PORT": str(free.getsockname()[1]), "GLOO_SOCKET_IFNAME": "lo"}
        more["PATH"] = f"{tmp_path}:{os.environ['PATH']}"
        return [Forked("train", *job, "out=run", variables=slurm(tasks, rank, **more)) for rank in range(tasks)]

    first = srun()
    wait_until(Path("run/checkpoints/last.ckpt").exists, first[0])
    for process in first:
        process.send_signal(signal.SIGUSR1)
    assert [process.wait(60) for process in first] == [0] * tasks and Path("asked").read_text() == "requeue 4242\n"
    assert record("run")["status"] == "requeued" and not Path("run/deepbf_paper.ckpt").exists()

    torch.save({}, "run/hpc_ckpt_1.ckpt")  # as the first release left one
    assert [process.wait(120) for process in srun(SLURM_RESTART_COUNT="1")] == [0] * tasks
    succeed("train", *job, "out=unbroken")
    assert record("run")["status"] == "finished" and same_weights("run/deepbf_paper.ckpt", "unbroken/deepbf_paper.ckpt")


def test_two_devices_in_one_slurm_task_are_refused(store, monkeypatch):
    for name, value in slurm().items():
        monkeypatch.setenv(name, value)
    assert "--ntasks-per-node=2" in refuse("train", f"data.path={store}", "trainer.devices=2") and not os.listdir()


def test_a_dask_scheduler_without_workers_is_not_waited_for():
    from distributed import LocalCluster

    quiet = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=0, **quiet) as cluster:
        job = ("system=tiny", "channels=1", "scenes=1", "worker_wait_s=0.3", f"scheduler={cluster.scheduler_address}")
        status, out, err = run("generate", *job)
    assert status == 1 and "Waiting up to" in out and "has no workers" in err


def test_the_sweeper_follows_the_metrics_direction_and_a_contradiction_is_named(store):
    job = (*QUICK, "-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1")
    job += ("optimizer.lr=interval(0.001,0.1)", "monitor.metric=val/rate", "model.layers=1", f"data.path={store}")
    succeed("train", *job, "out=sweep")
    scores = [record(file.parent)["scores"]["val/rate"] for file in Path("sweep").glob("*/run.json")]
    assert (
        yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())["best_value"] == max(scores) > min(scores)
    )
    assert "will minimize val/rate" in succeed("train", *job, "hydra.sweeper.direction=minimize", "out=against")


def test_wandbs_variables_beat_our_defaults_and_offline_stays_offline_in_a_sweep(store):
    names = {"PROJECT": "radar", "ENTITY": "lab", "NAME": "first try", "RUN_GROUP": "monday", "SWEEP_ID": "abc"}
    variables = {f"WANDB_{name}": value for name, value in names.items()} | {"WANDB_BASE_URL": "http://127.0.0.1:9"}
    job = (*QUICK, "logger=wandb", "logger.group=typed", f"data.path={store}", "out=run")
    assert Forked("train", *job, variables=variables).wait(120) == 0
    (found,) = (each["run"] for each in wandb_runs("run"))
    assert (found.project, found.entity, found.display_name, found.run_group) == ("radar", "lab", "first try", "typed")


@pytest.mark.parametrize(
    "membership, files",
    [
        ("0::/", {"memory.max": 9000, "memory.current": 5000, "memory.stat": "anon 4000\nfile 1000"}),
        ("0::/slurm/job/task", {"slurm/job/task/memory.max": "max", "slurm/job/memory.max": 5000}),
        (
            "4:memory:/job\n3:cpu:/",
            {"memory/job/memory.limit_in_bytes": 6000, "memory/job/memory.usage_in_bytes": 1000},
        ),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": 5000}),
    ],
)
def test_free_memory_respects_a_cgroups_limit(membership, files):
    for name, text in (
        {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": membership}
    ).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")
    assert available_memory(Path()) == 5000


class Operations(TorchDispatchMode):
    """The name and the type of the result of each operation."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        result = function(*arguments, **keywords or {})
        if isinstance(result, torch.Tensor):
            self.seen.add((str(function), result.dtype))
        return result


def test_autocast_reaches_the_real_layers_alone():
    problem, network, states = cases(TINY, dense=True), DeepBFRobust(TINY, layers=1), []
    network.gate[1].register_forward_hook(lambda *_: states.append(torch.is_autocast_enabled("cpu")))
    with torch.autocast("cpu"), autocast_in_real_layers(network, "cpu"), Operations() as operations:
        assert network.loss(BeamBatch(problem, problem, None)).isfinite() and states == [False]
    assert ("aten.convolution.default", torch.bfloat16) in operations.seen
    assert not {name for name, kind in operations.seen if kind == torch.bfloat16 and "mm" in name}


def test_a_training_step_needs_no_double_precision_on_a_device_without_it(monkeypatch):
    problem, network = cases(TINY), DeepBFDirect(TINY, layers=1)
    assert problem.comm.any() and problem.steering.any()  # and the constants, which stay on the host, are cached
    monkeypatch.setattr(linalg, "SINGLE_ONLY", ("cpu",))
    problem = problem[:]
    with Operations() as operations:
        network.loss(BeamBatch(problem, problem, None)).backward()
    assert not {name for name, kind in operations.seen if kind in (torch.float64, torch.complex128)}
