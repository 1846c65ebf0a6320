"""A user's measurements, and the targets in their echoes."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from thzjrc.errors import require
from thzjrc.estimation import MaximumLikelihood, Music, SearchGrid
from thzjrc.estimation.likelihood import Likelihood
from thzjrc.io.measurements import Lengths, Measurements, open_measurements
from thzjrc.io.options import FileOptions
from thzjrc.io.source import some
from thzjrc.io.stored import show
from thzjrc.models.spectrum import SpectrumNetwork
from thzjrc.notes import note
from thzjrc.physics import RadarReceiver, System
from thzjrc.physics.arrays import reframed
from thzjrc.physics.measurement import Measurement
from thzjrc.physics.system import Angles
from thzjrc.solvers.real_array import RealArray

BLOCK_ENTRIES = 2**18
MOST_DIGITAL_PORTS = 2048  # each scene needs the eigenvectors of a matrix this wide
ALIASES_SOUGHT = 64
ALIASES_SHOWN = 8
FINDERS = {"music": Music, "ml": MaximumLikelihood}


@dataclass(frozen=True)
class Search:
    azimuth: tuple[float, float] | None
    elevation: tuple[float, float] | None


@dataclass(frozen=True)
class MeasuredOptions:
    wave: Literal["conjugate", "physical"] | None
    finder: Literal["music", "ml"] | None
    echo_axes: tuple[Literal["sample", "rf", "tx", "snapshot"], ...] | None
    search: Search
    target_count: int | None

    def __post_init__(self) -> None:
        if axes := self.echo_axes:
            require(
                len(set(axes)) == len(axes) and ("rf" in axes) != ("tx" in axes),
                f"echo_axes={show(axes)} must name rf or tx, and may name sample and snapshot, each once.",
            )


@dataclass(frozen=True)
class CalibratedPorts(RadarReceiver):
    """The gains go into the model. Dividing the echoes by them would make a weak port's noise pass for targets."""

    port_gain: Tensor

    def response(self, directions: Tensor) -> Tensor:
        return super().response(directions) * self.port_gain.conj()[:, None]


def targets_in_echoes(
    file: FileOptions, options: MeasuredOptions, network: SpectrumNetwork | None, array: RealArray
) -> np.ndarray:
    """``[sample, target, 2]`` in degrees in the site's frame, padded with NaN. `network` may be None."""
    system = array.system
    calibration = array.calibration
    echoes = _open_echoes(file, options, network, system)
    receiver, grid = _receiver_and_grid(options, network, array)
    find = network.find if network and not options.finder else FINDERS[str(options.finder)](receiver, grid, refine=True)
    # Behind a combiner the mounting is undone by its setting; without one, the directions that are found are turned.
    combiner = Measurement(network.combiner_on(array).mH) if network and "tx" in echoes.axes else None
    stands = system.orientation if network else array.believed.orientation

    def found_in(rows: range) -> Tensor:
        heard = _at_unit_peak(echoes.read(rows))
        if combiner:
            heard = combiner(heard)
        elif calibration:
            heard = calibration.corrected(heard.mT).mT if network else heard[:, calibration.port_gain != 0]
        return find(heard, options.target_count)

    blocks = tqdm(blocks_of(echoes), "finding targets", unit="block", delay=2, leave=False)
    found = torch.cat([found_in(rows) for rows in blocks]).float()
    targets = reframed(found, receiver.system.orientation, stands).numpy()
    if system.spacing > 0.5:
        _note_aliases(receiver, grid, found, stands)
    counts = np.isfinite(targets[..., 0]).sum(1)
    if len(empty := np.flatnonzero(counts == 0)):
        note(f"found no target in {len(empty):,} scene(s) (sample {some(empty)}). Their beams serve only the receiver.")
    return targets[:, : max(1, counts.max())]


def _open_echoes(
    file: FileOptions, options: MeasuredOptions, network: SpectrumNetwork | None, system: System
) -> Measurements:
    forms: list[Lengths] = [{"tx": system.tx_ports, "snapshot": None}]
    if network:
        forms.insert(0, {"rf": system.rf_chains, "snapshot": None})
    require(
        network or "rf" not in (options.echo_axes or ()), "Echoes behind a combiner need its checkpoint, deepmusic=."
    )
    echoes = open_measured(file, options, "echoes", forms, options.echo_axes)
    if network and "tx" in echoes.axes:
        note("the echoes have a row for each port, and go through the network's combiner.")
    elif network and not options.echo_axes and system.rf_chains == system.tx_ports:
        note(
            f"the echoes' {system.rf_chains} rows are taken for the outputs of the network's combiner. If they are the "
            "ports', give 'echo_axes=[sample,tx,snapshot]'."
        )
    return echoes


def _receiver_and_grid(
    options: MeasuredOptions, network: SpectrumNetwork | None, array: RealArray
) -> tuple[RadarReceiver, SearchGrid]:
    """With a network, a classical finder takes its combiner and its sector."""
    search = options.search
    system = array.system
    if network:
        require(
            search == Search(None, None),
            "A network searches the sector that it was trained on. Leave out the search keys.",
        )
        receiver = network.receiver
        grid = network.grid
    else:
        require(
            system.tx_ports <= MOST_DIGITAL_PORTS,
            f"finder= works on up to {MOST_DIGITAL_PORTS:,} ports. For more, train model=deepmusic_sector.",
        )
        receiver = RadarReceiver.digital(system.unturned)
        if array.calibration:
            gain = array.calibration.port_gain
            receiver = CalibratedPorts(system.unturned, receiver.combiner[gain != 0], gain[gain != 0])
        grid = SearchGrid.in_front_of(system, search.azimuth, search.elevation)
        note(
            f"searched azimuths {show(grid.azimuth)} at elevations {show(grid.elevation)}, in the array's own frame "
            "(search.azimuth, search.elevation)."
        )
    return receiver, grid


def _note_aliases(receiver: RadarReceiver, grid: SearchGrid, found: Tensor, stands: Angles) -> None:
    def shown(directions: Tensor) -> str:
        turned = reframed(directions, receiver.system.orientation, stands).tolist()
        return " and ".join(f"[{azimuth:.1f},{elevation:.1f}]" for azimuth, elevation in turned)

    likelihood = Likelihood(receiver, grid)
    examples = []
    for scene, slot in found[..., 0].isfinite().nonzero()[:ALIASES_SOUGHT].tolist():
        if len(others := likelihood.aliases(found[scene, slot])):
            examples.append(f"in sample {scene}, {shown(found[scene, slot, None])} could be {shown(others)}")
    if examples:
        note(
            f"with system.spacing={receiver.system.spacing:g}, over half a wavelength, the array cannot tell some "
            f"directions apart. These fit as well: {'; '.join(examples[:ALIASES_SHOWN])}. Narrow search.azimuth."
        )


def _at_unit_peak(echoes: Tensor) -> Tensor:
    peak = echoes.abs().amax((1, 2), keepdim=True)
    return (echoes / torch.where(peak > 0, peak, 1)).to(torch.complex64)


def open_measured(
    file: FileOptions, options: MeasuredOptions, kind: str, forms: list[Lengths], order: tuple[str, ...] | None = None
) -> Measurements:
    measurements = open_measurements(file, kind, forms, order)
    if options.wave is None:
        note(
            f"the {kind} are taken as our simulator makes them, which is the conjugate of what an array hears. For "
            "measured ones give wave=physical, or every direction comes out mirrored."
        )
    return replace(measurements, conjugated=options.wave == "physical")


def blocks_of(measurements: Measurements) -> list[range]:
    _, rows, columns = measurements.shape
    size = max(1, min(256, BLOCK_ENTRIES // (rows * max(rows, columns))))
    return [range(first, min(first + size, len(measurements))) for first in range(0, len(measurements), size)]
