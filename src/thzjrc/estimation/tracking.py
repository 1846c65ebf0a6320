"""A Bayesian tracker of a moving user's paths, which also chooses where to listen next.

Phases are new in each frame, so evidence adds up as power. A path that was found is a *track*, which a Kalman filter
follows off the grid. For paths that were not, a map holds the likelihood ratio of one more path in each cell.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.estimation.listening import Listening, mixed_beams
from thzjrc.estimation.prior import Aperture, PriorGrid
from thzjrc.estimation.pursuit import PATH_SHARES, Found
from thzjrc.physics import Paths
from thzjrc.physics.arrays import phasor
from thzjrc.physics.channel import path_weights
from thzjrc.physics.linalg import abs2, complex_gaussian, identity_like

TRACKS = len(PATH_SHARES)
TRAITS = 9
SHARES = (0.3, 0.04, 0.008, 0.002)  # of the channel's power, that the map tries for a new path
BIRTH = 0.04  # how much of the map returns to its prior in a frame
NOISE_TRUST = 40.0  # in pilots: how firmly the noise is believed against a frame that holds more
NEW_TRACK_ODDS = 4.0  # in one cell
LOG_ODDS = (-2.0, 8.0)  # a track ends at the first, and is never surer than the second
NEW_DOUBT, DRIFT = 0.3, 0.12  # in beamwidths: of a new track's place, and of a frame's move
POWER_MEMORY = 0.85
FIRST_SEARCHES, SEARCHES = 24, 6  # directions that a frame searches, at first and once the strong paths are found
SEARCH_GREED = 2.0
TRACK_SNR = 60.0  # a track with this power gets as much of the probes as a searched direction
FIRST_NOISE_SHARE = 0.5  # of a first frame: the rest is paths that are not found yet
GAIN_MEMORY = 4  # frames
GAIN_JUMP = math.log(10)
JITTER = 0.25  # in beamwidths, from chain to chain


@dataclass(frozen=True)
class Belief:
    """All that is known of each user's paths. Powers are the SNR of a matched beam, and 0 marks a free track."""

    frame: int
    frequencies: Float[Tensor, "user track 2"]
    doubt: Float[Tensor, "user track 2"]  # the variance of the frequencies
    doubling: Float[Tensor, "user track 2"]  # signs of a second path inside the track's beam, along each axis
    power: Float[Tensor, "user track"]
    weight: Float[Tensor, "user track"]  # how many frames' worth of evidence the power rests on
    log_odds: Float[Tensor, "user track"]
    log_ratio: Float[Tensor, "user share cell"]


@dataclass(frozen=True)
class ReceiverGain:
    """The amplitude of a real receiver's noise on one port, and how many frames that rests on."""

    amplitude: Float[Tensor, "user"]
    frames: Float[Tensor, "user"]

    @staticmethod
    def unknown(users: int) -> "ReceiverGain":
        return ReceiverGain(torch.ones(users, dtype=torch.float64), torch.zeros(users))


def companions(aperture: Aperture, paths: Paths) -> Float[Tensor, "fast 2 fast"]:
    """Where weaker paths lie along the fast axis, given where the strongest lies: away from its azimuth, and at it."""
    weights = path_weights(aperture.system, paths)[:, aperture.system.subcarriers // 2].abs()
    weights, order = weights.sort(descending=True)
    frequencies = aperture.frequencies(paths.departure).take_along_dim(order[..., None], 1)
    slow, fast = ((frequencies + 0.5) % 1).unbind(-1)
    is_near = (slow[:, 1:] - slow[:, :1]).abs() < 1.5 / aperture.cells[0]
    points = torch.stack([fast[:, :1].expand_as(is_near), is_near.float(), fast[:, 1:]], -1).flatten(0, 1)
    is_useful = (weights[:, 1:4] > 0.03 * weights[:, :1]).float()
    is_useful = torch.nn.functional.pad(is_useful, (0, is_near.shape[1] - is_useful.shape[1]))
    bins = aperture.cells[1], 2, aperture.cells[1]
    counts = np.histogramdd(points.numpy(), bins, [(0, 1)] * 3, weights=is_useful.flatten().numpy())[0]
    smooth = scipy.ndimage.gaussian_filter(counts, (0.8, 0, 0.6), mode="wrap") + 1e-3
    return torch.from_numpy(smooth / smooth.sum((1, 2), keepdims=True)).float()


class Tracker:
    """It has no weights, and holds no state: each step takes a `Belief` and gives the next."""

    def __init__(self, grid: PriorGrid, companions: Float[Tensor, "fast 2 fast"]) -> None:
        self.grid, self.aperture, self.system = grid, grid.aperture, grid.aperture.system
        self.companions, self.chances = companions, grid.chances / grid.chances.sum()
        self.powers = torch.tensor(SHARES)[:, None] * self.system.tx_ports
        self.beamwidth = 1 / torch.tensor(self.aperture.shape).float()
        self.fast_cell = self._fast_cell(grid.frequencies)
        self.slow_chances = self.chances.unflatten(0, (len(grid.slow), -1)).sum(1).repeat_interleave(len(grid.fast))

    def start(self, users: int) -> Belief:
        places, tracks = torch.zeros(users, TRACKS, 2), torch.zeros(users, TRACKS)
        return Belief(
            0, places, places, places, tracks, tracks, tracks, torch.zeros(users, len(SHARES), len(self.chances))
        )

    def listening(self, belief: Belief) -> Listening:
        """Each chain mixes the tracks, the weak ones most, with a few directions where a new path is likely."""
        rng, chains = np.random.default_rng(belief.frame), self.system.rf_chains
        searches = max(SEARCHES, FIRST_SEARCHES // (1 + belief.frame))
        luck = torch.from_numpy(rng.gumbel(size=len(self.chances))).float()
        sought = self.grid.frequencies[self._peaks(SEARCH_GREED * self._log_odds(belief) + luck, searches, (2, 0.8))]
        attention = torch.where(belief.power > 0, TRACK_SNR / belief.power.clamp_min(TRACK_SNR), 0)
        amplitudes = torch.cat([attention.sqrt(), torch.ones(sought.shape[:2])], 1)
        jitter = torch.from_numpy(rng.normal(0, JITTER, (chains, amplitudes.shape[1], 2))).float() * self.beamwidth
        frequencies = torch.cat([belief.frequencies, sought], 1)[:, None] + jitter
        gains = amplitudes[:, None] * complex_gaussian(rng, chains, amplitudes.shape[1]).sgn()
        return Listening.towards(self.system, mixed_beams(self.aperture, frequencies, gains))

    def update(self, belief: Belief, listening: Listening, pilots: Complex[Tensor, "user rf"]) -> Belief:
        """A user whose pilots are not finite, or all zero, keeps the belief that they had."""
        white = listening.whiten(pilots.to(torch.complex64))
        is_heard = abs2(white).sum(1).isfinite() & (pilots != 0).any(1)
        white = torch.where(is_heard[:, None], white, 0)
        weights = listening.white_weights.unflatten(2, self.aperture.shape)
        cells = self.grid.responses(listening.white_weights)

        after = replace(belief, doubt=belief.doubt + (DRIFT * self.beamwidth) ** 2)
        after = self._followed(after, weights, white)
        before = torch.logaddexp(belief.log_ratio + math.log(1 - BIRTH), torch.tensor(math.log(BIRTH)))
        after = replace(after, log_ratio=before + self._log_ratio(after, weights, cells, white))
        after, is_new = self._with_new_track(after)
        if is_new.any():  # this frame's evidence for other cells may have been the new track's side lobes
            rows = is_new.nonzero()[:, 0]
            own = Belief(0, *(each[rows] for each in list(vars(after).values())[1:]))
            log_ratio = before[rows] + self._log_ratio(own, weights[rows], cells[rows], white[rows])
            log_ratio = log_ratio.masked_fill(self._near_tracks(own)[:, None] & (log_ratio > 0), 0)
            after = replace(after, log_ratio=after.log_ratio.index_put((rows,), log_ratio))

        def chosen(new: Tensor, old: Tensor) -> Tensor:
            return torch.where(is_heard.reshape(-1, *[1] * (new.ndim - 1)), new, old)

        pairs = list(zip(vars(after).values(), vars(belief).values(), strict=True))
        return Belief(belief.frame + 1, *(chosen(new, old) for new, old in pairs[1:]))

    def levelled(
        self, gain: ReceiverGain, belief: Belief, listening: Listening, pilots: Complex[Tensor, "user rf"]
    ) -> tuple[ReceiverGain, Belief]:
        """The gain after one more frame, from what the tracks leave of its pilots, and the belief at that gain."""
        peak = pilots.abs().amax(1)
        is_heard = peak.isfinite() & (peak > 0)
        white = listening.whiten(torch.where(is_heard[:, None], pilots / peak[:, None], 1).to(torch.complex64))
        doubtful = replace(belief, doubt=belief.doubt + (DRIFT * self.beamwidth) ** 2)
        weights = listening.white_weights.unflatten(2, self.aperture.shape)
        precision = self._precision(doubtful, self._shapes(belief, weights))
        noise = abs2(precision @ white[..., None]).sum((1, 2)) / precision.diagonal(dim1=1, dim2=2).real.sum(1)
        noise = torch.where(gain.frames == 0, FIRST_NOISE_SHARE * noise, noise)
        change = (peak / gain.amplitude).log() + noise.log() / 2

        is_jump = (gain.frames == 0) | (change.abs() > GAIN_JUMP)  # the receiver was set anew
        frames = torch.where(is_jump & is_heard, 1, gain.frames + is_heard)
        change = torch.where(is_heard, change / frames.clamp(1, GAIN_MEMORY), 0)
        power = belief.power * torch.where(is_jump, 1, (-2 * change).exp().float())[:, None]
        return ReceiverGain(gain.amplitude * change.exp(), frames), replace(belief, power=power)

    def found(self, belief: Belief) -> Found:
        """The tracks, strongest first. In the place of each that is missing stands a guess from the map."""
        log_odds = self._log_odds(belief)
        peaks = self._peaks(log_odds, TRACKS, (1.2, 1.2))
        peak_odds, chances = log_odds.gather(1, peaks), log_odds.softmax(1)
        power, order = belief.power.sort(descending=True, stable=True)
        is_track = power > 0
        guess = ((~is_track).cumsum(1) - 1).clamp_min(0)  # which peak stands in each free place
        peaks, peak_odds = peaks.gather(1, guess), peak_odds.gather(1, guess)
        tracked = belief.frequencies.take_along_dim(order[..., None], 1)
        frequencies = torch.where(is_track[..., None], tracked, self.grid.frequencies[peaks])

        sharp = mixed_beams(self.aperture, tracked[:, :, None], torch.ones(*power.shape, 1) + 0j)
        beams = torch.where(is_track[..., None], sharp, self._wide_beams(chances).take_along_dim(guess[..., None], 1))
        doubt = (belief.doubt.sqrt() / self.beamwidth).take_along_dim(order[..., None], 1).clamp_max(2)
        traits = [
            (power + 1).log() - 3,
            torch.where(is_track, belief.log_odds.gather(1, order) / 2, peak_odds / 2),
            4 * is_track - 2.0,
            *(6 * doubt * is_track[..., None]).unbind(-1),
            *(belief.doubling.take_along_dim(order[..., None], 1).asinh() * is_track[..., None]).unbind(-1),
            chances.square().sum(1, keepdim=True).log().expand_as(power) / 2 + 2,
            torch.full_like(power, math.log(min(belief.frame, 32) + 1) - 2),
        ]
        return Found(frequencies, beams, torch.stack(traits, -1))

    def _wide_beams(self, chances: Float[Tensor, "user cell"]) -> Complex[Tensor, "user track tx"]:
        """Beams that spread their power as the chances do. A chirp keeps all the ports at work."""
        sweeps = torch.tensor([1.0, -1, 2, -2, 3, -3])[:TRACKS, None]
        chirp = phasor(sweeps * math.pi * self.aperture.shape[0] * self.grid.frequencies[:, 0].square())
        gains = (chances[:, None] ** 0.75 * chirp).unflatten(2, (len(self.grid.slow), -1))
        return torch.nn.functional.normalize((self.grid.slow.T @ (gains @ self.grid.fast)).flatten(2), dim=2)

    def _shapes(self, belief: Belief, weights: Tensor) -> Complex[Tensor, "user rf track 3"]:
        """Each track's whitened pilots, and their derivatives in its two frequencies."""
        slow, fast = (self.aperture.line(belief.frequencies[..., axis], axis) for axis in (0, 1))
        turned = torch.cat([fast, fast * 1j * self.aperture.places(1)], 1)
        rows, turned_rows = (weights.flatten(1, 2) @ turned.mT).unflatten(1, weights.shape[1:3]).chunk(2, -1)
        slow = slow.mT[:, None]
        along_slow = slow * 1j * self.aperture.places(0)[:, None]
        return torch.stack([(rows * slow).sum(2), (rows * along_slow).sum(2), (turned_rows * slow).sum(2)], -1)

    def _precision(self, belief: Belief, shapes: Tensor) -> Complex[Tensor, "user rf rf"]:
        """The inverse covariance of the noise and the tracks, whose places are in doubt."""
        spread = torch.cat([torch.ones_like(belief.power)[..., None], belief.doubt], -1) * belief.power[..., None]
        factors = (shapes * spread.sqrt()[:, None]).flatten(2)
        covariance = factors @ factors.mH
        return torch.linalg.inv(covariance + identity_like(covariance))

    def _followed(self, belief: Belief, weights: Tensor, white: Tensor) -> Belief:
        shapes = self._shapes(belief, weights)
        weighed = (self._precision(belief, shapes) @ shapes.flatten(2)).reshape(shapes.shape)
        matches = (weighed.conj() * white[:, :, None, None]).sum(1)
        energies = (weighed.conj() * shapes).real.sum(1)

        # What the pilots say of a track when it is left out of the covariance itself.
        left = (1 - belief.power * energies[..., 0]).clamp_min(1e-4)
        match, energy = matches[..., 0] / left, (energies[..., 0] / left).clamp_min(1e-6)
        snr = belief.power * energy
        log_odds = belief.log_odds + abs2(match) * belief.power / (1 + snr) - snr.log1p()
        worth = (snr / (1 + snr)).square()
        weight = POWER_MEMORY * belief.weight + worth + 1e-6
        power = belief.power + worth / weight * ((abs2(match) / energy - 1) / energy - belief.power)

        gain = (belief.power * matches[..., 0])[..., None]
        slopes_left = (1 - belief.power[..., None] * belief.doubt * energies[..., 1:]).clamp_min(1e-3)
        doubt = 1 / (1 / belief.doubt + 2 * abs2(gain) * energies[..., 1:] / slopes_left)
        step = 2 * doubt * (gain.conj() * matches[..., 1:]).real / slopes_left
        frequencies = belief.frequencies + step.clamp(-self.beamwidth / 2, self.beamwidth / 2)
        is_kept = (belief.power > 0) & (log_odds > LOG_ODDS[0])
        power = is_kept * power.clamp(1, 1e7)
        doubt = doubt.minimum(self.beamwidth.square() / 4)
        # A move of the track turns its slope's match in phase with its gain. A second path does so at any phase.
        across = 2 * (gain.sgn().conj() * matches[..., 1:]).imag.square() / energies[..., 1:].clamp_min(1e-9) - 1
        doubling = POWER_MEMORY * belief.doubling + (1 - POWER_MEMORY) * across.clamp_max(20)
        log_odds = log_odds.clamp(*LOG_ODDS)
        return Belief(belief.frame, frequencies, doubt, doubling, power, weight, log_odds, belief.log_ratio)

    def _log_ratio(self, belief: Belief, weights: Tensor, cells: Tensor, white: Tensor) -> Tensor:
        """One frame's, for one more path. A frame that holds more than the tracks and the noise counts for less."""
        root = torch.linalg.cholesky_ex(self._precision(belief, self._shapes(belief, weights))).L.mH
        cells, white = root @ cells, root @ white[..., None]
        energy, match = abs2(cells).sum(1, keepdim=True), abs2(white.mH @ cells)
        unexplained = abs2(white).sum(1, keepdim=True) + NOISE_TRUST
        spread = 1 + self.powers * energy
        share = (match / unexplained * self.powers / spread).clamp_max(1 - 1e-6)
        return -(white.shape[1] + NOISE_TRUST) * (-share).log1p() - spread.log()

    def _log_odds(self, belief: Belief) -> Float[Tensor, "user cell"]:
        """Of a path that is not tracked. Its prior depends on where the strongest track lies."""
        power, strongest = belief.power.max(1)
        place = belief.frequencies[torch.arange(len(power)), strongest]
        away, near = self.companions[self._fast_cell(place)][..., self.fast_cell].unbind(1)
        is_near = (self.grid.frequencies[:, 0] - place[:, :1]).abs() < 1.5 / self.aperture.cells[0]
        given = 0.9 * (away * self.slow_chances + near * is_near / 3) + 0.1 * self.chances
        prior = torch.where(power[:, None] > 0, given, self.chances)
        return belief.log_ratio.logsumexp(1) + (prior / 2).log() - 3 * self._near_tracks(belief)

    def _near_tracks(self, belief: Belief) -> Tensor:
        slow, fast = self._near(belief.frequencies, (0.6, 0.6))
        return ((slow * (belief.power > 0)[..., None]).float().mT @ fast.float()).flatten(1) > 0

    def _near(self, frequencies: Tensor, beamwidths: tuple[float, float]) -> list[Tensor]:
        """Which of the grid's rows, and which of its columns, lie so close."""
        places = self.grid.frequencies.unflatten(0, (len(self.grid.slow), -1))
        axes = places[:, 0, 0], places[0, :, 1]
        return [(axes[k] - frequencies[..., k, None]).abs() < beamwidths[k] * self.beamwidth[k] for k in (0, 1)]

    def _peaks(self, values: Float[Tensor, "user cell"], count: int, apart: tuple[float, float]) -> Tensor:
        peaks = []
        for _ in range(count):
            peaks.append(values.argmax(1))
            slow, fast = self._near(self.grid.frequencies[peaks[-1]], apart)
            values = values.masked_fill((slow[:, :, None] & fast[:, None]).flatten(1), -math.inf)
        return torch.stack(peaks, 1)

    def _with_new_track(self, belief: Belief) -> tuple[Belief, Tensor]:
        """The likeliest cell takes a free track, or else that of the weakest path."""
        log_odds, users = self._log_odds(belief), torch.arange(len(belief.power))
        best, cell = log_odds.max(1)
        slow, fast = self._near(self.grid.frequencies[cell], (0.6, 0.6))
        around = log_odds.masked_fill(~(slow[:, :, None] & fast[:, None]).flatten(1), -math.inf).softmax(1)
        power = (belief.log_ratio[users, :, cell].softmax(1) @ self.powers.log()).exp()
        is_new = best > math.log(NEW_TRACK_ODDS)
        taken = is_new[:, None] & (torch.arange(TRACKS) == belief.power.argmin(1, keepdim=True))
        belief = replace(
            belief,
            frequencies=torch.where(taken[..., None], (around @ self.grid.frequencies)[:, None], belief.frequencies),
            doubt=torch.where(taken[..., None], (NEW_DOUBT * self.beamwidth) ** 2, belief.doubt),
            doubling=belief.doubling * ~taken[..., None],
            power=torch.where(taken, power, belief.power),
            weight=torch.where(taken, 0.5, belief.weight),
            log_odds=torch.where(taken, best.clamp_max(3)[:, None] + 1, belief.log_odds),
        )
        return belief, is_new

    def _fast_cell(self, frequencies: Tensor) -> Tensor:
        return ((frequencies[..., 1] + 0.5) * self.aperture.cells[1]).floor().long() % self.aperture.cells[1]
