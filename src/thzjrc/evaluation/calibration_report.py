"""What a calibration found, and how sure it is."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from thzjrc.estimation.calibration import Calibration
from thzjrc.evaluation.plots import STYLE, as_png
from thzjrc.evaluation.report import Section, write_page
from thzjrc.physics import System
from thzjrc.physics.arrays import port_positions

MOST_SHOWN = 64
FITS = {
    "uncalibrated": "Taken as perfect",
    "calibrated": "Calibrated",
    "expected": "A perfect array, with users at the traced positions",
}


def findings(system: System, found: Calibration) -> list[str]:
    errors = found.errors
    doubt = found.doubt
    lines = [
        f"From {found.samples:,} samples."
        + ("" if found.kept or not errors.is_whole else " Nothing shows that the array has errors.")
    ]
    if "ports" in found.kept:
        live = errors.port_gain[errors.port_gain != 0]
        phase = live.angle().rad2deg().std()
        level = 20 * live.abs().log10().std()
        lines.append(
            f"The ports vary by {phase:.0f}° and {level:.1f} dB; each phase is known to ±{doubt['port_phase']:.0f}°."
        )
    if "chains" in found.kept:
        lines.append(f"The RF chains vary by {errors.chain_gain.angle().rad2deg().std(correction=0):.0f}°.")
    if "mounting" in found.kept:
        turns = zip(("yaw", "pitch", "roll"), errors.orientation, system.orientation, strict=True)
        angles = ", ".join(f"{name} {true - meant:+.2f}° ± {doubt[name]:.2f}°" for name, true, meant in turns)
        lines.append(
            f"The mount is off by {angles}. Each ± is two standard errors, and assumes that the trace is true."
        )
    if found.needs_ports:
        lines.append(
            "The pilots show errors that this fit does not explain, most likely in the ports. The mount may be off by "
            "degrees more than is stated here. Leave out parts= to fit the ports too."
        )
    faults = {
        "dead port(s)": np.flatnonzero(errors.port_gain == 0),
        "dead RF chain(s)": np.flatnonzero(errors.chain_gain == 0),
        "saturated row(s)": np.array(found.saturated_rows),
    }
    for name, numbers in faults.items():
        if len(numbers):
            shown = ", ".join(map(str, numbers[:MOST_SHOWN])) + (", …" if len(numbers) > MOST_SHOWN else "")
            lines.append(f"Went on without {len(numbers):,} {name}, counted from 0: {shown}.")
    fit = found.fit
    return [
        *lines,
        f"Held-out samples fit by {fit['calibrated']:.1f} nats, and by {fit['uncalibrated']:.1f} uncalibrated.",
    ]


def write_calibration_report(path: Path, system: System, found: Calibration) -> None:
    fits = [{"array": FITS[name], "nats over noise": f"{value:.2f}"} for name, value in found.fit.items()]
    sections = [
        Section("The errors", "A slope in the ports' phases counts as mounting.", png=as_png(_picture(system, found))),
        Section(
            "The fit",
            "The mean log-likelihood of samples that were not fitted. Each ± above assumes that the model and "
            "the trace are true, so the real error can be larger.",
            fits,
        ),
    ]
    write_page(path, "Calibration", [f"{system}.", *findings(system, found)], sections)


def _picture(system: System, found: Calibration) -> Figure:
    gains = found.errors.port_gain.reshape(port_positions(system).shape[:2])
    chains = found.errors.chain_gain
    shown = {"port phase (degrees)": gains.angle().rad2deg(), "port gain (dB)": 20 * gains.abs().clamp_min(0.1).log10()}
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 3.2))
        panels = figure.subplots(1, 2 + (len(chains) > 1))
        for axes, (title, values) in zip(panels, shown.items(), strict=False):
            if 1 in values.shape:
                axes.bar(range(values.numel()), values.flatten().numpy())
                axes.set(title=title, xlabel="port")
                continue
            most = max(float(values.abs().max()), 1.0)
            figure.colorbar(axes.imshow(values.T, origin="lower", cmap="RdBu_r", vmin=-most, vmax=most))
            axes.set(title=title, xlabel="slower axis", ylabel="faster axis")
            axes.grid(False)
        if len(chains) > 1:
            panels[2].bar(range(len(chains)), chains.angle().rad2deg().numpy())
            panels[2].set(title="chain phase (degrees)", xlabel="RF chain")
        return figure
