"""An array in the built-in room gets errors, and its users' pilots calibrate it."""

from dataclasses import replace

import torch
from matplotlib.figure import Figure

import thzjrc
from thzjrc.data_gen import Purpose
from thzjrc.data_gen.traffic import simulated_log
from thzjrc.physics import System, azimuth_cut, beampattern
from thzjrc.physics.as_built import ErrorModel


def main(system=System(), positions=1500, users=3000):
    system = replace(system, plane="yz")
    errors = ErrorModel(port_phase_deg=45, chain_phase_deg=360, yaw_deg=2)
    site = thzjrc.generate("data/trace", system=system, propagation="room", channels=positions, scenes=1, workers=1)
    probes = thzjrc.calibrate(site, out="probes")

    # Your array logs this: one slot from each user, through those probes in turn. Nobody notes where the users stand.
    built = errors.draw(system)
    log = simulated_log(system, built, site.config.rays(Purpose.EVALUATION, range(users)), probes.w)
    calibration = thzjrc.calibrate(site, log, wave="conjugate", out="calibration")
    print(calibration)

    azimuths = torch.linspace(-90, 90, 721)
    figure = Figure(figsize=(8, 3), layout="constrained")
    axes = figure.add_subplot(xlabel="azimuth (degrees); targets dotted", ylabel="gain (dB)", ylim=(-15, 30))
    channel = site[0].channel[0]
    targets = [[-40, 90], [35, 90]]
    for label, known in {"before": None, "after": calibration}.items():
        beams = thzjrc.design(channel, targets, system=system, method="direct", errors=errors, calibration=known)
        print(f"{label}: {beams}")
        sent = built.realised(torch.tensor(beams.f_rf[0])) @ torch.tensor(beams.f_bb[0])
        axes.plot(
            azimuths, beampattern(built.mounted(system), sent, azimuth_cut(azimuths, 90)), label=label, linewidth=1
        )
    axes.vlines([azimuth for azimuth, _ in targets], -15, 30, "grey", "dotted")
    axes.legend()
    figure.savefig("calibrate_an_array.png")


if __name__ == "__main__":
    main()
