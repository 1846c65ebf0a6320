"""A user's pilots on many subcarriers: their tones, and each slot's gain, timing and phase taken out."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from thzjrc.design_job.measured import MeasuredOptions, open_measured
from thzjrc.errors import require
from thzjrc.estimation.pilot_fit import noise_amplitudes, slot_turns
from thzjrc.estimation.pursuit import TRAITS, Found, Pursuit
from thzjrc.io.band import Tones
from thzjrc.io.measurements import Measurements
from thzjrc.io.options import FileOptions
from thzjrc.models.any_site import PursuitNetwork
from thzjrc.notes import note
from thzjrc.physics import System
from thzjrc.physics.linalg import abs2, decibels
from thzjrc.physics.pilots import MAX_SLOTS
from thzjrc.solvers.real_array import RealArray

USERS_AT_ONCE = 32
LEAST_EVIDENCE = 5.0  # nats: noise passes half of that once in a hundred, and a user at −10 dB is far above
LEAST_PATH_ODDS = 1.5  # as `Found.traits` has them
OTHER_WAVE_LEAD = 1.25


def open_band_pilots(
    file: FileOptions, options: MeasuredOptions, network: PursuitNetwork, array: RealArray
) -> tuple[Measurements, PursuitNetwork, dict[str, np.ndarray]]:
    """The pilots, the network for their tones and slots, and what is written of the paths."""
    system = network.system
    pilots = open_measured(file, options, "pilots", [{"slot": None, "subcarrier": None, "rf": system.rf_chains}])
    slots, own_slots = pilots.shape[1], network.sounding.slots
    require(
        slots % own_slots == 0 and slots <= MAX_SLOTS,
        f"The pilots have {slots} slots. Give the network's {own_slots}, or a multiple of that up to {MAX_SLOTS}.",
    )
    blocks = [range(first, min(first + USERS_AT_ONCE, len(pilots))) for first in range(0, len(pilots), USERS_AT_ONCE)]
    tones = _tones(pilots, file, system)
    pilots = replace(pilots, places=tones.places)
    is_heard = np.any([pilots.read(rows).ne(0).any(3).flatten(0, 1).any(0).numpy() for rows in blocks], 0)
    if is_heard.sum() > 1:  # guards and a null at the carrier may have been left in as zeros
        tones = tones.without(tones.places[~is_heard])
    pilots = replace(pilots, places=tones.places)
    network = network.hearing([system.live_subcarriers.index(each) for each in tones.subcarriers], slots // own_slots)

    corrections, parts = [], []
    for rows in tqdm(blocks, "finding paths", unit="block", delay=2, leave=False):
        values = pilots.read(rows)
        correction, columns = _fitted(
            array.calibration.corrected(values) if array.calibration else values, network.pursuit
        )
        corrections.append(correction)
        parts.append(columns)
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    other_wave = "conjugate" if pilots.conjugated else "physical"
    _note_other_wave(columns["pilot_fit"], columns.pop("mirrored_fit"), other_wave)
    columns["holds_signal"] = columns["pilot_fit"] > LEAST_EVIDENCE
    return replace(pilots, correction=torch.cat(corrections)), network, columns


def _tones(pilots: Measurements, file: FileOptions, system: System) -> Tones:
    places, count = pilots.shape[2], system.subcarriers + len(system.null_subcarriers)
    live = [place - count // 2 for place in system.live_subcarriers]
    every = list(range(-(count // 2), count - count // 2))
    if (given := file.tones) is None:
        require(
            places == count,
            f"The pilots in {pilots.path} have {places} subcarriers, and the band {count}. Say which they are with "
            f"tones=, counted from {every[0]} to {every[-1]}; or give system.subcarriers={places}.",
        )
        order = np.fft.ifftshift(every).tolist() if file.subcarrier_order == "fft" else every
        given = tuple(tone if tone in live else None for tone in order)
    named = [tone for tone in given if tone is not None]
    require(
        len(given) == places,
        f"tones has {len(given)} entries, but the pilots have {places} subcarriers. Give one for each.",
    )
    require(len(set(named)) == len(named), "tones names a subcarrier twice. Give each once.")
    outside = sorted(set(named) - set(live))
    require(
        not outside,
        f"tones has {outside[:3]}, but the band's {count} subcarriers count from {every[0]} to {every[-1]}. "
        "Count them from the carrier.",
    )
    require(len(named) > 1, "These pilots are on one subcarrier. Give two tones or more, or use checkpoint=any_site.")
    return Tones(tuple(given), count)


def _fitted(pilots: Tensor, pursuit: Pursuit) -> tuple[Tensor, dict[str, np.ndarray]]:
    """The factors that undo the receiver, ``[sample, slot, subcarrier, 1]``, and what the pilots then show."""
    noise = noise_amplitudes(pilots, pursuit.probes)
    correction = torch.where(noise > 0, 1 / noise, 0)[..., None, None].to(pilots).expand(*pilots.shape[:3], 1)
    if pilots.shape[1] > 1:
        correction = correction * slot_turns((pilots * correction).to(torch.complex64), pursuit)[..., None]
    corrected = (pilots * correction).to(torch.complex64)
    white = pursuit.probes.whiten(corrected)
    columns = {
        "pilot_fit": pursuit.evidence(white),
        "mirrored_fit": pursuit.evidence(pursuit.probes.whiten(corrected.conj())),
        "pilot_gain_db": decibels(noise.square().mean(1)).float(),
    }
    return correction, {name: each.numpy() for name, each in (columns | _paths(pursuit(white), pursuit)).items()}


def _paths(found: Found, pursuit: Pursuit) -> dict[str, Tensor]:
    """Strongest first, and NaN for those that noise explains as well. Powers and delays count from the first."""
    system = pursuit.grid.aperture.system
    power = abs2(torch.view_as_complex(found.traits[..., -2:].contiguous())) * (found.traits[..., 1] > LEAST_PATH_ODDS)
    power, order = power.sort(1, descending=True)
    rows = torch.arange(len(order))[:, None]
    turns = found.traits[rows, order, TRAITS]
    spacing_ghz = pursuit.band.comb * system.bandwidth_ghz / (system.subcarriers + len(system.null_subcarriers))
    missing = torch.where(power > 0, 0, torch.nan)
    return {
        "path_direction": pursuit.grid.aperture.directions(found.frequencies[rows, order]) + missing[..., None],
        "path_power_db": decibels(power / power[:, :1]) + missing,
        "path_delay_ns": (turns - turns[:, :1]) % 1 / spacing_ghz + missing,
    }


def _note_other_wave(fit: np.ndarray, mirrored: np.ndarray, other_wave: str) -> None:
    if mirrored.mean() > OTHER_WAVE_LEAD * max(fit.mean(), 0) + 10 / len(fit) ** 0.5 + LEAST_EVIDENCE:
        note(f"the pilots' conjugates fit far better, so the beams may be far off. Check for wave={other_wave}.")
