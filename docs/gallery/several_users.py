"""Four users share the array with the radar. Weights move rate to the weak one."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np

import thzjrc
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.physics import System


def main(system=System(), count=20):
    drawn = Scenario(replace(system, users=4)).problem(Purpose.EVALUATION, range(count))
    channel = drawn.channel[:, 0].numpy() * np.array([[1], [1], [1], [0.01]])  # the last user is 40 dB down
    job = {"axes": ["sample", "user", "tx"], "targets": [[-20, 90], [31, 90]], "system": system, "method": "direct"}

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for shift, weights in ((-0.2, [1, 1, 1, 1]), (0.2, [1, 1, 1, 8])):
        beams = thzjrc.design(channel, user_weights=weights, **job)
        label = f"weights {weights}: {beams.rate.mean():.1f} in all, {beams.gain_db.mean():.1f} dB on targets"
        axes.bar(np.arange(4) + shift, beams.user_rate.mean(0), 0.4, label=label)
    axes.set(xlabel="user", xticks=range(4), ylabel="rate (bit/s/Hz)")
    figure.legend(loc="outside upper center")
    figure.savefig("several_users.png")


if __name__ == "__main__":
    main()
