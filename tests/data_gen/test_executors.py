import resource
import subprocess
import threading
from pathlib import Path

import psutil
import pytest
from helpers import contents, refuse, start, succeed, wait_until
from shortcuts import Forked

from thzjrc.data_gen import DamagedShard, open_dataset

JOB = ("system=desk", "channels=7", "scenes=180", "shard_size=32")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    path = tmp_path_factory.mktemp("unbroken")
    assert "Expect" in succeed("generate", *JOB, "workers=1", f"out={path}")
    return contents(path)


def records():
    return {file: file.stat().st_mtime_ns for file in Path("data/records").glob("samples-*.json")}


def test_a_killed_job_is_finished_without_redoing_a_shard(unbroken):
    job = start("generate", *JOB, "workers=2", "out=data", stderr=subprocess.DEVNULL)
    wait_until(lambda: len(records()) >= 3, job)
    workers = psutil.Process(job.pid).children()
    job.kill()
    job.wait()
    psutil.wait_procs(workers, timeout=2)
    finished = records()
    with pytest.raises(DamagedShard, match="samples-0000"):
        open_dataset("data")
    succeed("generate", *JOB, "workers=1", "out=data")
    assert contents("data") == unbroken and finished.items() <= records().items()


def test_a_full_disk_is_one_line_and_loses_nothing(unbroken):
    def small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    job = start(
        "generate", *JOB, "workers=1", "out=data", stderr=subprocess.PIPE, text=True, preexec_fn=small_files_only
    )
    message = job.communicate()[1]
    assert job.returncode == 1 and "disk is full" in message and "Traceback" not in message
    succeed("generate", *JOB, "workers=1", "out=data")
    assert contents("data") == unbroken


def test_a_job_array_makes_the_same_store(unbroken):
    for task in (2, 0):
        assert "wait for other tasks" in succeed(
            "generate", *JOB, "workers=1", "out=data", f"task_index={task}", "task_count=3"
        )
    assert "complete" in succeed("generate", *JOB, "workers=1", "out=data", "task_index=1", "task_count=3")
    assert contents("data") == unbroken


def test_two_jobs_on_one_store_do_not_corrupt_it(unbroken):
    jobs = [Forked("generate", *JOB, "workers=1", "out=data") for _ in range(2)]
    assert [job.wait() for job in jobs] == [0, 0] and contents("data") == unbroken


def test_dask_makes_the_same_store_though_a_worker_dies(unbroken):
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        victim, done, killed_at = psutil.Process(cluster.workers[0].pid), threading.Event(), []

        def kill_on_the_way():
            while not done.wait(0.005) and len(records()) < 3:
                pass
            killed_at.append(len(records()))
            victim.kill()

        killer = threading.Thread(target=kill_on_the_way)
        killer.start()
        try:
            succeed("generate", *JOB, "out=data", f"scheduler={client.scheduler.address}")
        finally:
            done.set()
            killer.join()
    assert killed_at[0] < 40 and contents("data") == unbroken


def test_the_torch_solver_labels_like_the_kernel():
    for name, device in (("kernel", "null"), ("torch", "cpu")):
        succeed("generate", "system=desk", "channels=2", "scenes=4", "workers=1", f"device={device}", f"out={name}")
    assert [s.cost for s in open_dataset("torch")] == pytest.approx([s.cost for s in open_dataset("kernel")], rel=5e-3)
    assert "device=nonsense" in refuse("generate", "system=desk", "device=nonsense", "out=none")
