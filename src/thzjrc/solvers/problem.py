"""What every method takes and returns: ``method(Problem) -> Design``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from jaxtyping import Complex, Float, Shaped
from torch import Tensor

from thzjrc.errors import require
from thzjrc.physics import System, metrics, radar_precoder, steering
from thzjrc.physics.linalg import identity_like
from thzjrc.physics.modes import channel_modes, suits_range_finder
from thzjrc.physics.precoders import full_power, multi_user_precoder, power_scale, radar_from_steering
from thzjrc.physics.system import MAX_TARGETS, Structure, check_eta, check_snr
from thzjrc.physics.wiring import analog_precoder, shifter_phases
from thzjrc.solvers.constants import RIDGE

EXTRA_MODES = 4  # beyond the streams, that a hybrid design may still draw on


@dataclass(frozen=True)
class Problem:
    """A batch of cases. NumPy arrays and lists are accepted, and missing leading axes are added.

    Attributes:
        channel: H, ``[batch, subcarrier, rx, tx]``, or any matrix with the same HᴴH. With `system.users`, each
            row is one user.
        targets: ``[batch, target, 2]`` in degrees. There may be none if η is 1.
        snr_db: where rates are scored, and where rate-driven methods work.
        covariance: a factor of E[HᴴH] with the direct path first, for the methods that design from it.
    """

    system: System
    channel: Tensor
    targets: Tensor = field(default_factory=lambda: torch.zeros(0, 2))
    eta: float = 0.5
    snr_db: float = 10.0
    covariance: Tensor | None = None
    _derived: dict[str, Tensor] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        channel = torch.as_tensor(self.channel).to(torch.complex64)
        targets = torch.as_tensor(self.targets, dtype=torch.float32, device=channel.device)
        if channel.ndim == 2:
            channel = channel[None]
        if channel.ndim == 3:
            channel = channel[:, None] if self.system.subcarriers == 1 else channel[None]
        expected = (self.system.subcarriers, self.system.tx_ports)
        require(
            channel.ndim == 4 and channel.shape[1::2] == expected,
            f"The channel is {list(channel.shape)}; the system needs [batch, {expected[0]}, rx, {expected[1]}].",
        )
        require(
            self.system.users in (None, channel.shape[2]),
            f"The channel has {channel.shape[2]} rows, but system.users={self.system.users}. Give one row for each.",
        )
        require(targets.ndim in (2, 3) and targets.shape[-1] == 2, "Targets must be [azimuth, elevation] pairs.")
        check_eta(self.eta)
        check_snr(self.snr_db)
        check_target_count(targets.shape[-2], self.eta, self.system)
        object.__setattr__(self, "channel", channel)
        object.__setattr__(self, "targets", targets.expand(len(channel), -1, -1))

    def __len__(self) -> int:
        return len(self.channel)

    def __getitem__(self, cases: slice) -> "Problem":
        covariance = None if self.covariance is None else self.covariance[cases]
        return replace(self, channel=self.channel[cases], targets=self.targets[cases], covariance=covariance)

    @property
    def comm(self) -> Complex[Tensor, "batch subcarrier tx stream"]:
        """F_C, or for several users the precoder that takes its place."""
        if self.system.users:
            return self.once("comm", lambda: multi_user_precoder(self.channel, self.snr_db))
        return self.once("comm", lambda: full_power(self._modes()[1][..., : self.system.streams]))

    @property
    def leading_rows(self) -> Complex[Tensor, "batch subcarrier row tx"]:
        """A few rows that hold nearly all of HᴴH, strongest first; for several users, H itself."""
        if self.system.users:
            return self.channel
        return self.once("rows", lambda: (self._modes()[1] * self._modes()[0][..., None, :]).mH)

    @property
    def few_rows(self) -> Complex[Tensor, "batch subcarrier row tx"]:
        """`leading_rows`, or H itself where it has no more rows than those."""
        return self.channel if self.channel.shape[2] <= self.system.streams + EXTRA_MODES else self.leading_rows

    def _modes(self) -> tuple[Tensor, Tensor]:
        if "values" not in self._derived:
            channel, streams = self.channel, self.system.streams
            modes = _compiled_modes(channel, streams) or channel_modes(channel, streams, EXTRA_MODES)
            self._derived["values"], self._derived["vectors"] = modes
        return self._derived["values"], self._derived["vectors"]

    def on_targets(self, targets: Float[Tensor, "scene target 2"], channels: Sequence[int]) -> "Problem":
        """Other scenes, each on the channel of that number. F_C is worked out once for all such calls."""

        def picked(values: Tensor) -> Tensor:
            return values.expand(len(targets), *values.shape[1:]) if len(self) == 1 else values[list(channels)]

        problem = replace(self, channel=picked(self.channel), targets=targets)
        for name, value in ({"comm": self.comm} | self._derived).items():
            if name not in ("radar", "steering", "solver_gain_db"):
                problem._derived[name] = picked(value)
        return problem

    @property
    def radar(self) -> Complex[Tensor, "batch tx target"]:
        """F_R."""
        if "radar" in self._derived:
            return self._derived["radar"]
        if self.system.frequencies_ghz == [self.system.carrier_ghz]:
            return self.once("radar", lambda: radar_from_steering(self.system, self.steering[:, 0]))
        return self.once("radar", lambda: radar_precoder(self.system, self.targets))

    @property
    def steering(self) -> Complex[Tensor, "batch subcarrier tx target"]:
        """The targets' steering vectors."""
        return self.once("steering", lambda: steering(self.system, self.targets, wideband=True))

    def with_comm(self, comm: Complex[Tensor, "batch subcarrier tx stream"], **changes: Any) -> "Problem":
        """A copy with some fields changed, whose F_C is given instead of worked out."""
        problem = replace(self, **changes)
        problem._derived["comm"] = comm
        return problem

    def copied(self, with_covariance: bool = False) -> "Problem":
        """The same cases in memory of their own, for a method that may change what it is handed."""
        covariance = self.covariance.clone() if with_covariance and self.covariance is not None else None
        problem = Problem(self.system, self.channel.clone(), self.targets.clone(), self.eta, self.snr_db, covariance)
        problem._derived.update({name: value.clone() for name, value in self._derived.items()})
        return problem

    def on_subcarriers(self, picks: Sequence[int]) -> "Problem":
        """The same cases on some of the band, as their `few_rows`."""
        system = self.system
        places = set(range(system.subcarriers + len(system.null_subcarriers)))
        nulls = tuple(places - {system.live_subcarriers[each] for each in picks})
        narrower = replace(system, subcarriers=len(picks), null_subcarriers=nulls)
        problem = Problem(narrower, self.few_rows[:, picks], self.targets, self.eta, self.snr_db)
        problem._derived["steering"] = self.steering[:, picks]
        return problem

    def without_channel(self) -> "Problem":
        """A copy for a method that must work from pilots. Its channel is zero."""
        unknown = self.channel.new_zeros(len(self), self.system.subcarriers, 1, self.system.tx_ports)
        return Problem(self.system, unknown, self.targets.clone(), self.eta, self.snr_db)

    def wired(self, structure: Structure) -> "Problem":
        """The same cases behind another network of phase shifters."""
        return self.behind(self.system.wired(structure))

    def behind(self, system: System) -> "Problem":
        """The same cases and array, with other phase shifters or RF chains."""
        problem = replace(self, system=system)
        problem._derived.update(self._derived)
        problem._derived.pop("solver_gain_db", None)
        return problem

    def to(self, device: torch.device | str) -> "Problem":
        covariance = None if self.covariance is None else self.covariance.to(device)
        problem = replace(self, channel=self.channel.to(device), covariance=covariance)
        problem._derived.update({name: value.to(device) for name, value in self._derived.items()})
        return problem

    def rate(self, precoder: Complex[Tensor, "... subcarrier tx stream"]) -> Float[Tensor, "..."]:
        """Spectral efficiency in bit/s/Hz; for several users, their sum rate."""
        return metrics.link_rate(self.system, self.channel, precoder, self.snr_db)

    def user_rates(self, precoder: Complex[Tensor, "... subcarrier tx stream"]) -> Float[Tensor, "... user"]:
        return metrics.user_rates(self.channel, precoder, self.snr_db)

    def gain_db(self, precoder: Complex[Tensor, "... subcarrier tx stream"]) -> Float[Tensor, "..."]:
        """Gain on the weakest target."""
        return metrics.weakest_gain_db(precoder, self.steering)

    def cost(self, precoder: Complex[Tensor, "... subcarrier tx stream"]) -> Float[Tensor, "..."]:
        """J."""
        return metrics.objective(precoder, self.comm, self.radar, self.eta)

    def once(self, name: str, compute: Callable[[], Shaped[Tensor, "..."]]) -> Shaped[Tensor, "..."]:
        """A quantity that follows from these cases, computed on first use."""
        if name not in self._derived:
            self._derived[name] = compute()
        return self._derived[name]


def _compiled_modes(channel: Tensor, streams: int) -> tuple[Tensor, Tensor] | None:
    if not channel.is_cpu or channel.requires_grad or not suits_range_finder(channel, streams):
        return None
    from thzjrc.solvers.kernel import modes_batch  # numba takes a second to import

    matrices = channel.resolve_conj().contiguous().numpy()
    if not (modes := modes_batch(matrices.reshape(-1, *channel.shape[2:]), streams, EXTRA_MODES)):
        return None
    values, rows = (each.reshape(*channel.shape[:2], *each.shape[1:]) for each in modes)
    return torch.from_numpy(values), torch.from_numpy(rows.mT)


@dataclass(frozen=True)
class Progress:
    """How an iterative solver fared.

    Attributes:
        iterations: outer iterations, ``[batch]``.
        converged: ``[batch]``; false where the budget ran out first.
        costs: J at the start and after each iteration, before the power scaling; NaN after the stop. For
            the direct solver, minus the rate.
    """

    iterations: Tensor
    converged: Tensor
    costs: Tensor

    @property
    def stop_reasons(self) -> list[str]:
        return ["converged" if converged else "iteration limit" for converged in self.converged.tolist()]


@dataclass(frozen=True)
class Design:
    """F_RF and F_BB."""

    f_rf: Complex[Tensor, "*batch tx rf"]
    f_bb: Complex[Tensor, "*batch subcarrier rf stream"]
    progress: Progress | None = None

    @property
    def precoder(self) -> Complex[Tensor, "*batch subcarrier tx stream"]:
        """F = F_RF F_BB."""
        return hybrid(self.f_rf, self.f_bb)

    def to(self, device: torch.device | str) -> "Design":
        return replace(self, f_rf=self.f_rf.to(device), f_bb=self.f_bb.to(device))

    def at_full_power(self) -> "Design":
        return replace(self, f_bb=self.f_bb * power_scale(self.precoder))

    def on_hardware(self, system: System) -> "Design":
        """Round the phases if the shifters have a resolution, refit F_BB to match, and scale to full power."""
        if system.phase_bits is None:
            return self.at_full_power()
        f_rf = analog_precoder(shifter_phases(self.f_rf, system), system)
        return replace(self, f_rf=f_rf, f_bb=fit_baseband(f_rf, self.precoder)).at_full_power()


Method = Callable[[Problem], Design]


def check_target_count(count: int, eta: float, system: System) -> None:
    require(count or eta == 1, f"eta={eta} needs at least one target. Give targets, or set eta=1.")
    most = min(MAX_TARGETS, system.tx_ports)
    require(count <= most, f"There are {count} targets; the limit for this array is {most}. Give fewer.")


def hybrid(
    f_rf: Complex[Tensor, "... tx rf"], f_bb: Complex[Tensor, "... subcarrier rf stream"]
) -> Complex[Tensor, "... subcarrier tx stream"]:
    """F_RF F_BB[m] for every subcarrier, as one matrix product."""
    # Transposed, the long axis is the contiguous one, which is nearly twice as fast.
    return by_subcarrier((side_by_side(f_bb).mT @ f_rf.mT).mT, f_bb.shape[-3])


def side_by_side(
    matrices: Complex[Tensor, "*batch subcarrier row stream"],
) -> Complex[Tensor, "*batch row subcarrier*stream"]:
    """The paper's tilde: all subcarriers in one matrix."""
    return matrices.transpose(-3, -2).flatten(-2)


def fit_baseband(
    f_rf: Complex[Tensor, "... tx rf"],
    goal: Complex[Tensor, "... subcarrier tx stream"],
    previous: Complex[Tensor, "... subcarrier rf stream"] | None = None,
    ridge: float | Float[Tensor, "..."] = RIDGE,
) -> Complex[Tensor, "... subcarrier rf stream"]:
    """The paper's least-squares step, F_BB[m] = F_RF† F[m].

    The ridge pulls towards `previous`, so a refit never raises the distance.
    """
    gram = f_rf.mH @ f_rf
    weight = ridge * gram[..., :1, :1].real
    projected = f_rf.mH @ side_by_side(goal)
    if previous is not None:
        projected = projected + weight * side_by_side(previous)
    fitted = torch.linalg.solve_ex(gram + weight * identity_like(gram), projected).result  # a check would stall a GPU
    return by_subcarrier(fitted, goal.shape[-3])


def by_subcarrier(
    wide: Complex[Tensor, "*batch row column"], subcarriers: int
) -> Complex[Tensor, "*batch {subcarriers} row stream"]:
    return wide.unflatten(-1, (subcarriers, -1)).transpose(-3, -2)
