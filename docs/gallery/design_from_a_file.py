"""A design for each channel in a MATLAB file, and the first one's beampattern."""

import scipy.io

import thzjrc
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.physics import System


def main(system=System()):
    # Stands in for your file: five channels as [rx, tx, sample].
    drawn = Scenario(system).problem(Purpose.EVALUATION, range(5), dense=True)
    scipy.io.savemat("H.mat", {"H": drawn.channel[:, 0].permute(1, 2, 0).numpy()})

    beams = thzjrc.design("H.mat", targets=[[20, 90], [70, 90]], system=system, method="direct")
    print(beams)
    beams.plot_beampattern().savefig("design_from_a_file.png")


if __name__ == "__main__":
    main()
