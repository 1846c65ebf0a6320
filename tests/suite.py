"""What the processes that run tests load, before any test's module."""

import gc

import shapes

shapes.install()

import pytest
from helpers import QUICK, ROOM, SMALL_PILOTS, succeed
from hypothesis import settings
from shortcuts import *  # noqa: F403  fixtures that every test uses

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem != "test_wheel")  # the longest goes first, so no process ends alone


def pytest_collection_finish():
    gc.freeze()
    gc.set_threshold(100_000)
    gc.enable()


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_pictures(monkeypatch):
    """Drawing one at each validation is a third of a tiny run."""
    monkeypatch.setattr("thzjrc.training.lit_network.LitNetwork.picture", lambda *_: None)


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    """A small dataset that tests only read."""
    path = tmp_path_factory.mktemp("data") / "tiny"
    succeed("generate", "system=tiny", "channels=10", "scenes=8", "shard_size=16", "workers=1", f"out={path}")
    return path


@pytest.fixture(scope="session")
def deepbf(store, tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "bf"
    succeed("train", *QUICK, f"data.path={store}", f"out={out}")
    return out / "deepbf.ckpt"


@pytest.fixture(scope="session")
def deepmusic(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "doa"
    succeed("train", *QUICK, "model=deepmusic", "system=tiny", "data.epoch_samples=64", f"out={out}")
    return out / "deepmusic.ckpt"


@pytest.fixture(scope="session")
def room(tmp_path_factory):
    """The built-in site, on a small array."""
    path = tmp_path_factory.mktemp("data") / "room"
    succeed("generate", *ROOM, "channels=600", "scenes=1", "workers=1", f"out={path}")
    return path


@pytest.fixture(scope="session")
def deepbf_pilots(room, tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "site"
    succeed("train", *QUICK, *SMALL_PILOTS, f"data.path={room}", "data.epoch_samples=38400", f"out={out}")
    return out / "deepbf_pilots.ckpt"


@pytest.fixture(scope="session")
def sector(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "sector"
    small = ("system=desk", "model.stages=4", "model.step=1", "scene.separation=15", "data.epoch_samples=640")
    succeed("train", *QUICK, "experiment=deepmusic_sector", *small, "scene.count=3", f"out={out}")
    return out / "deepmusic_sector.ckpt"
