"""What a real receiver does to `any_site`: the rate under each fault, and how often a log of 50 users gets a note."""

import logging
import sys
from dataclasses import replace

import numpy as np
import torch

import thzjrc
from thzjrc.data_gen import Purpose
from thzjrc.design_job.pilots import _on_any_site
from thzjrc.physics import Probes, dense_channel
from thzjrc.tasks.pilot_rivals import any_site

USERS = 50
TARGETS = [[-37, 90], [19, 90], [42, 90]]


def faults(pilots, rng):
    slots = np.arange(pilots.shape[1])[:, None]
    return {
        "clean": pilots,
        "times 1,000": pilots * 1e3,
        "times 0.001": pilots * 1e-3,
        "a gain for each user": pilots * 10 ** rng.uniform(-2, 2, (len(pilots), 1, 1)),
        "30° a slot": pilots * np.exp(1j * np.radians(30) * slots),
        "an offset for each user": pilots * np.exp(1j * rng.uniform(-1.05, 1.05, (len(pilots), 1, 1)) * slots),
        "the other wave": pilots.conj(),
        "a new gain in each slot": pilots * 10 ** np.random.default_rng(0).uniform(-0.5, 0.5, (*pilots.shape[:2], 1)),
        "a new phase in each slot": pilots * np.exp(2j * np.pi * rng.random((*pilots.shape[:2], 1))),
    }


def heard(network, log, pitch_deg=0.0, probes: Probes | None = None):
    system = replace(network.system, orientation=(0.0, pitch_deg, 0.0))
    rays = replace(any_site(network.system, 10), seed=77).rays(
        Purpose.EVALUATION, range(log * USERS, (log + 1) * USERS)
    )
    channel = dense_channel(system, rays.at_unit_power(system, "equal").on(system))
    return channel, (probes or network.probes).sound(channel, np.random.default_rng(log)).numpy()


def rate(network, channel, pilots, **keys):
    beams = thzjrc.design(
        None, TARGETS, pilots=pilots, wave="conjugate", checkpoint=network, true_channel=channel, **keys
    )
    return beams.rate.mean()


def main(logs):
    network, notes, counts = thzjrc.load_network("any_site"), [], {}
    handler = logging.Handler()
    handler.emit = notes.append
    logging.getLogger("thzjrc").addHandler(handler)
    for log in range(logs):
        cases = faults(heard(network, log)[1], np.random.default_rng(log))
        cases |= {f"pitched by {pitch}°": heard(network, log, pitch)[1] for pitch in (15, -15, 30)}
        for name, pilots in cases.items():
            notes.clear()
            _on_any_site(torch.from_numpy(pilots), network.pursuit, "physical")
            counts[name] = counts.get(name, 0) + bool(notes)
    print(f"Logs with a note, of {logs}:", counts, flush=True)

    channel, pilots = heard(network, 0)
    for name, faulty in faults(pilots, np.random.default_rng(0)).items():
        print(f"{name}: {rate(network, channel, faulty):.2f} bit/s/Hz")
    rounded = heard(network, 0, probes=network.with_phase_bits(3).probes)[1]
    print(f"3 bits: {rate(network, channel, rounded, system={'phase_bits': 3}):.2f} bit/s/Hz")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 50)
