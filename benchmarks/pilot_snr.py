"""A site's network against the look-up, over the pilots' SNR: python benchmarks/pilot_snr.py RUN STORE PATHS.npz

Then the look-up over its number of traced positions, against the shipped network, both with four slots.
"""

import logging
import sys

import torch

import thzjrc
from thzjrc.data_gen import Scenario
from thzjrc.estimation import LookUp, scattered_probes
from thzjrc.evaluation.cases import TrialSet
from thzjrc.physics import Sounding
from thzjrc.solvers import FromPilots

CASES = 200

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    network, store = thzjrc.load_network(sys.argv[1]), thzjrc.open_dataset(sys.argv[2])
    source = thzjrc.read_channels(sys.argv[3], system=store.system)
    problems = list(
        TrialSet(Scenario(store.system), CASES, True, source=source, first_row=int(store.channel_indices("test")[0]))
    )

    def scored(method):
        sent = [(problem, method(problem).precoder) for problem in problems]
        return ", ".join(
            f"{torch.cat([getattr(p, name)(f) for p, f in sent]).mean():.2f}" for name in ("rate", "gain_db")
        )

    def look_up(site, sounding):
        return FromPilots(LookUp(site, scattered_probes(site, sounding)))

    site = store.site(network.origin["site"]["positions"])
    for snr_db in (-10, 0, 10, 20):
        rival = look_up(site, Sounding(network.sounding.slots, snr_db))
        print(f"{snr_db:4} dB: network {scored(network.method(snr_db=snr_db))}; look-up {scored(rival)}", flush=True)
    print(f"any_site: {scored(thzjrc.load_network('any_site').method())}")
    for positions in (10, 30, 100, 300):
        print(f"look-up among {positions}: {scored(look_up(store.site(positions), Sounding(4)))}", flush=True)
