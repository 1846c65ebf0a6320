"""Beam split: the rate on each subcarrier, with F_RF from the carrier alone or from the whole band."""

from dataclasses import replace

import matplotlib.pyplot as plt

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.physics import System, spectral_efficiency
from thzjrc.solvers import CarrierOnly, MMOAltMin


def main(system=System(), count=10):
    system = replace(system, structure="full", subcarriers=17, bandwidth_ghz=60)
    problem = Scenario(system).problem(Purpose.EVALUATION, range(count))

    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    for name, method in {"the carrier alone": CarrierOnly(), "the whole band": MMOAltMin()}.items():
        precoder = method(problem).precoder
        rates = spectral_efficiency(problem.channel[:, :, None], precoder[:, :, None], problem.snr_db).mean(0)
        axes.plot(
            system.frequencies_ghz, rates, "o-", label=f"{name}: {problem.gain_db(precoder).mean():.1f} dB on targets"
        )
    axes.set(xlabel="frequency (GHz)", ylabel="rate (bit/s/Hz)")
    axes.legend()
    figure.savefig("wideband.png")


if __name__ == "__main__":
    main()
