"""Write the second release's fixtures: python tests/released/record_v2.py FOLDER, in a checkout of that release."""

import importlib
import inspect
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))

from released.record import QUICK, arguments_of, contents, outputs, run

from thzjrc.data_gen import Purpose, open_dataset
from thzjrc.models import load_network

CHECKOUT = Path(__file__).absolute().parents[2]
PACKAGES = ("", ".physics", ".solvers", ".estimation", ".data_gen", ".models", ".evaluation")
ARRAYS = "system=tiny system.plane=yz"
PILOTS = (
    "model=deepbf_pilots model.filters=4 model.width=4 model.blocks=1 data.path=room data.epoch_samples=8 "
    f"trainer.max_epochs=3 checkpoint_every=1 {QUICK}"
)
SECTOR = (
    "model=deepmusic_sector system=tiny model.stages=2 model.width=2 model.step=2 scene.count=2 data.epoch_samples=8 "
    f"trainer.max_epochs=1 {QUICK}"
)
STORES = {
    "room": f"generate {ARRAYS} propagation=room channels=10 scenes=1 workers=1",
    "paths": f"generate {ARRAYS} channel=paths.npz scenes=1 workers=1",
    "users": f"generate {ARRAYS} system.users=2 channel=paths.npz scenes=1 workers=1",
    "room_users": f"generate {ARRAYS} system.users=2 propagation=room channels=3 scenes=1 workers=1",
    "direct": "generate system=tiny method=direct min_gain_db=3 channels=3 scenes=2 workers=1",
}
COMMANDS = STORES | {
    "pilots": f"train {PILOTS}",
    "unfinished": f"train {PILOTS}",
    "sector": f"train {SECTOR}",
    "beams.npz": "design pilots=y.npy method=deepbf checkpoint=pilots/deepbf_pilots.ckpt targets=[[-20,90],[31,90]]",
}


def shown_names():
    """Each module's names that a package exports, or that the manual imports or lists."""
    names = {f"thzjrc{package}": set(importlib.import_module(f"thzjrc{package}").__all__) for package in PACKAGES}
    pages = [CHECKOUT / "README.md", *CHECKOUT.glob("docs/*.md"), *CHECKOUT.glob("docs/gallery/*.py")]
    text = "\n".join(page.read_text() for page in pages)
    for module, imported in re.findall(r"^from (thzjrc[\w.]*) import (.+)$", text, re.MULTILINE):
        names.setdefault(module, set()).update(imported.split(", "))
    for module, name in re.findall(r"^::: (thzjrc\.\w+\.\w+)\.(\w+)$", text, re.MULTILINE):
        names.setdefault(module, set()).add(name)
    return names


def with_members(module, names):
    found = {}
    for name in sorted(names):
        value = getattr(importlib.import_module(module), name)
        is_ours = str(getattr(value, "__module__", "")).startswith("thzjrc")
        found[name] = arguments_of(value) if is_ours else None
        bases = value.__mro__ if is_ours and inspect.isclass(value) else ()
        for member in sorted({each for base in bases if base.__module__.startswith("thzjrc") for each in vars(base)}):
            if not member.startswith("_") or member == "__call__":
                held = getattr(value, member)
                found[f"{name}.{member}"] = arguments_of(held) if inspect.isfunction(held) else None
    return found


def write_paths():
    """Eight positions, 40 dB from the nearest to the furthest."""
    rng = np.random.default_rng(0)
    a = (rng.normal(size=(8, 3)) + 1j * rng.normal(size=(8, 3))) * np.logspace(-4, -6, 8)[:, None]
    angles = {
        name: rng.uniform(1, 2, (8, 3)) - 1.5 * ("phi" in name) for name in ("phi_t", "theta_t", "phi_r", "theta_r")
    }
    np.savez("paths.npz", a=a, tau=rng.uniform(1e-8, 1e-7, (8, 3)), **angles)


def record():
    from thzjrc.models.modules import Task

    shutil.copytree(CHECKOUT / "docs/gallery", "gallery", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(CHECKOUT / "docs/extending.md", "extending.txt")
    write_paths()
    for name in (*STORES, "pilots", "sector"):
        run(f"{COMMANDS[name]} out={name}")
    values = {f"{store}.{name}": array for store in STORES for name, array in contents(store).items()}
    problem = open_dataset("room").config.problem(Purpose.EVALUATION, range(4), dense=True)
    pilots, sector = load_network("pilots/deepbf_pilots.ckpt"), load_network("sector/deepmusic_sector.ckpt")
    values |= {"pilots": pilots.precoder(problem).detach().numpy(), "sector": outputs(sector, problem.channel)}
    np.savez_compressed("values.npz", channel=problem.channel.numpy(), **values)
    np.save("y.npy", pilots.method().sound(problem))
    run(f"{COMMANDS['beams.npz']} out=beams.npz")

    def interrupt(task, *_):
        if task.global_step == 3:
            raise KeyboardInterrupt

    Task.on_train_batch_start = interrupt
    try:
        run(f"{COMMANDS['unfinished']} out=unfinished", 130)
    except SystemExit:  # Lightning's answer to Ctrl-C
        assert Path("unfinished/checkpoints/last.ckpt").exists()
    for litter in [*Path().rglob("*.png"), *Path().rglob(".thzjrc-lock*")]:
        shutil.rmtree(litter) if litter.is_dir() else litter.unlink()
    # A pilots checkpoint holds half a megabyte of landmarks, most of them repeats.
    shutil.make_archive("runs", "xztar", base_dir=".", root_dir=gather("pilots", "unfinished", "sector"))
    shutil.rmtree("gathered")


def gather(*folders):
    Path("gathered").mkdir()
    for folder in folders:
        shutil.move(folder, "gathered")
    return "gathered"


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    record()
