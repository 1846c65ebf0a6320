"""The targets in a user's echoes."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from thzjrc.design_job.measured import MeasuredOptions, Search, blocks_of, open_measured
from thzjrc.errors import require
from thzjrc.estimation import MaximumLikelihood, Music, SearchGrid
from thzjrc.estimation.directions import DirectionFinder
from thzjrc.estimation.ghosts import OutsideSector, constant_part, without_image
from thzjrc.estimation.likelihood import Likelihood
from thzjrc.io.measurements import Lengths, Measurements
from thzjrc.io.options import FileOptions
from thzjrc.io.stored import show, some
from thzjrc.models.spectrum import SpectrumNetwork
from thzjrc.notes import note
from thzjrc.physics import RadarReceiver, System
from thzjrc.physics.arrays import reframed
from thzjrc.physics.measurement import Measurement
from thzjrc.physics.system import Angles
from thzjrc.solvers.real_array import RealArray

MOST_DIGITAL_PORTS = 2048  # each scene needs the eigenvectors of a matrix this wide
ALIASES_SOUGHT = 64
ALIASES_SHOWN = 8
SCENES_FOR_QUESTIONS = 8  # that are searched once a key is missing, to find what else is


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
    find = network.find if network and not options.finder else _classical(str(options.finder), receiver, grid)
    outside = OutsideSector(receiver, grid)
    # Behind a combiner the mounting is undone by its setting; without one, the directions that are found are turned.
    combiner = Measurement(network.combiner_on(array).mH) if network and "tx" in echoes.axes else None
    stands = system.orientation if network else array.believed.orientation

    def at_finder(logged: Tensor) -> Tensor:
        if combiner:
            return combiner(logged)
        if calibration:
            return calibration.corrected(logged.mT).mT if network else logged[:, calibration.port_gain != 0]
        return logged

    def found_in(rows: range) -> Tensor:
        """A scene from which something is taken out is searched again."""
        logged = _at_unit_peak(echoes.read(rows))
        heard = at_finder(logged)
        found = find(heard, options.target_count)

        def search_again(cleaned: Tensor) -> Tensor:
            if (changed := (cleaned != heard).flatten(1).any(1)).any():
                found[changed] = find(cleaned[changed], options.target_count).to(found)
            return cleaned

        if options.constant_echo != "target":
            constant = constant_part(receiver, heard, found, at_finder(torch.ones_like(logged[:1, :, :1]))[0])
            if not options.constant_echo and len(scenes := np.flatnonzero(constant.any(1))):
                file.missing.add(
                    "constant_echo=offset",
                    "a part of the echoes is the same on every port and snapshot (sample "
                    f"{some(rows.start + scenes)}). "
                    "offset takes it out, as a receiver's DC offset, and target keeps it, as a still target "
                    "at broadside.",
                )
            heard = search_again(heard - constant)
        heard = search_again(without_image(receiver, heard, found, at_finder(logged.conj().resolve_conj())))
        search_again(outside.taken_out(heard, found))
        return found

    parts = []
    for rows in tqdm(blocks_of(echoes), "finding targets", unit="block", delay=2, leave=False):
        parts.append(found_in(rows[:SCENES_FOR_QUESTIONS] if file.missing else rows))
        if file.missing:
            return parts[0].numpy()
    found = torch.cat(parts).float()
    if not network:
        note(
            f"searched azimuths {show(grid.azimuth)} at elevations {show(grid.elevation)}, in the array's own frame "
            "(search.azimuth, search.elevation)."
        )
    targets = reframed(found, receiver.system.orientation, stands).numpy()
    if system.spacing > 0.5:
        _note_aliases(receiver, grid, found, stands)
    counts = np.isfinite(targets[..., 0]).sum(1)
    if len(empty := np.flatnonzero(counts == 0)):
        note(f"found no target in {len(empty):,} scene(s) (sample {some(empty)}). Their beams serve only the receiver.")
    return targets[:, : max(1, counts.max())]


def _classical(name: str, receiver: RadarReceiver, grid: SearchGrid) -> DirectionFinder:
    if name == "ml":
        return MaximumLikelihood(receiver, grid, refine=True)
    music = Music(receiver, grid, refine=True)

    def find(echoes: Tensor, count: int | None) -> Tensor:
        """MUSIC counts whatever is above the noise, so only the peaks that the echoes bear out are kept."""
        found = music(echoes, count)
        return found if count else music.likelihood.confirmed(receiver.covariance(echoes), echoes.shape[-1], found)

    return find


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
    _, rows, snapshots = echoes.shape
    is_square = snapshots in [next(iter(form.values())) for form in forms]
    is_either = network and system.rf_chains == system.tx_ports
    if not options.echo_axes and (is_square or is_either):
        own = echoes.stored_as
        other = (*own[:-2], "tx", own[-1]) if is_either else (*own[:-2], own[-1], own[-2])
        file.missing.add(
            f"echo_axes={show(own)}",
            f"the echoes are {rows} by {snapshots}, so the sizes do not tell {show(own)} from {show(other)}. tx is for "
            "the ports' own echoes, and rf for those behind a combiner.",
        )
    if network and "tx" in echoes.axes and not file.missing:
        note("the echoes have a row for each port, and go through the network's combiner.")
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
