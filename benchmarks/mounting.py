"""How well a calibration finds a raw array's mount and dead parts: mounting.py PATHS.npz [DRAWS TRACED PILOTS]."""

import logging
import sys
import time

import numpy as np
import torch

import thzjrc
from thzjrc.data_gen.traffic import simulated_log
from thzjrc.estimation.calibration import calibrate_from_pilots
from thzjrc.estimation.site_likelihood import SitePaths
from thzjrc.physics import System
from thzjrc.physics.as_built import ErrorModel


def main(file, draws=10, traced=1500, pilots=2048):
    system, rng = System(plane="yz"), np.random.default_rng(0)
    source = thzjrc.read_channels(file, system=system)
    usable, rays = np.flatnonzero(source.valid), source.rays(range(len(source)))
    site = SitePaths.of(system, source.paths_at(usable[:traced]))
    w = site.scattered_probes(system, 16, rng).w
    for seed in range(draws):
        yaw, pitch = rng.choice([-1, 1], 2) * rng.uniform(0.5, 1, 2) * (20, 10)
        errors = ErrorModel(45, 1.2, 45, 4, 360, 0, yaw, pitch, seed=seed).draw(system)
        dead = np.sort(rng.choice(system.tx_ports, 8 * (seed % 2), replace=False))
        errors.port_gain[dead] = 0
        log = simulated_log(system, errors, rays[rng.choice(usable[traced:], pilots)], w.numpy(), seed=seed)
        y, start = torch.from_numpy(log["y"]), time.perf_counter()
        if seed % 2:
            y[:, seed % 16] = torch.randn_like(y[:, 0]) * 0.5  # a chain that gives only noise
        try:
            found = calibrate_from_pilots(system, site, w, torch.from_numpy(log["setting"]), y)
        except thzjrc.UserError as refusal:
            print(f"yaw {yaw:.1f}°, pitch {pitch:.1f}°: {refusal}", flush=True)
            continue
        off = np.subtract(found.errors.orientation, errors.orientation)
        told = np.flatnonzero(found.errors.port_gain == 0)
        print(
            f"yaw {yaw:.1f}° off by {off[0]:+.2f} ± {found.doubt['yaw']:.2f}; "
            f"pitch {pitch:.1f}° off by {off[1]:+.2f} ± {found.doubt['pitch']:.2f}; "
            f"roll off by {off[2]:+.2f} ± {found.doubt['roll']:.2f}; "
            f"{len(np.intersect1d(told, dead))} of {len(dead)} dead ports, {len(np.setdiff1d(told, dead))} false; "
            f"dead chains {np.flatnonzero(found.errors.chain_gain == 0)}; {time.perf_counter() - start:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(sys.argv[1], *map(int, sys.argv[2:]))
