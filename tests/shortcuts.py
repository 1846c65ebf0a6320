"""Work that the libraries would repeat for each of the tests' thousand commands, done once or left out.

Commands that a test starts with `helpers.start` take none of these shortcuts.
"""

import multiprocessing
import os
import pickle
from importlib import import_module
from multiprocessing.context import ForkServerProcess, SpawnContext

import pytest
from hydra._internal.hydra import Hydra
from hydra.core.plugins import Plugins

__all__ = ["shortcuts"]


@pytest.fixture(scope="session", autouse=True)
def shortcuts():
    with pytest.MonkeyPatch.context() as patch:
        parse_packaged_configs_once(patch)
        patch.setattr(Hydra, "get_mode", lambda *_, **__: None)  # it composes everything to look for `hydra.mode`
        multiprocessing.set_forkserver_preload(["thzjrc.api.generate", "thzjrc.api.train"])
        patch.setattr(SpawnContext, "Process", Preloaded)
        yield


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


class Preloaded(ForkServerProcess):
    """Like a spawned process, it gets its work pickled, and its parent's environment. But torch is already imported."""

    def start(self):
        self.environment = dict(os.environ)
        super().start()

    def run(self):
        os.environ.clear()
        os.environ.update(self.environment)
        super().run()
