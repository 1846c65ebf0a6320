"""Write the third release's fixtures: python tests/released/record_v3.py FOLDER, in a checkout of that release."""

import json
import os
import shutil
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytorch_lightning as pl
import torch

sys.path.insert(0, str(Path(__file__).parent.parent))

from released import record_v2
from released.record import QUICK, contents, run

import thzjrc
from thzjrc.api.built_in_task import as_named, named_benchmark, task_names
from thzjrc.config.settings import Settings
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.data_gen.traffic import simulated_log
from thzjrc.evaluation import Entry, Finder
from thzjrc.evaluation.benchmark import CASES, RATE_PER_MISSING_DB
from thzjrc.physics import RadarReceiver, Sounding
from thzjrc.physics.as_built import ErrorModel
from thzjrc.physics.linalg import abs2
from thzjrc.physics.pilots import Probes
from thzjrc.solvers import MMOAltMin
from thzjrc.solvers.from_pilots import heard_pilots

ARRAY = "system=tiny system.plane=yz"
STORES = {
    "turned": f"generate {ARRAY} system.orientation=[20,5,0] propagation=room channels=12 scenes=1 workers=1",
    "sites": f"generate {ARRAY} propagation=sites channels=3 scenes=2 workers=1",
    "relative": f"generate {ARRAY} system.users=2 propagation=room channels=3 scenes=1 workers=1",
}
PLAIN = f"model=small model.width=8 data.epoch_samples=8 trainer.max_epochs=3 checkpoint_every=1 {QUICK}"
RUNS = {
    "channel": f"train task=channel system=tiny {PLAIN}",
    "labels": f"train task=channel data.path=turned {PLAIN}",
    "pilots": f"train task=pilots data.path=turned {PLAIN}",
    "directions": f"train task=directions system=tiny scene.count=2 sensing.step=5 {PLAIN}",
    "named": f"train task=partial_beams {PLAIN}",
    "named_labels": f"train task=paper_beams data.channels=3 data.scenes=8 {PLAIN}",
}
CALIBRATED = f"design {ARRAY} channel=H.npy targets=[[-20,90],[31,90]] calibration=calibration.npz"
SCORED_CASES = 25
UNFINISHED = ("labels", "named_labels", "named")


class Interrupt(pl.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 3:
            raise KeyboardInterrupt


def named_settings(name):
    return as_named(Settings.of("train", {"task": name}, model="module"))


def fixed_settings(name):
    """Every setting that a task's score depends on."""
    settings = named_settings(name)
    values, benchmark = settings.values, named_benchmark(settings)
    fixed = {key: values[key] for key in ("task", "system", "propagation", "scene", "eta", "snr_db", "user_power")}
    fixed["sounding"] = {key: values["sounding"][key] for key in ("slots", "snr_db")}
    fixed["conditions"] = asdict(benchmark.fixed_conditions)
    fixed["scoring"] = {"cases": CASES, "min_gain_db": benchmark.min_gain_db, "price": RATE_PER_MISSING_DB}
    if name == "room_pilots":
        fixed["site"] = {key: values["data"][key] for key in ("channels", "seed", "positions")}
    return json.loads(json.dumps(fixed))


def weighed(parts):
    values = torch.cat(list(parts)).double()
    return round(float(torch.arange(len(values)).double().cos() @ values), 3)


def case_sums(problems):
    powers = [abs2(each.channel[:, 0]).sum(1) for each in problems]
    return {
        "azimuths": weighed(each.targets[..., 0].sum(1) for each in problems),
        "power": weighed(each.sum(1).log() for each in powers),
        "one_port": weighed(each[:, 5] / each.mean(1) for each in powers),
    }


def sums(name):
    """Over all a task's cases, and over the noise on the first of them."""
    settings = named_settings(name)
    benchmark = named_benchmark(settings)
    scenario, conditions = settings.build(Scenario), benchmark.fixed_conditions
    cases = benchmark.cases(scenario, dense=False)
    dense = next(iter(benchmark.cases(scenario, dense=True)))
    found = case_sums(list(type(cases)(cases.scenario, cases.trials, dense=False)))
    found["known_channel"] = weighed([conditions.known(dense, 0).channel[:, 0, 0, 5].abs()])
    if settings.values["task"] == "pilots":
        probes = Probes.random(scenario.system, settings.build(Sounding, "sounding"))
        found["pilots"] = weighed([heard_pilots(probes, dense, 0, "targets")[:, 0, 3].abs()])
    if settings.values["task"] == "directions":
        finder = Finder("", "", None, RadarReceiver.seeded(scenario.system))
        found["echoes"] = weighed([conditions.echoes(finder, dense.targets, 0)[:, 3, 5].abs() / 32])
    return found


def solver_row(name):
    """MMO-AltMin on the first cases, through the task's score. It misses the floor on some, so the price counts."""
    settings = named_settings(name)
    benchmark = named_benchmark(settings)
    row = benchmark.row(Entry.of("mmo", MMOAltMin()), benchmark.cases(settings.build(Scenario), False, SCORED_CASES))
    return {key: round(row[key], 3) for key in ("score", "rate", "gain_db")}


def module_outputs(folder):
    network = thzjrc.load_network(folder)
    inputs = torch.arange(2 * np.prod(network.input_shape)).float().sin().reshape(2, *network.input_shape)
    return network(inputs).detach().numpy()


def record_calibration():
    site = thzjrc.generate(
        "site", system="tiny", **{"system.plane": "yz"}, propagation="room", channels=200, scenes=1, workers=1
    )
    errors = ErrorModel(port_phase_deg=45, chain_phase_deg=90).draw(site.system)
    probes = thzjrc.calibrate(site, out="probes")
    log = simulated_log(site.system, errors, site.config.rays(Purpose.EVALUATION, range(600)), probes.w, snr_db=10)
    shutil.copy(thzjrc.calibrate(site, log, wave="conjugate", out="found"), "calibration.npz")
    np.save("H.npy", site[0].channel)
    run(f"{CALIBRATED} out=beams.npz")
    for folder in ("site", "probes", "found"):
        shutil.rmtree(folder)


def record():
    named = {
        name: {"settings": fixed_settings(name), "sums": sums(name), "solver": solver_row(name)}
        for name in task_names()
    }
    Path("named.json").write_text(json.dumps(named, indent=0))
    record_calibration()
    for name, command in (STORES | RUNS).items():
        run(f"{command} out={name}")
    values = {f"{store}.{name}": array for store in STORES for name, array in contents(store).items()}
    np.savez_compressed("values.npz", **values, **{name: module_outputs(name) for name in RUNS})
    for name in UNFINISHED:
        run(f"{RUNS[name]} callbacks.stop._target_=__main__.Interrupt out=unfinished_{name}", 130)
    for litter in [*Path().rglob("*.png"), *Path().rglob(".thzjrc-lock*")]:
        shutil.rmtree(litter) if litter.is_dir() else litter.unlink()
    folders = record_v2.gather(*STORES, *RUNS, *(f"unfinished_{name}" for name in UNFINISHED))
    shutil.make_archive("files", "xztar", base_dir=".", root_dir=folders)
    shutil.rmtree(folders)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True)
    os.chdir(sys.argv[1])
    record()
