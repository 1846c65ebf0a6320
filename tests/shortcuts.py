"""Work that the libraries would repeat for each of the tests' thousand commands, done once or left out.

Commands that a test starts with `helpers.start` take none of these shortcuts.
"""

import copy
import multiprocessing
import os
import pickle
import re
import sys
from dataclasses import replace
from functools import cache
from importlib import import_module
from multiprocessing.context import ForkServerProcess, SpawnContext
from pathlib import Path

import pytest
from hydra._internal import config_loader_impl
from hydra._internal.hydra import Hydra
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from lightning_fabric.utilities import registry
from matplotlib.figure import Figure
from PIL import Image
from pytorch_lightning.trainer.connectors.logger_connector.result import _ResultMetric

from thzjrc.cli.app import main
from thzjrc.config import settings

__all__ = ["pictures", "shortcuts"]
PRELOADED = [__name__, "thzjrc.api.generate", "thzjrc.api.train", "thzjrc.api.evaluate", "wandb"]
SAVE_PICTURE = Figure.savefig


@pytest.fixture(scope="session", autouse=True)
def shortcuts():
    with pytest.MonkeyPatch.context() as patch:
        take_shortcuts(patch)
        multiprocessing.set_forkserver_preload(PRELOADED)
        patch.setattr(SpawnContext, "Process", Preloaded)
        patch.setattr("joblib.externals.loky.backend.context._DEFAULT_START_METHOD", "spawn")
        yield


@pytest.fixture(autouse=True)
def pictures(request, monkeypatch):
    """Each kind of picture is rendered by a test that is marked `draws`."""
    if request.node.get_closest_marker("draws"):
        monkeypatch.setattr(Figure, "savefig", save_without_layout)


def take_shortcuts(patch):
    parse_packaged_configs_once(patch)
    compose_packaged_configs_once(patch)
    resolve_equal_settings_once(patch)
    patch.setattr(Hydra, "get_mode", lambda *_, **__: None)  # it composes everything to look for `hydra.mode`
    patch.setattr(registry, "entry_points", cache(registry.entry_points))  # each Trainer searches every package
    patch.setattr(ConfigStore, "__deepcopy__", lambda store, _: store, raising=False)  # which composing only reads
    patch.setattr(_ResultMetric, "to", lambda metric, *_, **__: metric)  # each logged number goes from CPU to CPU
    patch.setattr(Figure, "savefig", save_blank)
    patch.setattr(os, "fsync", lambda _: None)  # no test cuts the power


def parse_packaged_configs_once(patch):
    Plugins.instance()  # the search for plugins loads the module below again, which would undo the patch
    source = import_module("hydra._internal.core_plugins.importlib_resources_config_source")
    load, parsed = source.ImportlibResourcesConfigSource.load_config, {}

    def load_once(self, config_path):
        key = self.provider, self.path, config_path
        if key not in parsed:
            parsed[key] = pickle.dumps(load(self, config_path))
        return pickle.loads(parsed[key])

    patch.setattr(source.ImportlibResourcesConfigSource, "load_config", load_once)


def compose_packaged_configs_once(patch):
    """For each choice of groups. Single keys are applied afterwards, and a user's folder counts by what it holds."""
    loader = config_loader_impl.ConfigLoaderImpl
    list_defaults = config_loader_impl.create_defaults_list
    merge = loader._compose_config_from_defaults_list
    listed = {}
    merged = {}

    def users_files(repo):
        folders = [Path(source.path) for source in repo.get_sources() if source.scheme() == "file"]
        return [[(x.relative_to(each), x.read_bytes()) for x in sorted(each.rglob("*.yaml"))] for each in folders]

    def list_once(repo, config_name, overrides_list, **options):
        if any(each.is_sweep_override() for each in overrides_list):
            return list_defaults(repo, config_name, overrides_list, **options)
        choices = [x for x in overrides_list if repo.group_exists(x.key_or_group) and not isinstance(x.value(), dict)]
        key = repr([config_name, [each.input_line for each in choices], options, users_files(repo)])
        if key not in listed:
            listed[key] = list_defaults(repo, config_name, choices, **options)
        return replace(listed[key], config_overrides=[each for each in overrides_list if each not in choices])

    def merge_once(self, defaults, repo):
        key = repr([*map(vars, defaults), users_files(repo)])
        if key not in merged:
            merged[key] = pickle.dumps(merge(self, defaults, repo))
        return pickle.loads(merged[key])

    patch.setattr(config_loader_impl, "create_defaults_list", list_once)
    patch.setattr(loader, "_compose_config_from_defaults_list", merge_once)


def resolve_equal_settings_once(patch):
    resolve = settings.resolved
    known = {}

    def resolve_once(tree):
        text = repr(tree)
        if "${now:" in text:
            return resolve(tree)
        key = text, *map(os.getenv, re.findall(r"oc\.env:(\w+)", text))
        if key not in known:
            known[key] = resolve(tree)
        return copy.deepcopy(known[key])

    patch.setattr(settings, "resolved", resolve_once)


def save_without_layout(figure, *arguments, **options):
    """Fitting the margins draws each picture twice more."""
    figure._layout_engine = None
    SAVE_PICTURE(figure, *arguments, **options)


def save_blank(figure, file, **options):
    Image.new("RGB", (1, 1)).save(file, "png")


class Preloaded(ForkServerProcess):
    """Like a spawned process, it gets its work pickled, and its parent's environment. But torch is already imported."""

    def start(self):
        self.environment = dict(os.environ)
        super().start()

    def run(self):
        os.environ.clear()
        os.environ.update(self.environment)
        take_shortcuts(pytest.MonkeyPatch())
        super().run()


class Forked(Preloaded):
    """A command in a process of its own, which a test can signal as it would a `Popen`."""

    def __init__(self, command, *arguments, variables=None):
        super().__init__(target=_command, args=(command, list(map(str, arguments)), variables or {}))
        self.start()

    def poll(self):
        return self.exitcode

    def wait(self, seconds=None):
        self.join(seconds)
        return self.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)


def _command(command, arguments, variables):
    from pytorch_lightning.utilities import rank_zero_only

    os.environ.update(variables)
    os.environ.pop("WANDB_SERVICE", None)  # as in `helpers.start`
    rank_zero_only.rank = int(os.getenv("SLURM_PROCID", "0"))  # as Lightning does when it is imported
    sys.exit(main(command, arguments))
