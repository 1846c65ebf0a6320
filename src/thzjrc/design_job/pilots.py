"""A user's pilots: corrected for the receiver where that can be done, and checked against the network's model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from thzjrc.design_job.measured import MeasuredOptions, blocks_of, open_measured
from thzjrc.errors import require
from thzjrc.estimation.faults import saturated_rows
from thzjrc.estimation.pilot_fit import PilotFit, Receiver
from thzjrc.estimation.pursuit import Pursuit
from thzjrc.io.measurements import Measurements
from thzjrc.io.options import FileOptions
from thzjrc.io.stored import some
from thzjrc.models.from_pilots import PilotNetwork, SiteNetwork, more_than_chance
from thzjrc.notes import note
from thzjrc.physics.linalg import abs2
from thzjrc.solvers.real_array import RealArray

LOUDEST = 1e12  # the square of anything louder overflows single precision in a network
USERS_AT_ONCE = 2048
USERS_DIAGNOSED = 256
LEAST_FIT = 1.0  # nats a user
LEAST_PATH_FIT = 0.3  # nats, which noise reaches once in fifty
OWN_OFFSET_FIT = 2.7  # what it gains from a carrier offset that is fitted to it alone
LEAST_LEAD = 1.0  # nats a user, by which another account of the pilots must fit better
LEAST_TOTAL_LEAD = 12.0  # the same over the whole log, which keeps a short log from speaking by chance

NOISE_LET_THROUGH = 0.05  # the expected share of noise among the sets of pilots that count as valid
TILT_ALLOWANCE = 0.35  # nats a user: on a level array, the least of the tilts tried costs about 1

Columns = dict[str, np.ndarray]


def open_pilots(
    file: FileOptions, options: MeasuredOptions, network: PilotNetwork, array: RealArray
) -> tuple[Measurements, Columns]:
    """The pilots, and what is written beside each user's beams of how they fit. `holds_signal` goes into `valid`."""
    band = {"subcarrier": len(network.subcarriers)} if network.subcarriers else {}
    require(
        not (band and file.tones), "This network needs all its subcarriers. Leave out tones, or use checkpoint=ofdm."
    )
    pilots = open_measured(
        file, options, "pilots", [{"slot": network.sounding.slots, **band, "rf": network.system.rf_chains}]
    )
    values = torch.cat([pilots.read(rows) for rows in blocks_of(pilots)])
    _note_receiver_faults(values.flatten(1, -2))
    if array.calibration:
        values = array.calibration.corrected(values)
    other_wave = "conjugate" if pilots.conjugated else "physical"
    columns = {"unlike_site": np.zeros(len(values), bool)}
    correction = None
    if pursuit := getattr(network, "pursuit", None):
        correction, found = _on_any_site(values, pursuit, other_wave)
    elif isinstance(network, SiteNetwork) and network.remembers_site:
        correction, found = _on_its_site(values, network, other_wave)
    else:
        require(
            values.abs().max() < LOUDEST,
            f"The pilots in {pilots.path} reach {values.abs().max():.0e}. This network needs unit noise on each port, "
            "so divide them by the receiver's gain.",
        )
        found = {"holds_signal": _above_noise(_chance_of_unit_noise(values, network), values)}
    return replace(pilots, correction=correction), columns | found


def _note_receiver_faults(pilots: Tensor) -> None:
    """Those that show without any model of the channel."""
    is_zero = pilots == 0
    is_empty = is_zero.all((1, 2))
    if is_empty.all():
        return
    if len(gaps := np.flatnonzero(is_zero.all(2).any(1) & ~is_empty)):
        note(f"{len(gaps):,} set(s) of pilots have a slot of zeros (sample {some(gaps)}), so their beams are worse.")
    if len(dead := np.flatnonzero(is_zero.all((0, 1)))):
        note(f"the pilots of RF chain(s) {some(dead)}, counted from 0, are all zero, so the beams are worse.")
    if len(clipped := np.flatnonzero(saturated_rows(pilots.flatten(1)))):
        note(
            f"{len(clipped):,} set(s) of pilots are clipped (sample {some(clipped)}), so their beams are worse. "
            "Lower the receiver's gain."
        )


def _taken_out(estimate: Callable[[Tensor], Receiver], pilots: Tensor) -> tuple[Tensor, Columns]:
    """The factors that undo the receiver, and what is written of it."""
    receivers = [estimate(part) for part in pilots.tensor_split(-(-len(pilots) // USERS_AT_ONCE))]
    correction = torch.cat([each.correction(pilots.shape[1]) for each in receivers])
    gain_db = 20 * torch.cat([each.gain for each in receivers]).log10()
    offset_deg = (torch.cat([each.offset_rad for each in receivers]).rad2deg() + 180) % 360 - 180
    return correction, {"pilot_gain_db": gain_db.float().numpy(), "carrier_offset_deg": offset_deg.numpy()}


def _on_any_site(pilots: Tensor, pursuit: Pursuit, other_wave: str) -> tuple[Tensor, Columns]:
    fit = PilotFit(pursuit)
    correction, columns = _taken_out(fit.receiver, pilots)
    white = fit.whitened(pilots * correction)
    evidence = torch.cat([fit.evidence(part) for part in white.split(USERS_DIAGNOSED)])
    heard = np.flatnonzero(pilots.abs().amax((1, 2)) > 0)
    sample = heard[:: max(1, len(heard) // USERS_DIAGNOSED)]
    if len(sample) and (cause := _likely_cause(fit, white[sample], other_wave)):
        note(f"the pilots fit the model poorly (see pilot_fit), so the beams may be far off. {cause}")
    offsets = columns["carrier_offset_deg"]
    is_usual = (offsets == 0) | (np.abs(offsets - np.median(offsets)) <= 10) & (evidence.median().item() > LEAST_FIT)
    least = np.where(is_usual, LEAST_PATH_FIT, LEAST_PATH_FIT + OWN_OFFSET_FIT)
    return correction, columns | {"pilot_fit": evidence.numpy(), "holds_signal": evidence.numpy() > least}


def _likely_cause(fit: PilotFit, white: Tensor, other_wave: str) -> str | None:
    """The account that explains the log best, if it clearly beats ours."""
    ours = float(fit.evidence(white).mean())
    conjugates = white.conj().resolve_conj()
    accounts = {
        f"Their conjugates fit far better: give wave={other_wave}.": fit.evidence_at_any_offset(conjugates),
        "Their slots are not coherent, as each seems to have a phase of its own. Keep the oscillator running "
        "through the slots, or train with model.slots=1.": fit.evidence_without_coherence(white),
        "Each slot seems to have a gain of its own. Hold the receiver's gain through the slots, or divide each slot by "
        "its gain.": fit.evidence_at_one_level(white),
    }
    cause = max(accounts, key=lambda each: float(accounts[each].mean()))
    lead = float(accounts[cause].mean()) - max(ours, 0)
    if lead > max(LEAST_LEAD, LEAST_TOTAL_LEAD / len(white)):
        return cause
    if ours < LEAST_FIT:
        return "They look like noise. Check that they were heard through probe.npz, and check wave= and system.tx."
    if float(fit.evidence_if_tilted(white).mean()) - ours + TILT_ALLOWANCE > LEAST_TOTAL_LEAD / len(white):
        return (
            "Their paths come from higher or lower than the network expects, as on an array that is pitched. "
            "Mount it level, or train with its system.orientation."
        )
    return None


def _on_its_site(pilots: Tensor, network: SiteNetwork, other_wave: str) -> tuple[Tensor, Columns]:
    correction, columns = _taken_out(network.receiver, pilots)
    if gain_db := np.median(columns["pilot_gain_db"]):
        note(
            f"the pilots are {gain_db:+.0f} dB from the level of those that the network was trained on. "
            "Whether that is the receiver's gain or another SNR, it is taken out."
        )
    columns["unlike_site"] = _unlike_site(pilots * correction, network, other_wave)
    chances = network.chance_of_noise(pilots * correction).numpy()
    if not gain_db and not more_than_chance(torch.from_numpy(columns["unlike_site"])):  # so the noise is as assumed
        chances = np.minimum(chances, _chance_of_unit_noise(pilots, network))
    return correction, columns | {"holds_signal": _above_noise(chances, pilots)}


def _chance_of_unit_noise(pilots: Tensor, network: PilotNetwork) -> np.ndarray:
    """That it would be as loud as each set of pilots."""
    white = network.whitened(pilots).cpu()
    return scipy.special.gammaincc(white.shape[1], abs2(white).sum(1).numpy())


def _above_noise(chances: np.ndarray, pilots: Tensor) -> np.ndarray:
    """Storey's test of many p-values: a weak user passes in a log that holds little noise, but not among noise."""
    is_heard = (pilots != 0).flatten(1).any(1).numpy()
    ordered = np.sort(chances[is_heard])
    noisy = min(len(ordered), 2 * (1 + (ordered > 0.5).sum()))
    passed = ordered[noisy * ordered <= NOISE_LET_THROUGH * np.arange(1, len(ordered) + 1)]
    return is_heard & (chances <= passed.max(initial=0))


def _unlike_site(pilots: Tensor, network: SiteNetwork, other_wave: str) -> np.ndarray:
    unlike = network.unlike_site(pilots)
    if not more_than_chance(unlike):
        return unlike.numpy()
    advice = "Check that they were measured there with probe.npz, in coherent slots; or fine-tune with init=."
    if network.unlike_site(pilots.conj().resolve_conj()).sum() < unlike.sum() / 2:
        advice = f"Their conjugates fit far better: give wave={other_wave}."
    note(
        f"{int(unlike.sum()):,} of {len(unlike):,} sets of pilots look unlike the site that the network knows "
        f"(sample {some(np.flatnonzero(unlike))}), so their designs may be poor. {advice}"
    )
    return unlike.numpy()
