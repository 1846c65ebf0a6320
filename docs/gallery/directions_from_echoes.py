"""Faint targets through a random combiner, and through one that is matched to the sector."""

import matplotlib.pyplot as plt
import numpy as np

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.estimation import MaximumLikelihood, SearchGrid, all_found
from thzjrc.physics import RadarReceiver, Scene, System


def main(system=System(), count=100):
    grid = SearchGrid(azimuth=(-50, 50), step=0.25)
    snrs_db = range(-35, 1, 5)
    scenario = Scenario(system, scene=Scene(resolution=0, separation=4))
    targets = scenario.targets(Purpose.EVALUATION, ((scene, 0) for scene in range(count)))
    receivers = {"random": RadarReceiver.seeded(system), "matched": RadarReceiver.matched(system, grid.directions[0])}

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for name, receiver in receivers.items():
        find = MaximumLikelihood(receiver, grid, refine=True)  # a network's `find` takes the same arguments
        echoes = (receiver.listen(targets, snr_db, 100, False, np.random.default_rng(0)) for snr_db in snrs_db)
        shares = [100 * all_found(find(each, 3), targets).float().mean() for each in echoes]
        axes.plot(snrs_db, shares, "o-", label=f"{name} combiner")
    axes.set(xlabel="echo SNR (dB)", ylabel="scenes with every target within 1° (%)")
    axes.legend()
    figure.savefig("directions_from_echoes.png")


if __name__ == "__main__":
    main()
