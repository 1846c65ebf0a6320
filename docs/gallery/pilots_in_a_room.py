"""A network learns the built-in room, and then designs from one slot of pilots."""

from dataclasses import replace

import numpy as np

import thzjrc
from thzjrc.data_gen import Purpose
from thzjrc.physics import System


def main(system=System(), count=3000):
    site = thzjrc.generate(
        "data/room", system=replace(system, plane="yz"), propagation="room", channels=count, scenes=1, workers=1
    )
    network = thzjrc.train("deepbf_pilots", data=site, trainer={"max_steps": count // 3}, out="runs/room", logger="csv")

    # Your array measures these, with its phase shifters set to network.probes.w.
    channel = site.config.problem(Purpose.EVALUATION, range(20), dense=True).channel
    pilots = network.probes.sound(channel, np.random.default_rng(0))

    targets = [[-40, 90], [35, 90]]
    beams = thzjrc.design(pilots=pilots, targets=targets, wave="conjugate", checkpoint=network, true_channel=channel)
    print(beams)
    beams.plot_beampattern().savefig("pilots_in_a_room.png")


if __name__ == "__main__":
    main()
