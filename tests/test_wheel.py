"""The wheel that `make wheel` builds, installed in an environment that cannot see the checkout."""

import os
import re
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import scipy.io
from helpers import QUICK, ROOT, contents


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
    environment["NUMBA_OPT"] = "1"  # the kernels compile again here, and need not be fast
    for command, *arguments in (
        ["python", "-c", "import thzjrc.models as m, sys; sys.exit('/env/' not in m.__file__)"],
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
