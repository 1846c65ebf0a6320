"""Work that the libraries would repeat for each of the tests' thousand commands, done once or left out.

Commands that a test starts with `helpers.start` take none of these shortcuts.
"""

import multiprocessing
import os
import pickle
import sys
from importlib import import_module
from multiprocessing.context import ForkServerProcess, SpawnContext

import pytest
from hydra._internal.hydra import Hydra
from hydra.core.plugins import Plugins
from matplotlib.figure import Figure

from thzjrc.cli.app import main

__all__ = ["shortcuts"]


@pytest.fixture(scope="session", autouse=True)
def shortcuts():
    with pytest.MonkeyPatch.context() as patch:
        parse_packaged_configs_once(patch)
        patch.setattr(Hydra, "get_mode", lambda *_, **__: None)  # it composes everything to look for `hydra.mode`
        save_pictures_without_layout(patch)
        multiprocessing.set_forkserver_preload([__name__, "thzjrc.api.generate", "thzjrc.api.train"])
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


def save_pictures_without_layout(patch):
    """Fitting the margins draws each picture twice more."""
    save = Figure.savefig

    def save_as_it_is(figure, *arguments, **options):
        figure._layout_engine = None
        save(figure, *arguments, **options)

    patch.setattr(Figure, "savefig", save_as_it_is)


class Preloaded(ForkServerProcess):
    """Like a spawned process, it gets its work pickled, and its parent's environment. But torch is already imported."""

    def start(self):
        self.environment = dict(os.environ)
        super().start()

    def run(self):
        os.environ.clear()
        os.environ.update(self.environment)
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
