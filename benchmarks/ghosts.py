"""The share of scenes whose targets `finder=ml` counts rightly, on a line whose ports have errors."""

import numpy as np
import torch

from thzjrc.estimation import MaximumLikelihood, SearchGrid
from thzjrc.physics import RadarReceiver, System, steering
from thzjrc.physics.as_built import ErrorModel
from thzjrc.physics.linalg import complex_gaussian

SCENES, SNAPSHOTS = 60, 100


def scene(system, errors, count, snr_db, rng):
    azimuths = rng.permutation(np.arange(-50, 51, 20))[:count] + rng.uniform(-3, 3, count)
    waves = steering(system, torch.tensor([[each, 90.0] for each in azimuths]).float()) * system.tx_ports**0.5
    echoes = errors.draw(system, rng).port_gain[:, None] * waves @ complex_gaussian(rng, count, SNAPSHOTS)
    return echoes * 10 ** (snr_db / 20) + complex_gaussian(rng, system.tx_ports, SNAPSHOTS)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for ports in (8, 16, 24):
        system = System(tx=(ports, 1), plane="yz", rf_chains=4, streams=1, structure="full")
        find = MaximumLikelihood(RadarReceiver.digital(system), SearchGrid.in_front_of(system), refine=True)
        for errors in (ErrorModel(), ErrorModel(port_phase_deg=5, port_gain_db=0.5)):
            shares = []
            for snr_db in (0, 10, 30, 50):
                counts = 1 + np.arange(SCENES) % 3
                found = find(torch.stack([scene(system, errors, count, snr_db, rng) for count in counts]))
                shares.append(f"{snr_db} dB {(found[..., 0].isfinite().sum(1).numpy() == counts).mean():.0%}")
            print(f"{ports} ports, {errors.port_phase_deg}° a port:", ", ".join(shares), flush=True)
