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

COMPILED_AGAIN = "modes._project"  # which a design for a dense channel calls
COMMANDS = [
    ["thzjrc-generate", "system=tiny", "channels=3", "scenes=4", "workers=1", "out=store"],
    ["thzjrc-inspect", "store", "verify=true"],
    ["thzjrc-train", *QUICK, "data.path=store", "out=run"],
    ["thzjrc-evaluate", "deepbf=run/deepbf.ckpt", "trials=2", "logger=csv", "out=report"],
    ["thzjrc-design", "channel=H.npy", "targets=[[30,90]]", "method=deepbf", "checkpoint=run/deepbf.ckpt"],
]
# The installed scripts share one process, as each would take longer to start than to run.
PIPELINE = f"""
import runpy, sys
import numpy, thzjrc.models

assert "/env/" in thzjrc.models.__file__
for sys.argv in {COMMANDS}:
    try:
        runpy.run_path(f"{{sys.prefix}}/bin/{{sys.argv[0]}}", run_name="__main__")
    except SystemExit as end:
        assert not end.code, sys.argv
thzjrc.design(numpy.ones((81, 1024), complex), eta=1)
"""


def lend_compiled_kernels(site, cache):
    """The checkout's, but for one. Compiling them all again would take half of this test's time."""
    kernels = "thzjrc/solvers/kernel"
    folder = cache / UserProvidedCacheLocator.get_suitable_cache_subpath(site / kernels / "climb.py")
    folder.mkdir(parents=True)
    for file in (ROOT / "src" / kernels).glob("__pycache__/*.nb[ci]"):
        if not file.name.startswith(COMPILED_AGAIN):
            shutil.copy(file, folder)


def test_the_installed_wheel_runs_the_pipeline_from_an_empty_folder(tmp_path):
    wheels = list((ROOT / "dist").glob("thzjrc-*.whl"))
    assert len(wheels) == 1, "run `make wheel` first"
    venv.create("env")
    site, scripts = next(tmp_path.glob("env/lib/*/site-packages")), tmp_path / "env/bin"
    install = ["--python", scripts / "python", "install", "--quiet", "--no-deps", "--no-index", *wheels]
    subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    # Borrow the dependencies. That folder's own .pth files are not read, so the editable install stays out.
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    assert (site / "thzjrc/py.typed").exists() and not (site / "models").exists()
    assert (site / "thzjrc/models/shipped/any_site.ckpt").exists() and list(site.glob("thzjrc/leaderboards/*.json"))

    Path("work").mkdir()
    np.save("work/H.npy", np.random.default_rng(0).normal(size=(4, 16)) * 1j)
    scipy.io.savemat("work/H.mat", {"H": np.random.default_rng(0).normal(size=(9, 64, 5)) + 1j})
    calls = re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL)[1]
    before = contents(site)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    lend_compiled_kernels(site, tmp_path / "cache")
    subprocess.run([scripts / "python", "-c", PIPELINE + calls], cwd="work", env=environment, check=True)
    subprocess.run([scripts / "thzjrc-inspect", "store"], cwd="work", env=environment, check=True)
    assert Path("work/report/python/report.html").exists() and list(Path("cache").rglob(f"{COMPILED_AGAIN}*.nbc"))
    assert Path("work/report/report.html").exists() and Path("work/beams.npz").exists() and contents(site) == before
