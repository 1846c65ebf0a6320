"""Kill labelling and training at seeded random moments, and resume each: python benchmarks/kills.py [LABEL TRAIN]

It signals only the processes that it started. They are forked from a server that has done the imports.
"""

import json
import multiprocessing
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

SERVER = multiprocessing.get_context("forkserver")
LABELLING = "generate system=desk channels=40 scenes=128 shard_size=64"
TRAINING = (
    "train model=deepbf_paper model.width=4 model.hidden=16 data.path=store data.epoch_samples=640 resume=true "
    "data.validation_samples=16 trainer.max_epochs=4 checkpoint_every=3 logger=csv"
)
SHARE_WITH_WORKERS = 0.3
PATIENCE_S = 120


def command(words: list[str]) -> None:
    from thzjrc.cli import main

    log = os.open("log.txt", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    for stream in (1, 2):
        os.dup2(log, stream)
    sys.exit(main(words[0], words[1:]))


def start(line: str) -> multiprocessing.Process:
    job = SERVER.Process(target=command, args=(line.split(),))
    job.start()
    return job


def finish(line: str) -> None:
    job = start(line)
    job.join()
    assert job.exitcode == 0, Path("log.txt").read_text()


def files(folder: Path) -> dict[Path, bytes]:
    found = (file for file in folder.rglob("*") if file.is_file() and ".thzjrc-locks" not in file.parts)
    return {file.relative_to(folder): file.read_bytes() for file in found}


def check_store(folder: Path, unbroken: Path, finished: bool) -> None:
    """Whatever has its final name is final, and a record stands only for files that are there."""
    found, expected = files(folder), files(unbroken)
    assert all(content == expected[name] for name, content in found.items() if not name.name.startswith("."))
    for record in folder.glob("records/*.json"):
        assert all(Path(name) in found for name in json.loads(record.read_bytes())["files"])
    assert not finished or found == expected


def check_run(folder: Path, unbroken: Path, finished: bool) -> None:
    """Each checkpoint loads, and a network that looks finished has the unbroken run's weights."""
    from thzjrc.models.checkpoint import load_tensors

    for state in folder.glob("checkpoints/*.ckpt"):
        load_tensors(state)
    result, record = folder / "deepbf_paper.ckpt", folder / "run.json"
    if finished or result.exists() or (record.exists() and json.loads(record.read_bytes())["status"] == "finished"):
        found, expected = (load_tensors(file)["state_dict"] for file in (result, unbroken / result.name))
        assert all(found[name].equal(expected[name]) for name in expected)


@dataclass(frozen=True)
class Trial:
    line: str
    with_workers: str
    progress: str  # the files that change as it goes
    longest_wait_s: float
    check: Callable[[Path, Path, bool], None]

    def run(self, kills: int, rng: random.Random) -> None:
        counts, folder = Counter[str](), Path("broken")
        for extra, goal in (("", round(kills * (1 - SHARE_WITH_WORKERS))), (self.with_workers, kills)):
            line, unbroken = f"{self.line} {extra}", Path("unbroken")
            finish(f"{line} out={unbroken}")
            while counts.total() - counts["jobs finished"] < goal:
                if kind := self.kill(start(f"{line} out={folder}"), folder, rng):
                    counts[kind] += 1
                    self.check(folder, unbroken, False)
                    if counts.total() - counts["jobs finished"] < goal:
                        continue
                    finish(f"{line} out={folder}")
                self.check(folder, unbroken, True)
                counts["jobs finished"] += 1
                shutil.rmtree(folder)
                print(self.line.split()[0], dict(sorted(counts.items())), flush=True)
            shutil.rmtree(unbroken)

    def kill(self, job: multiprocessing.Process, folder: Path, rng: random.Random) -> str | None:
        """Says whom it hit, or None if the job ended first. Four kills in five wait until work is under way."""
        parent, before, waits = psutil.Process(job.pid), self.changed(folder), rng.random() < 0.8
        while waits and job.is_alive() and self.changed(folder) == before:
            time.sleep(0.002)
        job.join(rng.uniform(0, self.longest_wait_s))
        kind, family, hit = rng.choice([signal.SIGKILL, signal.SIGTERM]), [], None
        with suppress(psutil.NoSuchProcess):
            family = parent.children(recursive=True)
            workers = [each for each in family if "spawn_main" in " ".join(each.cmdline())]
            victim = rng.choice([parent, *workers])
            victim.send_signal(kind)
            hit = f"{'parent' if victim is parent else 'worker'} {kind.name}"
        job.join(PATIENCE_S)
        assert not job.is_alive(), f"the job hangs after {hit}"
        deadline = time.monotonic() + PATIENCE_S
        while any(map(is_working, family)):
            assert time.monotonic() < deadline, f"a worker outlives {hit}"
            time.sleep(0.01)
        assert hit or job.exitcode == 0, Path("log.txt").read_text()
        if "Traceback" in (log := Path("log.txt").read_text()):
            print(f"{hit} gave a traceback:", log[-1500:], flush=True)
        return hit if job.exitcode else None

    def changed(self, folder: Path) -> int:
        with suppress(FileNotFoundError):
            return max((file.stat().st_mtime_ns for file in folder.glob(self.progress)), default=0)
        return -1


def is_working(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


if __name__ == "__main__":
    labelling, training = map(int, sys.argv[1:] or (200, 50))
    SERVER.set_forkserver_preload(["thzjrc.api.generate", "thzjrc.api.train", "thzjrc.solvers.kernel"])
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        finish(f"{LABELLING} workers=1 out=store")
        seeded = random.Random(0)
        Trial(f"{LABELLING} workers=1", "workers=2", "records/samples-*", 0.6, check_store).run(labelling, seeded)
        Trial(TRAINING, "trainer=ddp", "checkpoints/last.ckpt", 1.0, check_run).run(training, seeded)
    print(f"After {labelling} and {training} kills, every store and every network equals the unbroken one.")
