"""A network of your own, trained by thzjrc and scored on the hardware beside the solver."""

import torch

import thzjrc
from thzjrc.models import Beamformer
from thzjrc.physics import System
from thzjrc.physics.precoders import full_power, joint_precoder


class Mixer(Beamformer):
    """It learns how to mix F_C and F_R P."""

    def __init__(self, system):
        super().__init__(system)
        self.share = torch.nn.Parameter(torch.tensor(0.9))

    def precoder(self, problem):
        return full_power(joint_precoder(problem.comm, problem.radar, self.share, problem.comm))


def main(system=System(), count=40):
    dataset = thzjrc.generate("data/mixer", system=system, channels=count, scenes=8, workers=1)
    model = {"_target_": f"{__name__}.Mixer"}
    network = thzjrc.train(model=model, data=dataset, out="runs/mixer", logger="csv")
    report = thzjrc.evaluate(deepbf=network, methods=["mmo"], trials=count, out="report/mixer", logger="csv")
    print(report)
    report.plot_beampattern().savefig("your_own_network.png")


if __name__ == "__main__":
    main()
