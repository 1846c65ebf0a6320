"""Beams around the paths that a pursuit found. They also catch paths that are too faint or too close to hear."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from thzjrc.effort import FULL
from thzjrc.estimation.pilots import beams_as_channel
from thzjrc.estimation.prior import Aperture
from thzjrc.estimation.pursuit import PATH_SHARES, Found, Pursuit
from thzjrc.physics import Paths, Probes, spectral_efficiency, steering
from thzjrc.physics.arrays import centre_phase, phasor
from thzjrc.physics.as_built import ArrayErrors, through_ports
from thzjrc.physics.channel import path_weights
from thzjrc.physics.linalg import complex_gaussian, energy, orthonormal_rows, triangular_factor

# Along each axis: a beam's shifts, in beamwidths; then its widths, as shares of the whole range.
SHIFTS = ((0, -0.8, 0.8), (0, -0.8, 0.8, -1.7, -2.6, 1.7))
WIDTHS = ((0.2, -0.4, 0.8), (0.2,))
PILOT_SNR_DB = (-10.0, 20.0)


@dataclass(frozen=True)
class PathBatch:
    """What a pursuit found, beside the true channels: H = `receive` · (their steering vectors)ᴴ, at unit mean power."""

    found: Found
    receive: Complex[Tensor, "batch row path"]
    frequencies: Float[Tensor, "batch path 2"]
    snr_db: float
    errors: ArrayErrors | None = None

    @staticmethod
    def of(
        pursuit: Pursuit,
        paths: Paths,
        pilot_snr_db: tuple[float, float],
        snr_db: float,
        rng: np.random.Generator,
        errors: ArrayErrors | None = None,
    ) -> "PathBatch":
        """Each sample's pilots have their own SNR in that range."""
        aperture, probes = pursuit.grid.aperture, pursuit.probes
        receive, frequencies = path_factors(aperture, paths, bool(probes.subcarriers))
        level = torch.from_numpy(10 ** (rng.uniform(*pilot_snr_db, (len(receive), 1, 1)) / 20)).float()
        real = Probes(errors.realised(probes.w)) if errors else probes
        heard = real.measurement((first_port(aperture, paths, probes.subcarriers) * level).mT)
        white = probes.measurement.whiten(heard).mT.flatten(1)
        return PathBatch(pursuit(white + complex_gaussian(rng, *white.shape)), receive, frequencies, snr_db, errors)

    def __len__(self) -> int:
        return len(self.receive)

    def __getitem__(self, rows: Any) -> "PathBatch":
        return PathBatch(self.found[rows], self.receive[rows], self.frequencies[rows], self.snr_db, self.errors)

    def to(self, device: torch.device) -> "PathBatch":
        held = [getattr(self, each.name) for each in fields(self)]
        return PathBatch(*(each.to(device) if hasattr(each, "to") else each for each in held))

    def rate(self, aperture: Aperture, beams: Complex[Tensor, "batch tx stream"]) -> Float[Tensor, "batch"]:
        return rate_of_beams(aperture, self.receive, self.frequencies, through_ports(beams, self.errors), self.snr_db)


def path_factors(
    aperture: Aperture, paths: Paths, over_band: bool = False
) -> tuple[Complex[Tensor, "batch row path"], Float[Tensor, "batch path 2"]]:
    """`PathBatch.receive` and `frequencies`, on the middle subcarrier. The first row is the receiver's first port."""
    system, middle = aperture.system, aperture.system.subcarriers // 2
    weights = _weights_at_unit_power(aperture, paths, slice(None) if over_band else slice(middle, middle + 1))
    receive = steering(system, paths.arrival, "rx") * weights[:, middle, None]
    return torch.cat([receive[:, :1], triangular_factor(receive[:, 1:])], 1), aperture.frequencies(paths.departure)


def first_port(aperture: Aperture, paths: Paths, subcarriers: Sequence[int]) -> Complex[Tensor, "batch subcarrier tx"]:
    """h of a channel at unit mean power, on these subcarriers, or else on the middle one."""
    system, middle = aperture.system, aperture.system.subcarriers // 2
    weights = _weights_at_unit_power(aperture, paths, slice(None) if subcarriers else slice(middle, middle + 1))
    ratios = (
        torch.tensor(system.frequencies_ghz)[list(subcarriers)] / system.carrier_ghz if subcarriers else torch.ones(1)
    )
    frequencies = aperture.frequencies(paths.departure)[:, None] * ratios[:, None, None]
    slow, fast = (aperture.line(frequencies[..., axis], axis) for axis in (0, 1))
    gains = weights[:, list(subcarriers) or [middle], :, None].conj() * system.rx_ports**-0.5
    return ((slow * gains).mT @ fast).flatten(2)


def _weights_at_unit_power(aperture: Aperture, paths: Paths, over: slice) -> Tensor:
    """``[batch, subcarrier, path]``, with phases at the array's centre. The power is the mean `over` those places."""
    system, frequencies = aperture.system, aperture.frequencies(paths.departure)
    weights = path_weights(system, paths) * centre_phase(system, paths.departure, "tx").conj().to(paths.gain)
    slow, fast = (aperture.line(frequencies[..., axis], axis) for axis in (0, 1))
    arrivals = steering(system, paths.arrival, "rx")
    overlap = (slow.conj() @ slow.mT) * (fast.conj() @ fast.mT) * (arrivals.mT @ arrivals.conj())
    power = ((weights[:, over] @ overlap) * weights[:, over].conj()).real.sum(2).mean(1)
    return weights * (system.rx_ports * system.tx_ports / power.clamp_min(1e-30)).sqrt()[:, None, None]


def rate_of_beams(
    aperture: Aperture,
    receive: Complex[Tensor, "batch row path"],
    frequencies: Float[Tensor, "batch path 2"],
    beams: Complex[Tensor, "batch tx stream"],
    snr_db: float,
) -> Float[Tensor, "batch"]:
    slow, fast = (aperture.line(-frequencies[..., axis], axis) for axis in (0, 1))
    rows = slow @ beams.reshape(len(beams), aperture.shape[0], -1)
    links = (rows.unflatten(2, (aperture.shape[1], -1)) * fast[..., None]).sum(2)
    return spectral_efficiency(receive[:, None], links[:, None], snr_db).float()


class Hedge(nn.Module):
    """Each stream is a mix, over the paths, of their posterior means and of shifted and widened beams at them.

    At first stream k is path k alone.
    """

    def __init__(self, aperture: Aperture) -> None:
        super().__init__()
        self.aperture, self.windows, streams = aperture, nn.ParameterList(), aperture.system.streams
        for axis, count in enumerate(aperture.shape):
            places = aperture.places(axis)
            phases = [shift * places / count for shift in SHIFTS[axis]]
            phases += [width * places.square() / (4 * math.pi * count) for width in WIDTHS[axis]]
            self.windows.append(torch.view_as_real(phasor(torch.stack(phases, 1))).clone())
        mix = torch.zeros(len(PATH_SHARES), streams, 1 + len(self.windows[0][0]) * len(self.windows[1][0]), 2)
        for stream in range(streams):
            mix[stream % len(mix), stream, 1 + stream // len(mix), 0] = 1
        self.mix = nn.Parameter(mix)

    def forward(
        self, found: Found, change: Float[Tensor, "batch path stream term 2"] | None = None
    ) -> Complex[Tensor, "batch tx stream"]:
        """Orthonormal beams. `change` is added to the fixed mix."""
        mix = self.mix.expand(len(found.beams), *self.mix.shape) if change is None else self.mix + change
        mix = torch.view_as_complex(mix.contiguous())
        slow, fast = (
            self.aperture.line(found.frequencies[..., axis], axis)[..., None] * torch.view_as_complex(window)
            for axis, window in enumerate(self.windows)
        )
        around = mix[..., 1:].unflatten(-1, (slow.shape[-1], -1)).transpose(2, 3).flatten(2, 3) @ fast.mT
        beams = slow.transpose(1, 2).flatten(2) @ around.reshape(len(mix), -1, mix.shape[2] * fast.shape[2])
        beams = beams.unflatten(2, (mix.shape[2], -1)).transpose(1, 2).flatten(2)
        sizes = (energy(found.beams[..., None]) + 1e-4).rsqrt()
        beams = beams + (mix[..., 0] * sizes[..., None]).mT @ found.beams
        return orthonormal_rows(beams, 1e-5 * energy(beams)[:, None, None]).mT


def across_band(
    aperture: Aperture, found: Found, beams_of: Callable[[Found, int], Complex[Tensor, "case tx stream"]]
) -> Complex[Tensor, "batch subcarrier tx stream"]:
    """Beams that follow the squint. `beams_of` gets each case's paths once for each subcarrier, and that count."""
    system, count = aperture.system, aperture.system.subcarriers
    offsets = found.frequencies.new_tensor(system.frequencies_ghz)[:, None, None] / system.carrier_ghz - 1
    shifts = found.frequencies[:, None] * offsets
    slow, fast = (aperture.line(shifts[..., axis], axis) for axis in (0, 1))
    turns = (slow[..., None] * fast[..., None, :]).flatten(-2) * system.tx_ports**0.5
    squinted = (found.frequencies[:, None] + shifts).flatten(0, 1), (found.beams[:, None] * turns).flatten(0, 1)
    return beams_of(Found(*squinted, found.traits.repeat_interleave(count, 0)), count).unflatten(0, (-1, count))


def tuned(aperture: Aperture, examples: PathBatch, steps: int) -> Hedge:
    """The one hedge with the best mean rate."""
    hedge, rng = Hedge(aperture), np.random.default_rng(0)
    optimizer = torch.optim.Adam(hedge.parameters(), 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        batch = examples[torch.from_numpy(rng.integers(len(examples), size=64))]
        optimizer.zero_grad()
        with torch.enable_grad():
            (-batch.rate(aperture, hedge(batch.found)).mean()).backward()
        optimizer.step()
        schedule.step()
    return hedge


class HedgedPursuit:
    """The pursuit, with one fixed `Hedge` for all cases: that with the best mean rate on `examples`, if given."""

    knows_site = False

    def __init__(self, pursuit: Pursuit, examples: PathBatch | None = None, steps: int = FULL.hedge_steps) -> None:
        self.pursuit, self.probes, aperture = pursuit, pursuit.probes, pursuit.grid.aperture
        self.hedge = Hedge(aperture) if examples is None else tuned(aperture, examples, steps)

    @torch.no_grad()
    def __call__(self, pilots: Complex[Tensor, "batch slot *heard rf"]) -> Complex[Tensor, "batch *band row tx"]:
        found, aperture = self.pursuit(self.probes.whiten(pilots)), self.hedge.aperture
        if not self.probes.subcarriers:
            return beams_as_channel(self.hedge(found), aperture.system)
        return beams_as_channel(across_band(aperture, found, lambda each, _: self.hedge(each)), aperture.system)
