"""The shipped `ofdm` on traced sites, through `thzjrc.design`: python benchmarks/ofdm.py PATHS.npz..."""

import logging
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np
import torch

import thzjrc
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.evaluation.entries import seconds_per_call
from thzjrc.physics import Scene
from thzjrc.solvers import Direct, MMOAltMin, Problem

POSITIONS = 200
FLOOR_DB = 17.5
COMB = np.r_[-28:0:4, 4:32:4]  # 14 tones, between guards and around a null


def from_a_receiver(network, problem, snr_db, rng, tones=None):
    """At an unknown gain, with a timing error and a common phase."""
    pilots = replace(network.probes, snr_db=snr_db).sound(problem.channel, rng).numpy().conj()
    tones = np.arange(-32, 32) if tones is None else tones
    turns = np.exp(2j * np.pi * (rng.random() + rng.random() * tones))[:, None]
    pilots = pilots[:, :, tones + 32] * turns * 10 ** rng.uniform(-3, 3)
    keys = {"wave": "physical", "checkpoint": network, "min_gain_db": FLOOR_DB, "tones": tones}
    return lambda: thzjrc.design(None, problem.targets[0], pilots=pilots, **keys)


def precoders(network, rivals, problem, rng):
    yield "direct, true channel", Direct(FLOOR_DB).search(problem).precoder
    yield "MMO-AltMin, true channel", MMOAltMin()(problem).precoder
    for name, settings in {"0 dB": (0, rng), "0 dB on the comb": (0, rng, COMB), "-10 dB": (-10, rng)}.items():
        beams = from_a_receiver(network, problem, *settings)()
        yield f"ofdm, {name}", torch.from_numpy(beams.f_rf[:, None] @ beams.f_bb)  # zero where it is not valid
    for name, method in rivals.items():
        yield f"{name}, -10 dB", replace(method, solver=Direct(FLOOR_DB).search)(problem).precoder


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    network, task = thzjrc.load_network("ofdm"), thzjrc.task("ofdm_pilots")
    rivals = {name: task.baselines()[name] for name in ("hedged_pursuit", "pursuit", "somp")}
    rivals["ofdm, untrained"] = network.untrained().method(snr_db=-10)
    rivals["any_site at equal energy"] = thzjrc.load_network("any_site").method(snr_db=-10 + 10 * np.log10(64 / 4))
    scenario = Scenario(network.system, scene=Scene(resolution=0))
    for file in sys.argv[1:]:
        channels, rng, scores = (
            thzjrc.read_channels(file, system=network.system),
            np.random.default_rng(0),
            defaultdict(list),
        )
        for row in np.flatnonzero(channels.valid)[:POSITIONS].tolist():
            targets = scenario.targets(Purpose.EVALUATION, [(row, 0)])
            problem = Problem(network.system, channels.read(range(row, row + 1)), targets)
            for name, f in precoders(network, rivals, problem, rng):
                is_valid = bool(f.any())
                scores[name].append(
                    [float(problem.rate(f)), float(problem.gain_db(f)) if is_valid else np.nan, is_valid]
                )
        print(file)
        for name, values in scores.items():
            rate, gain_db, valid = np.nanmean(values, 0)
            print(f"  {name:36} {rate:6.2f} bit/s/Hz {gain_db:6.2f} dB {valid:6.1%} valid", flush=True)
    seconds = seconds_per_call(from_a_receiver(network, problem, 0, rng))
    print(f"thzjrc.design from one user's pilots: {1e3 * seconds:.0f} ms")
