"""A design job's inputs: the measured ones, the rows that can be used, and what the user should know of them."""

from collections.abc import Sized
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from thzjrc.design_job.echoes import targets_in_echoes
from thzjrc.design_job.measured import MeasuredOptions
from thzjrc.design_job.ofdm import open_band_pilots
from thzjrc.design_job.pilots import open_pilots
from thzjrc.errors import require
from thzjrc.io.measurements import Measurements
from thzjrc.io.options import FileOptions
from thzjrc.io.source import Channels
from thzjrc.io.stored import some
from thzjrc.models import Network, SpectrumNetwork
from thzjrc.models.any_site import PursuitNetwork
from thzjrc.models.from_pilots import PilotNetwork
from thzjrc.notes import note
from thzjrc.physics import System
from thzjrc.physics.arrays import twin_directions
from thzjrc.solvers.real_array import RealArray


def measured_inputs(
    pilots_file: FileOptions | None,
    echoes_file: FileOptions | None,
    options: MeasuredOptions,
    network: Network | None,
    finder: Network | None,
    array: RealArray,
) -> tuple[Measurements | None, Any, dict[str, np.ndarray]]:
    """The pilots, the network as it hears them, and what is written beside the designs, such as targets in echoes."""
    pilots = None
    extras: dict[str, np.ndarray] = {}
    hearing = network
    if pilots_file and not pilots_file.missing and isinstance(network, PursuitNetwork) and network.subcarriers:
        pilots, hearing, extras = open_band_pilots(pilots_file, options, network, array)
    elif pilots_file and not pilots_file.missing:
        assert isinstance(network, PilotNetwork)
        pilots, extras = open_pilots(pilots_file, options, network, array)
    if len(idle := np.flatnonzero(np.logical_not(extras.get("holds_signal", [])))):
        note(
            f"{len(idle):,} set(s) of pilots are all zero or cannot be told from noise (sample {some(idle)}). "
            "They get no design, and valid is false."
        )
    if echoes_file:
        assert isinstance(finder, SpectrumNetwork | None)
        extras["targets"] = targets_in_echoes(echoes_file, options, finder, array)
    for listener in filter(None, (network, finder)) if array.calibration else ():
        for name, arrays in listener.hardware_files_on(array).items():
            extras[f"{name.removesuffix('.npz')}_setting"] = arrays["setting"].resolve_conj().numpy()
    return pilots, hearing, extras


def valid_rows(
    source: Channels | None, truth: Channels | None, pilots: Sized | None, scenes: Sized | None
) -> np.ndarray:
    inputs = {"channel": source, "true_channel": truth, "pilots": pilots, "echoes": scenes}
    lengths = {key: len(each) for key, each in inputs.items() if each is not None}
    shown = ", ".join(f"{key} has {length:,}" for key, length in lengths.items())
    require(len(set(lengths.values())) == 1, f"The inputs need one row for each sample, but {shown}.")
    files = [each for each in (source, truth) if each]
    valid = np.logical_and.reduce([np.ones(max(lengths.values()), bool), *(each.valid for each in files)])
    names = " and ".join(str(each.path) for each in files)
    require(valid.any(), f"No sample is usable in both {names}. Check both files for all-zero channels.")
    return valid


def note_seen(truth: Channels | None, network: Network | None) -> None:
    if truth and network and (seen := truth.seen_by([network.origin]).sum()):
        note(
            f"the network has seen {seen:,} of these channels in training, so their rates are higher than it would "
            "reach on new ones."
        )


def note_twins(system: System, targets: np.ndarray) -> None:
    directions = torch.from_numpy(targets)
    if not (twins := twin_directions(system, directions)):
        return
    count = system.tx[0] * system.tx[1]
    grids = [system.tx[::-1], *((rows, count // rows) for rows in range(int(count**0.5), 0, -1) if count % rows == 0)]
    better = next((grid for grid in grids if not twin_directions(replace(system, tx=grid), directions)), None)
    advice = (
        f"'system.tx=[{better[0]},{better[1]}]' could" if better else "another system.plane or system.spacing might"
    )
    first, second = (f"[{azimuth:g},{elevation:g}]" for azimuth, elevation in targets[list(twins[0])])
    note(f"this array cannot tell the targets {first} and {second} apart, and lights them as one; {advice}.")
