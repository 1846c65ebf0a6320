import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr
from helpers import TINY, assert_obeys_the_hardware, contents, refuse, run, succeed

from thzjrc import UserError
from thzjrc.data_gen import DamagedShard, DatasetConfig, Executor, Purpose, generate, open_dataset
from thzjrc.data_gen.layout import LABEL_SOLVER, Shard
from thzjrc.data_gen.store import Store
from thzjrc.physics import System
from thzjrc.solvers import Design, Problem

SAME = ("system=tiny", "channels=10", "scenes=8", "shard_size=16", "workers=1", "out=copy")


@pytest.fixture
def copy(store):
    return Path(shutil.copytree(store, "copy"))


def flip_a_bit(file, position):
    data = bytearray(file.read_bytes())
    data[position] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize("system", [System(), replace(TINY, subcarriers=5, array="aosa", phase_bits=2)])
def test_a_sample_holds_the_solvers_design_for_its_own_channel(system):
    generate(DatasetConfig(system, channels=2, scenes=4), "data", Executor(1))
    sample = open_dataset("data")[7]
    assert sample.channel.shape == (system.subcarriers, system.rx_ports, system.tx_ports)
    assert sample.targets.shape == (3, 2)
    assert_obeys_the_hardware(Design(torch.tensor(sample.f_rf[None]), torch.tensor(sample.f_bb[None])), system)
    problem, label = Problem(system, sample.channel[None], sample.targets), torch.tensor(sample.label[None])
    assert problem.cost(label).item() == pytest.approx(sample.cost, rel=1e-3)
    assert problem.rate(label).item() == pytest.approx(sample.rate, rel=1e-4)
    assert problem.cost(LABEL_SOLVER(problem).precoder).item() == pytest.approx(sample.cost, rel=1e-2)


def test_a_dataset_is_a_sequence(store):
    samples = open_dataset(store)
    assert len(list(samples)) == len(samples) == 80
    assert np.array_equal(samples[-1].label, samples[np.int64(79)].label)
    with pytest.raises(IndexError):
        samples[80]


def test_plain_zarr_reads_the_documented_format(store):
    root = zarr.open(store, mode="r")
    assert root.attrs["format_version"] == 1 and root.attrs["config"]["system"]["tx"] == [4, 4]
    assert root["samples/phases"].metadata.dimension_names == ("sample", "rf", "shifter")
    shifters = np.exp(2j * np.pi * root["samples/phases"][7, 0] / 65536) / 4
    np.testing.assert_allclose(shifters, open_dataset(store)[7].f_rf[:13, 0], atol=1e-6)


def test_a_million_samples_fit_in_ten_gigabytes():
    for config in (DatasetConfig(channels=100, scenes=10_000), DatasetConfig(channels=10_000, scenes=100)):
        assert sum(config.shard_bytes(s) for family in ("channels", "samples") for s in config.shards(family)) < 9e9


def test_a_sample_depends_only_on_the_seed_and_its_index(store):
    generate(DatasetConfig(TINY, channels=3, scenes=5, shard_size=4), "small", Executor(1))
    generate(DatasetConfig(TINY, channels=3, scenes=5, seed=1), "other", Executor(1))
    first, second, other = open_dataset(store)[2 * 8 + 3], open_dataset("small")[2 * 5 + 3], open_dataset("other")[13]
    assert np.array_equal(first.channel, second.channel) and np.array_equal(first.targets, second.targets)
    np.testing.assert_allclose(first.label, second.label, atol=1e-3)
    assert not np.allclose(first.channel, other.channel)


def test_splits_and_evaluation_share_no_channel(store):
    samples = open_dataset(store)
    splits = [{samples[i].channel_index for i in samples.split(name)} for name in ("train", "validation", "test")]
    assert splits == [set(range(8)), {8}, {9}]
    stored, fresh = (
        samples.config.paths(purpose, range(10)).departure for purpose in (Purpose.DATASET, Purpose.EVALUATION)
    )
    assert not torch.isin(stored, fresh).any()


def test_eta_one_needs_no_targets():
    succeed("generate", "system=tiny", "eta=1", "scene.count=0", "channels=3", "scenes=1", "workers=1", "out=data")
    assert open_dataset("data")[0].targets.shape == (0, 2) and "Verified" in succeed("inspect", "data", "verify=true")


@pytest.mark.parametrize(
    "name, shard", [("samples/phases/c.2.0.0", "samples-000002"), ("channels/gain/c.0.0.0", "channels-000000")]
)
@pytest.mark.parametrize("damage", ["missing", "truncated", "flipped", "flipped index", "unrecorded"])
def test_damage_is_named_and_repaired(store, copy, name, shard, damage):
    file, opened = copy / name, open_dataset(copy)
    {
        "missing": file.unlink,
        "truncated": lambda: os.truncate(file, 100),
        "flipped": lambda: flip_a_bit(file, 50),
        "flipped index": lambda: flip_a_bit(file, -10),
        "unrecorded": (copy / "records" / f"{shard}.json").unlink,
    }[damage]()
    for dataset in (lambda: opened, lambda: open_dataset(copy)):
        with pytest.raises(DamagedShard, match=shard):
            assert dataset()[33].channel is None
    assert shard in refuse("inspect", copy, "verify=true")

    untouched = (copy / "samples/phases/c.1.0.0").stat().st_mtime_ns
    succeed("generate", *SAME)
    assert contents(copy) == contents(store) and (copy / "samples/phases/c.1.0.0").stat().st_mtime_ns == untouched


def test_lost_metadata_is_named_and_repaired(store, copy):
    (copy / "samples/f_bb/zarr.json").write_text("{")
    with pytest.raises(UserError, match="f_bb"):
        open_dataset(copy)[0]
    succeed("generate", *SAME)
    assert contents(copy) == contents(store)


def test_verify_notices_a_wrong_label_behind_a_good_checksum(copy):
    opened, shard = Store(copy), Shard("samples", 1)
    rows = opened.read("samples", range(16, 32))
    (copy / "records" / f"{shard}.json").unlink()
    opened.ensure(shard, lambda: rows | {"phases": rows["phases"][::-1]})
    status, out, _ = run("inspect", copy, "verify=true")
    assert status == 1 and "samples-000001 holds a label" in out


def test_inspect_shows_how_complete_a_store_is(copy):
    (copy / "records/samples-000004.json").unlink()
    assert "64 of 80 samples" in succeed("inspect", copy)


def test_another_configuration_is_refused_by_its_keys(store, copy):
    message = refuse("generate", *SAME, "eta=0.2", "system.streams=1")
    assert "eta is 0.5, not 0.2" in message and "system.streams is 2, not 1" in message
    assert contents(copy) == contents(store)


@pytest.mark.parametrize("name", ["notes.txt", "zarr.json"])
def test_a_foreign_folder_is_never_written_into(name):
    os.mkdir("copy")
    Path("copy", name).write_text("{}")
    assert "not a thzjrc dataset" in refuse("generate", *SAME) and os.listdir("copy") == [name]


def test_a_newer_format_is_refused(copy):
    metadata = json.loads((copy / "zarr.json").read_text())
    metadata["attributes"]["format_version"] = 5
    (copy / "zarr.json").write_text(json.dumps(metadata))
    assert "newer thzjrc" in refuse("inspect", copy)


def test_a_dataset_larger_than_the_disk_is_refused_before_anything_is_written():
    message = refuse("generate", "system.subcarriers=4096", "channels=1000", "scenes=20000", "out=huge")
    assert "free" in message and not os.listdir()


def test_verify_passes_sound_labels_that_a_sample_solved_alone_would_miss():
    succeed("generate", "system=desk", "eta=0", "method=direct", "channels=8", "scenes=3", "workers=1", "out=data")
    assert "Verified" in succeed("inspect", "data", "verify=true")
