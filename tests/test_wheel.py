"""The wheel that `make wheel` builds, installed in an environment that cannot see the checkout."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import scipy.io
from helpers import QUICK, ROOT, contents
from numba.core.caching import UserProvidedCacheLocator

CLIMB = """
import numpy
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.physics import System
from thzjrc.solvers import Direct

problem = Scenario(System(tx=(8, 8), rx=(4, 4), rf_chains=8)).problem(Purpose.EVALUATION, range(8))
numpy.save("climb.npy", Direct().search(problem).progress.costs)
"""


def lend_compiled_kernels(site, cache):
    """The checkout's, but for one. Compiling them all again would take half of this test's time."""
    kernels = "thzjrc/solvers/kernel"
    folder = cache / UserProvidedCacheLocator.get_suitable_cache_subpath(site / kernels / "climb.py")
    folder.mkdir(parents=True)
    for file in (ROOT / "src" / kernels).glob("__pycache__/*.nb[ci]"):
        if not file.name.startswith("climb._climb"):
            shutil.copy(file, folder)


def test_the_installed_wheel_runs_the_pipeline_from_an_empty_folder(tmp_path):
    wheels = list((ROOT / "dist").glob("thzjrc-*.whl"))
    assert len(wheels) == 1, "run `make wheel` first"
    venv.create("env")
    site, scripts = next(tmp_path.glob("env/lib/*/site-packages")), tmp_path / "env/bin"
    install = ["--python", scripts / "python", "install", "--quiet", "--no-deps", "--no-index", "--no-compile", *wheels]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    # Borrow the dependencies. That folder's own .pth files are not read, so the editable install stays out.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert (site / "thzjrc/py.typed").exists() and not (site / "models").exists()
    assert (site / "thzjrc/models/shipped/any_site.ckpt").exists() and list(site.glob("thzjrc/leaderboards/*.json"))

    Path("work").mkdir()
    np.save("work/H.npy", np.random.default_rng(0).normal(size=(4, 16)))
    scipy.io.savemat("work/H.mat", {"H": np.random.default_rng(0).normal(size=(9, 64, 5)) + 1j})
    calls = re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)[1]
    before = contents(site)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    lend_compiled_kernels(site, tmp_path / "cache")
    for command, *arguments in (
        ["python", "-c", "import thzjrc.models as m, sys; sys.exit('/env/' not in m.__file__)"],
        ["python", "-c", CLIMB],
        ["python", "-c", calls],
        ["thzjrc-generate", "system=tiny", "channels=3", "scenes=4", "workers=1", "out=store"],
        ["thzjrc-inspect", "store", "verify=true"],
        ["thzjrc-train", *QUICK, "data.path=store", "out=run"],
        ["thzjrc-evaluate", "deepbf=run/deepbf.ckpt", "trials=2", "logger=csv", "out=report"],
        ["thzjrc-design", "channel=H.npy", "targets=[[30,90]]", "method=deepbf", "checkpoint=run/deepbf.ckpt"],
    ):
        subprocess.run([scripts / command, *arguments], cwd="work", env=environment, check=True)
    assert Path("work/report/mine/report.html").exists() and list(Path("cache").rglob("climb._climb*.nbc"))
    assert Path("work/report/report.html").exists() and Path("work/beams.npz").exists() and contents(site) == before
    exec(CLIMB)  # the process that compiled the climb must round as one that loads it does
    np.testing.assert_array_equal(np.load("work/climb.npy"), np.load("climb.npy"))
