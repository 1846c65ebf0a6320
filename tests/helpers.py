import contextlib
import csv
import io
import json
import os
import shlex
import struct
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from thzjrc.cli.app import main
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.missing import KeysNeeded
from thzjrc.models import load_network
from thzjrc.physics import Scene, System, connection_mask
from thzjrc.physics.linalg import energy

ROOT = Path(__file__).parent.parent
DESK = System(tx=(8, 8), rx=(4, 4), rf_chains=8)
TINY = System(tx=(4, 4), rx=(2, 2), subarray=(2, 2), rf_chains=4, streams=2)
QUICK = ("trainer.max_epochs=1", "trainer.enable_progress_bar=false", "data.validation_samples=8", "logger=csv")
QUIET = {"trainer": {"max_epochs": 1, "enable_progress_bar": False}, "data.validation_samples": 8, "logger": "csv"}
ROOM = ("propagation=room", "system=desk", "system.plane=yz", "system.streams=2")
SMALL_PILOTS = ("model=deepbf_pilots", "model.filters=64", "model.width=64", "data.batch_size=128", "optimizer.lr=0.01")


def cases(system=DESK, count=3, eta=0.5, targets=3, dense=False, **scenario):
    scene = Scene(targets, separation=12)
    return Scenario(system, scene=scene, eta=eta, **scenario).problem(Purpose.EVALUATION, range(count), dense)


def assert_obeys_the_hardware(design, system):
    mask = connection_mask(system)
    assert (design.f_rf[:, ~mask] == 0).all()
    assert (design.f_rf[:, mask].abs() * system.tx_ports**0.5 - 1).abs().max() < 1e-5
    precoder = design.f_rf[:, None].to(torch.complex128) @ design.f_bb.to(torch.complex128)
    assert precoder.shape[1:] == (system.subcarriers, system.tx_ports, system.streams)
    assert (energy(precoder) / system.streams - 1).abs().max() < 1e-5


def run(command, *arguments):
    """The exit status, stdout and stderr of a command, in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main(command, list(map(str, arguments)))
    return status, out.getvalue(), err.getvalue()


def succeed(command, *arguments):
    status, out, err = run(command, *arguments)
    assert status == 0, err
    return out


def refuse(command, *arguments):
    """A refusal: one line, or the list of the keys that are missing."""
    status, _, err = run(command, *arguments)
    assert status == 1 and err.startswith("error: ") and (err.count("\n") == 1 or "Add these keys" in err), err
    return err


def keys_asked_for(call, *arguments, **keys):
    """The line to paste that ends a refusal, as a dict."""
    with pytest.raises(KeysNeeded) as refusal:
        call(*arguments, **keys)
    return dict(word.split("=") for word in shlex.split(str(refusal.value).splitlines()[-1]))


def start(command, *arguments, variables=None, **options):
    script = Path(sys.executable).with_name(f"thzjrc-{command}")
    # As from a shell: a child would otherwise share this process's W&B service, which outlives its kill.
    environment = {name: value for name, value in os.environ.items() if name != "WANDB_SERVICE"}
    options = {"stdout": subprocess.DEVNULL, "env": environment | (variables or {})} | options
    return subprocess.Popen([script, *map(str, arguments)], **options)


def wait_until(condition, process, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


def contents(folder):
    files = (file for file in Path(folder).rglob("*") if file.is_file() and ".thzjrc-locks" not in file.parts)
    return {str(file.relative_to(folder)): file.read_bytes() for file in files}


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def logged(folder, name):
    with Path(folder, "metrics.csv").open() as file:
        return [float(row[name]) for row in csv.DictReader(file) if row[name]]


def results(folder="report"):
    return json.loads(Path(folder, "metrics.json").read_text())


def same_weights(first, second):
    first, second = (load_network(path).state_dict() for path in (first, second))
    return all(torch.equal(first[name], second[name]) for name in first)


def wandb_runs(folder):
    """What the client wrote, for each offline run under a folder: its id, configuration and logged keys."""
    from wandb.proto.wandb_internal_pb2 import Record

    runs = []
    for file in sorted(Path(folder).rglob("offline-run-*/*.wandb")):
        data, position, pending, found = (
            file.read_bytes(),
            7,
            b"",
            {key: set() for key in ("logged", "used", "made", "uploads", "references")},
        )
        found |= {"summary": {}, "last": {}, "axes": {}}
        while position + 7 <= len(data):  # LevelDB's log format: records in pieces, within blocks of 32 kB
            if (left := -position % 32768) in range(1, 7):
                position += left
                continue
            _, length, kind = struct.unpack_from("<IHB", data, position)
            pending += data[position + 7 : position + 7 + length]
            position += 7 + length
            if kind in (1, 4):
                record, pending = Record.FromString(pending), b""
                if record.HasField("run"):
                    config = {item.key: json.loads(item.value_json) for item in record.run.config.update}
                    found |= {"id": record.run.run_id, "config": config, "run": record.run}
                if record.HasField("artifact"):
                    found["used" if record.artifact.use_after_commit else "made"].add(record.artifact.name)
                    found["uploads"] |= {each.path for each in record.artifact.manifest.contents if not each.ref}
                    found["references"] |= {each.ref for each in record.artifact.manifest.contents if each.ref}
                found["axes"][record.metric.glob_name] = record.metric.step_metric
                for name, items in (("summary", record.summary.update), ("last", record.history.item)):
                    found[name] |= {item.key or item.nested_key[0]: json.loads(item.value_json) for item in items}
                found["logged"] |= {item.key or item.nested_key[0] for item in record.history.item}
        runs.append(found)
    return runs
