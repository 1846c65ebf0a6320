import gc
import os
from pathlib import Path

os.environ.update(
    WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", WANDB_X_DISABLE_STATS="true", OMP_NUM_THREADS="1"
)
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).with_name("startup")), os.getenv("PYTHONPATH")])
)
# glibc would hand each large tensor's memory back to the system, and fault it in again for the next.
os.environ.update(MALLOC_MMAP_THRESHOLD_=str(2**30), MALLOC_TRIM_THRESHOLD_=str(2**30))
os.environ["THZJRC_EFFORT"] = "quick"  # tuning the rivals would be most of a small report's time


def pytest_configure(config):
    """The process that only deals out the tests need not wait for torch."""
    if not config.getoption("numprocesses"):
        gc.disable()  # until the libraries are loaded
        config.pluginmanager.import_plugin("suite")
