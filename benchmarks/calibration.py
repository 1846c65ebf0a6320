"""What errors cost, and what a calibration wins back.

python benchmarks/calibration.py site PATHS.npz NETWORK [DRAWS]   NETWORK works from pilots: any_site, or a run
python benchmarks/calibration.py measured DAY_A.npz DAY_B.npz
"""

import logging
import sys
import time
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import thzjrc
from thzjrc.config.settings import Settings
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.data_gen.traffic import simulated_log
from thzjrc.estimation import all_found
from thzjrc.estimation.calibration import calibrate_from_pilots
from thzjrc.estimation.powers import best_beams, calibrate_from_powers
from thzjrc.estimation.site_likelihood import SitePaths
from thzjrc.evaluation import Conditions, Entry
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.entries import classical_finders
from thzjrc.io.calibrations import read_log
from thzjrc.io.options import FileOptions
from thzjrc.physics import RadarReceiver, Scene, System
from thzjrc.physics.as_built import ErrorModel
from thzjrc.solvers import Direct
from thzjrc.solvers.real_array import RealArray

TRACED, SCORED, PILOTS, FEW_PILOTS, PROBES = 1500, 300, 2048, 512, 8
SECTOR = Scene(azimuth=(-40, 40), elevation=(90, 90), resolution=0)


def on_site(file, run, draws=5):
    """The file's first positions are the traced site, its last are scored, and users stand at some of those between."""
    network, rng = thzjrc.load_network(run), np.random.default_rng(0)
    system = network.system
    source = thzjrc.read_channels(file, system=system)
    usable, rays = np.flatnonzero(source.valid), source.rays(range(len(source)))
    site, between = SitePaths.of(system, source.paths_at(usable[:TRACED])), usable[TRACED:-SCORED]
    along = source.positions[between, 0]
    crowd, w = between[along < np.quantile(along, 2 / 3)], site.scattered_probes(system, 16, rng).w
    scenario = Scenario(system, scene=SECTOR)
    cases = TrialSet(scenario, SCORED, True, source=source, first_row=int(usable[-SCORED]))
    entries = [Entry.of("direct", Direct()), Entry.of("network", network.method())]
    targets = scenario.targets(Purpose.EVALUATION, ((case, 0) for case in range(SCORED)))
    sector = classical_finders(RadarReceiver.seeded(system), SECTOR)[1].grid.directions.flatten(0, 1)
    finder = classical_finders(RadarReceiver.matched(system, sector), SECTOR, refine=True)[1]

    def scores(array):
        trials, found = list(replace(cases, array=array).on_array()), []
        for entry in entries:
            sent = [(trial.truth, entry.sent(trial).precoder) for trial in trials]
            found += [torch.cat([getattr(truth, name)(f) for truth, f in sent]).mean() for name in ("rate", "gain_db")]
        return [
            *found,
            100 * all_found(Conditions(echo_snr_db=-15).find(finder.on(array), targets, 0), targets).float().mean(),
        ]

    rows, seconds = defaultdict(list), []
    rows["perfect"].append(scores(RealArray(system)))
    for seed in range(int(draws)):
        for name in ("typical", "raw"):
            errors = (
                Settings.of("design", {"errors": name, "errors.seed": seed}).build(ErrorModel, "errors").draw(system)
            )
            log = simulated_log(system, errors, rays[rng.choice(crowd, PILOTS)], w.numpy(), seed=seed)
            setting, y = torch.from_numpy(log["setting"]), torch.from_numpy(log["y"])
            start = time.perf_counter()
            known = {"calibrated": calibrate_from_pilots(system, site, w, setting, y).errors}
            seconds.append(time.perf_counter() - start)
            known |= {"uncalibrated": None, "errors known": replace(errors, directions=known["calibrated"].directions)}
            simpler = {"chains and mounting only": (setting, y, ("chains", "mounting"))}
            if name == "typical":
                simpler[f"from {FEW_PILOTS} pilots"] = setting[:FEW_PILOTS], y[:FEW_PILOTS]
            for label, arguments in simpler.items():
                try:
                    known[label] = calibrate_from_pilots(system, site, w, *arguments).errors
                except thzjrc.UserError as refusal:
                    print(f"{name}, {label}: refused, so left uncalibrated. {refusal}")
                    known[label] = None
            for label, calibration in known.items():
                rows[f"{name}, {label}"].append(scores(RealArray(system, errors, calibration)))
        print(f"after {seed + 1} draw(s): direct's rate and gain, the network's, and % of scenes found")
        for label, values in rows.items():
            print(f"  {label:36}", *(f"{each:7.2f}" for each in np.mean(values, 0)), flush=True)
    print(f"one calibration: {np.median(seconds):.0f} s on {torch.get_num_threads()} thread(s)")


def measured(day_a, day_b):
    """The share of the other day's samples for which the first probes find a beam within 1 dB of the best."""
    first, second = (read_log(FileOptions(each)) for each in map(Path, (day_a, day_b)))
    system = System(tx=(first.w.shape[1], 1), rf_chains=1, streams=1, structure="full")
    sweeps = [torch.from_numpy(np.load(each)["beam_power_db"]) for each in (day_a, day_b)]
    beams = torch.from_numpy(np.load(day_b)["beams"]).to(torch.complex64)
    found = calibrate_from_powers(system, first.w, first.power_db).errors.port_gain
    known, heard = (torch.nn.functional.normalize(10 ** (log.power_db[:, :PROBES] / 20)) for log in (first, second))
    choices = {
        label: best_beams(system, gain, second.w[:PROBES], second.power_db[:, :PROBES], beams)
        for label, gain in {"uncalibrated": torch.ones_like(found), "calibrated": found}.items()
    }
    choices["nearest neighbour, with labels"] = sweeps[0].argmax(1)[(heard @ known.T).argmax(1)]
    for label, chosen in choices.items():
        lost_db = sweeps[1].amax(1) - sweeps[1].gather(1, chosen[:, None])[:, 0]
        print(f"{label:32} {(lost_db <= 1).float().mean():.1%}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    {"site": on_site, "measured": measured}[sys.argv[1]](*sys.argv[2:])
