"""Estimates from pilots before the hardware, and the warning about other sites:

python benchmarks/estimates.py data/street runs/7500/deepbf_pilots.ckpt data/room
"""

import sys

import numpy as np
import torch

from thzjrc.data_gen import Dataset, Purpose, Scenario, open_dataset
from thzjrc.estimation import LookUp, MatchingPursuit, matched_probes, scattered_probes
from thzjrc.models import DeepBFPilots, load_network
from thzjrc.physics import Probes, Sounding, comm_precoder, spectral_efficiency
from thzjrc.tasks.pilot_rivals import RIVALS, Rivals, any_site

POSITIONS, SNR_DB = 500, 0


def unseen(dataset: Dataset) -> torch.Tensor:
    return dataset.channels(dataset.channel_indices("test")[:POSITIONS], dense=True)


def digital_rates(dataset: Dataset, network: DeepBFPilots) -> None:
    channel, system = unseen(dataset), dataset.system
    site = dataset.site(network.origin["site"]["positions"])
    rivals = Rivals(system, any_site(system, SNR_DB), Sounding(), lambda: site)
    estimators = {name: rivals.named(name) for name in RIVALS if RIVALS[name].needs_store or name == "omp_random"}
    estimators["omp_site, two slots"] = MatchingPursuit(system, scattered_probes(site, Sounding(2)), site)
    for positions in (500, 5000, 18_700):
        other = dataset.site(positions)
        for name, probes in {"lookup_matched": matched_probes, "lookup": scattered_probes}.items():
            estimators[f"{name}, {positions:,}"] = LookUp(other, probes(other, Sounding()), SNR_DB)
    estimators |= {"network": network.method().estimator, "untrained": network.untrained().method().estimator}
    estimates = {name: each(each.probes.sound(channel, np.random.default_rng(0))) for name, each in estimators.items()}
    for name, estimate in ({"true channel": channel[:, 0]} | estimates).items():
        rate = spectral_efficiency(channel, comm_precoder(estimate[:, None], system.streams), SNR_DB)
        print(f"{name:28}{rate.mean():6.1f} bit/s/Hz")


def warnings(dataset: Dataset, network: DeepBFPilots, elsewhere: Dataset) -> None:
    own, model = unseen(dataset), Scenario(dataset.system).problem(Purpose.EVALUATION, range(POSITIONS), dense=True)
    cases = {
        "its own site": (network.probes, own),
        "the other site": (network.probes, unseen(elsewhere)),
        "the channel model": (network.probes, model.channel),
        "its own site, other probes": (Probes.random(dataset.system, network.sounding), own),
    }
    for name, (probes, channel) in cases.items():
        flagged = network.unlike_site(probes.sound(channel, np.random.default_rng(0)))
        print(f"{name:28}{flagged.float().mean():7.1%} look unlike the site")


if __name__ == "__main__":
    dataset, network = open_dataset(sys.argv[1]), load_network(sys.argv[2])
    digital_rates(dataset, network)
    warnings(dataset, network, open_dataset(sys.argv[3]))
