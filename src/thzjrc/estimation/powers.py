"""An array's errors from received powers alone: one path from an unknown angle, and no site."""

import math

import numpy as np
import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor
from tqdm import tqdm

from thzjrc.estimation.calibration import HELD_OUT_SHARE, Calibration
from thzjrc.estimation.gain_model import GainModel
from thzjrc.estimation.mounting import is_clear
from thzjrc.estimation.probing import beam_grid
from thzjrc.estimation.site_check import Unsupported
from thzjrc.physics import System
from thzjrc.physics.as_built import ArrayErrors
from thzjrc.physics.linalg import abs2

STEPS = 300
BATCH = 256
LEAST_SAMPLES = 64
LEAST_SETTINGS = 8
LEAST_EXPLAINED = 0.5  # of the variation of a sample's amplitudes from probe to probe
NOISE_FLOOR = 0.02  # of the mean power, which fills the probes' nulls


class _Patterns:
    """What each setting hears from each direction of a fine grid."""

    def __init__(self, system: System, w: Complex[Tensor, "setting tx 1"]) -> None:
        self.grid = beam_grid(system, oversampling=12 if min(system.tx) == 1 else 3)
        self.w = w[..., 0] / w.abs().max()

    def powers(self, port_gain: Complex[Tensor, "tx"]) -> Float[Tensor, "setting direction"]:
        return abs2((self.w * port_gain).conj() @ self.grid)

    def misfit(
        self, port_gain: Complex[Tensor, "tx"], power_db: Float[Tensor, "sample setting"]
    ) -> Float[Tensor, "sample direction"]:
        """The share of a sample's energy that one path from each direction leaves unexplained, at its best level."""
        powers = self.powers(port_gain)
        expected = torch.nn.functional.normalize((powers + NOISE_FLOOR * powers.mean()).sqrt(), dim=0)
        return (1 - (_amplitudes(power_db) @ expected).square()).clamp_min(1e-6)

    def scores(
        self, port_gain: Complex[Tensor, "tx"], power_db: Float[Tensor, "sample setting"]
    ) -> Float[Tensor, "sample direction"]:
        """Log-likelihoods over that of equal powers, with Gaussian errors of unknown size on the amplitudes."""
        return (len(self.w) - 1) / 2 * (_variation(power_db)[:, None] / self.misfit(port_gain, power_db)).log()

    def evidence(
        self, port_gain: Complex[Tensor, "tx"], power_db: Float[Tensor, "sample setting"]
    ) -> Float[Tensor, "sample"]:
        return self.scores(port_gain, power_db).logsumexp(1) - math.log(self.grid.shape[1])


def calibrate_from_powers(
    system: System, w: Complex[Tensor, "setting tx 1"], power_db: Float[Tensor, "sample setting"]
) -> Calibration:
    """The ports' gains. A slope in their phases is only another angle, so the mounting stays unknown."""
    power_db = power_db[power_db.isfinite().sum(1) >= 2]
    distinct = len(torch.view_as_real(w).flatten(1).unique(dim=0))
    if len(power_db) < LEAST_SAMPLES or distinct < LEAST_SETTINGS or len(power_db) * distinct < 32 * system.tx_ports:
        raise Unsupported(
            f"{len(power_db):,} samples of {distinct} probe(s) are too few for {system.tx_ports:,} ports. Log at "
            f"least {LEAST_SAMPLES} of {LEAST_SETTINGS}, and {32 * system.tx_ports:,} powers in all."
        )
    patterns, perfect = _Patterns(system, w), ArrayErrors.none(system)
    order = torch.from_numpy(np.random.default_rng(0).permutation(len(power_db)))
    held_out, training = power_db[order].tensor_split([min(len(order) // HELD_OUT_SHARE, 4 * BATCH)])
    errors = _fitted(system, patterns, training)
    explained = 1 - patterns.misfit(errors.port_gain, held_out).amin(1).sum() / _variation(held_out).sum()
    before, after = (patterns.evidence(each.port_gain, held_out) for each in (perfect, errors))
    if explained < LEAST_EXPLAINED or after.mean() < 1:
        raise Unsupported(
            f"One path explains only {max(float(explained), 0):.0%} of how held-out powers vary. Check that the log "
            "holds signal from a direct path, that its columns follow w, and system.tx and system.spacing."
        )
    is_better = is_clear(after - before)
    fit = {"uncalibrated": float(before.mean()), "calibrated": float((after if is_better else before).mean())}
    halves = [_fitted(system, patterns, half).port_gain for half in training.tensor_split(2)]
    doubt = {"port_phase": math.degrees((halves[0] * halves[1].conj()).angle().std() / 2)}
    return Calibration(errors if is_better else perfect, fit, ("ports",) if is_better else (), doubt, len(power_db))


def best_beams(
    system: System,
    port_gain: Complex[Tensor, "tx"],
    w: Complex[Tensor, "setting tx 1"],
    power_db: Float[Tensor, "sample setting"],
    beams: Complex[Tensor, "beam tx 1"],
) -> Int[Tensor, "sample"]:
    """For each sample, the one of `beams` that is expected to lose least, given what the probes `w` heard."""
    chances = _Patterns(system, w).scores(port_gain, power_db).softmax(1)
    powers = _Patterns(system, beams).powers(port_gain)
    return (chances @ (powers / powers.amax(0)).T).argmax(1)


def _fitted(system: System, patterns: _Patterns, power_db: Tensor) -> ArrayErrors:
    """The likelihood is tempered at first, so that no sample settles on a wrong angle."""
    gains, rng = GainModel(system), np.random.default_rng(0)
    optimizer = torch.optim.Adam([gains.values["port_phase"], gains.values["port_level"]], 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for step in tqdm(range(STEPS), "calibrating", unit="step", delay=1, leave=False):
        trust = min(1.0, 0.2 + 2 * step / STEPS)
        scores = patterns.scores(gains.port_gain, power_db[rng.integers(len(power_db), size=BATCH)])
        optimizer.zero_grad()
        (-(trust * scores).logsumexp(1).mean() / trust - gains.log_prior() / len(power_db)).backward()
        optimizer.step()
        schedule.step()
    return gains.errors()


def _amplitudes(power_db: Tensor) -> Tensor:
    relative_db = (power_db - power_db.amax(1, keepdim=True)).nan_to_num(0, 0, -math.inf)
    return torch.nn.functional.normalize(10 ** (relative_db / 20), dim=1)


def _variation(power_db: Tensor) -> Tensor:
    return (_amplitudes(power_db).var(1, correction=0) * power_db.shape[1]).clamp_min(1e-6)
