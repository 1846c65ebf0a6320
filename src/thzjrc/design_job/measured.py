"""A user's measurements, and the targets in their echoes."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from thzjrc.errors import require
from thzjrc.estimation import DirectionFinder, MaximumLikelihood, Music, SearchGrid
from thzjrc.io.measurements import Lengths, Measurements, open_measurements
from thzjrc.io.options import FileOptions
from thzjrc.io.source import some
from thzjrc.io.stored import show
from thzjrc.models.network import SpectrumNetwork
from thzjrc.notes import note
from thzjrc.physics import RadarReceiver, System
from thzjrc.physics.arrays import reframed
from thzjrc.physics.measurement import Measurement
from thzjrc.solvers.real_array import RealArray

BLOCK_ENTRIES = 2**18
MOST_DIGITAL_PORTS = 2048  # each scene needs the eigenvectors of a matrix this wide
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


def targets_in_echoes(
    file: FileOptions, options: MeasuredOptions, network: SpectrumNetwork | None, array: RealArray
) -> np.ndarray:
    """``[sample, target, 2]`` in degrees in the site's frame, padded with NaN. `network` may be None."""
    system, calibration = array.system, array.calibration
    echoes = _open_echoes(file, options, network, system)
    receiver, find = _finder(options, network, system)
    # Behind a combiner the mounting is undone by its setting; without one, the directions that are found are turned.
    combiner = Measurement(network.combiner_on(array).mH) if network and "tx" in echoes.axes else None
    stands = system.orientation if network else array.believed.orientation

    def found_in(rows: range) -> Tensor:
        heard = _at_unit_peak(echoes.read(rows))
        if combiner:
            heard = combiner(heard)
        elif calibration:
            heard = calibration.corrected(heard.mT).mT if network else heard / calibration.port_gain.conj()[:, None]
        return find(heard, options.target_count)

    blocks = tqdm(blocks_of(echoes), "finding targets", unit="block", delay=2, leave=False)
    found = torch.cat([found_in(rows) for rows in blocks]).float()
    targets = reframed(found, receiver.system.orientation, stands).numpy()
    counts = np.isfinite(targets[..., 0]).sum(1)
    if len(empty := np.flatnonzero(counts == 0)):
        note(f"found no target in {len(empty):,} scene(s) (sample {some(empty)}). Those serve the receiver alone.")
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


def _finder(
    options: MeasuredOptions, network: SpectrumNetwork | None, system: System
) -> tuple[RadarReceiver, DirectionFinder]:
    """With a network, a classical finder takes its combiner and its sector."""
    search = options.search
    if network:
        require(search == Search(None, None), "The checkpoint brings its own sector. Leave out search.")
        receiver, grid = network.receiver, network.grid
    else:
        require(
            system.tx_ports <= MOST_DIGITAL_PORTS,
            f"finder= serves up to {MOST_DIGITAL_PORTS:,} ports. Train a network.",
        )
        receiver = RadarReceiver.digital(system.unturned)
        grid = SearchGrid.in_front_of(system, search.azimuth, search.elevation)
        note(
            f"searched azimuths {show(grid.azimuth)} at elevations {show(grid.elevation)}, in the array's own frame "
            "(search.azimuth, search.elevation)."
        )
    if network and not options.finder:
        return receiver, network.find
    return receiver, FINDERS[str(options.finder)](receiver, grid, refine=True)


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
