import subprocess
import sys

import numpy as np
import pytest

import thzjrc

SCRIPT = "import sys; from thzjrc.cli import main; print(main(sys.argv[1], sys.argv[2:]), *sys.modules)"
HEAVY = {"pytorch_lightning", "matplotlib", "wandb"}


def status_and_modules(*arguments):
    ran = subprocess.run(
        [sys.executable, "-c", SCRIPT, *map(str, arguments)], capture_output=True, text=True, check=True
    )
    status, *modules = ran.stdout.splitlines()[-1].split()
    return int(status), set(modules)


def test_a_design_with_the_solver_loads_no_trainer_and_no_plots():
    np.save("h.npy", np.ones((4, 16), complex))
    status, modules = status_and_modules("design", "channel=h.npy", "system=tiny", "targets=[[20,90]]")
    assert status == 0 and "numba" in modules
    assert not modules & (HEAVY | {"zarr", "scipy.optimize"})


def test_an_inspection_loads_no_torch_and_agrees_with_the_full_one(store):
    status, modules = status_and_modules("inspect", store)
    assert status == 0 and not modules & (HEAVY | {"torch"})
    quick, full = thzjrc.inspect(store), thzjrc.inspect(thzjrc.open_dataset(store), verify=True, resolve=1)
    assert quick.is_complete and (quick.samples, quick.shards, full.solved_again) == (full.samples, full.shards, 1)
    assert quick.scores["rate"] == pytest.approx(full.scores["rate"])


@pytest.mark.parametrize(
    "arguments",
    [
        "train data.path=lost",
        "design channel=lost.npy",
        "evaluate checkpoints=[any_site,lost]",
        "calibrate site=lost.npz",
    ],
)
def test_a_missing_file_is_refused_before_torch_is_loaded(arguments):
    status, modules = status_and_modules(*arguments.split())
    assert status == 1 and "torch" not in modules
