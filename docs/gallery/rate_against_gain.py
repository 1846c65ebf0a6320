"""What each dB on the targets costs the receiver."""

import math
from dataclasses import replace

import matplotlib.pyplot as plt

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.physics import System
from thzjrc.solvers import Direct, MMOAltMin, rate_bound


def main(system=System(), count=20):
    problem = Scenario(system).problem(Purpose.EVALUATION, range(count))
    floors = [10 * math.log10(system.tx_ports / 3) - drop for drop in (18, 12, 8, 5, 3, 2)]
    designs = {
        "MMO-AltMin, η from 0.8 to 0.1": [MMOAltMin()(replace(problem, eta=eta)) for eta in (0.8, 0.7, 0.5, 0.3, 0.1)],
        "Direct": [Direct(floor).search(problem) for floor in floors],
    }

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for label, row in designs.items():
        gains = [problem.gain_db(design.precoder).mean() for design in row]
        axes.plot(gains, [problem.rate(design.precoder).mean() for design in row], "o-", label=label)
    axes.plot(floors, [rate_bound(problem, floor).mean() for floor in floors], "k:", label="Bound, fully digital")
    axes.set(xlabel="weakest-target gain (dB)", ylabel="rate (bit/s/Hz)")
    axes.legend()
    figure.savefig("rate_against_gain.png")


if __name__ == "__main__":
    main()
