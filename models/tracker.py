"""DeepBF for a moving user: a Bayesian tracker follows the paths, and a small transformer hedges around them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from thzjrc.errors import require
from thzjrc.estimation.listening import Listening
from thzjrc.estimation.pilots import beams_as_channel
from thzjrc.estimation.prior import Aperture, PriorGrid
from thzjrc.estimation.pursuit import Found
from thzjrc.estimation.tracking import TRAITS, Belief, ReceiverGain, Tracker, companions
from thzjrc.io.measurements import ask_for_wave
from thzjrc.io.targets import TargetConventions, read_targets
from thzjrc.missing import MissingKeys
from thzjrc.models.learned_hedge import LearnedHedge
from thzjrc.models.network import Network, array_keys
from thzjrc.physics import Paths, System
from thzjrc.schema import from_plain
from thzjrc.solvers import Direct, Problem
from thzjrc.solvers.checks import check_design

SURE_LOG_ODDS = 4.0  # of a track, which noise alone seldom reaches


class TrackerNetwork(Network):
    """Implement `forward`, from the paths that its `tracker` follows to beams ``[batch, tx, stream]``."""

    task_name = "tracking"
    prior: Tensor
    companion_prior: Tensor

    def __init__(self, system: System) -> None:
        super().__init__(system)
        with torch.device("cpu"):  # also while the parameters are only being counted
            self.aperture = Aperture(system)
        cells = self.aperture.cells
        self.register_buffer("prior", torch.full(cells, 1 / math.prod(cells)))
        self.register_buffer("companion_prior", torch.full((cells[1], 2, cells[1]), 0.5 / cells[1]))
        self._tracker: Tracker | None = None

    @property
    def tracker(self) -> Tracker:
        """It has no weights, and runs on the CPU."""
        if self._tracker is None:
            self._tracker = Tracker(PriorGrid(self.aperture, self.prior.cpu()), self.companion_prior.cpu())
        return self._tracker

    def follow(self, users: int) -> "Following":
        return Following(self.tracker, lambda found: self(found.to(self.weights_device)).cpu(), users)

    def start(
        self,
        targets: ArrayLike | None = None,
        wave: Literal["conjugate", "physical"] | None = None,
        users: int | None = None,
        min_gain_db: float | None = None,
        snr_db: float = 10.0,
        target_unit: Literal["deg", "rad"] | None = None,
        elevation_from: Literal["zenith", "horizon"] | None = None,
    ) -> "LiveTracker":
        """Follow a user outside the simulator, frame by frame.

        Args:
            targets: ``[[azimuth, elevation], …]`` in degrees, or a file. Without any, the beams serve the user.
            wave: `physical` for what an array hears, and `conjugate` for what our simulator makes.
            users: follow so many at once. Probes, pilots and beams then have a leading axis.
            min_gain_db: the gain that every target is owed; by default what MMO-AltMin reaches.
            snr_db: of the link that the beams are designed for.
            target_unit: as for `thzjrc.design`.
            elevation_from: likewise.
        """
        require(users is None or 1 <= users <= 4096, f"users={users} must lie between 1 and 4,096.")
        conventions = from_plain(TargetConventions, {"target_unit": target_unit, "elevation_from": elevation_from})
        with MissingKeys() as missing:
            ask_for_wave(wave, "pilots", missing)
            directions = torch.from_numpy(read_targets(targets, self.system, conventions, missing))
        solver = Direct(min_gain_db=min_gain_db)
        solver.check_floor(Problem(self.system, torch.zeros(1, 1, self.system.tx_ports), directions, 1, snr_db))
        return LiveTracker(self.follow(users or 1), directions, solver, snr_db, str(wave), users is None)

    def survey(self, paths: Paths) -> None:
        """Take the priors from a sample of sites."""
        self.prior.copy_(self.aperture.prior(paths))
        self.companion_prior.copy_(companions(self.aperture, paths))
        self._tracker = None

    def untrained(self) -> Self:
        """It keeps the priors, and so is the tracker without a hedge."""
        network = super().untrained()
        network.prior = self.prior
        network.companion_prior = self.companion_prior
        return network

    def fixed_keys(self) -> tuple[str, ...]:
        return (*array_keys(self.system), "rf_chains", "streams", "structure", "span")

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._tracker = None


class DeepBFTracker(LearnedHedge, TrackerNetwork):
    """It is trained on the rate of its beams, on random sites alone. Where it listens is the tracker's choice."""

    title = "DeepBF tracker"

    def __init__(self, system: System, width: int = 80, layers: int = 3) -> None:
        super().__init__(system)
        self.add_layers(TRAITS, width, layers)


class Following:
    """A tracker and a hedge, on their way through some users' frames."""

    def __init__(self, tracker: Tracker, hedge: Callable[[Found], Tensor], users: int) -> None:
        self.tracker = tracker
        self.hedge = hedge
        self.belief: Belief = tracker.start(users)
        self.slots = [tracker.listening(self.belief)]

    def step(self, pilots: list[Tensor]) -> Tensor:
        """From what `slots` heard to the beams, ``[user, tx, stream]``. It also sets the next `slots`."""
        self.belief = self.tracker.update(self.belief, self.slots[0], pilots[0])
        self.slots = [self.tracker.listening(self.belief)]
        return self.hedge(self.tracker.found(self.belief))


@dataclass(frozen=True)
class FrameBeams(Mapping[str, np.ndarray]):
    """`f_rf` is ``[tx, rf]`` and `f_bb` ``[subcarrier, rf, stream]``. `gain_db` is that of the weakest target.

    `valid` is false until the tracker has found a path, as it is for pilots of noise.
    """

    f_rf: np.ndarray
    f_bb: np.ndarray
    gain_db: np.ndarray
    valid: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


@dataclass
class LiveTracker:
    """Set the shifters to `probes`, listen for one slot, and give the pilots to `step`."""

    following: Following
    targets: Tensor
    solver: Direct
    snr_db: float
    wave: str
    is_one_user: bool
    gain: ReceiverGain | None = None

    @property
    def probes(self) -> np.ndarray:
        """``[tx, rf]``, as in ``probe.npz``."""
        return self._as_given(self._listening.w)

    @torch.no_grad()
    def step(self, pilots: ArrayLike | None) -> FrameBeams:
        """`pilots` is ``[rf]``, at any scale. With None, NaN or zeros, the last beams are kept."""
        system = self.following.tracker.system
        users = len(self._listening.w)
        shape = [system.rf_chains] if self.is_one_user else [users, system.rf_chains]
        heard = np.zeros(shape, complex) if pilots is None else np.asarray(pilots)
        require(list(heard.shape) == shape, f"The pilots are {list(heard.shape)}; this tracker needs {shape}.")
        require(
            np.iscomplexobj(heard) or not np.nan_to_num(heard).any(),
            "The pilots are real numbers. Give them as complex numbers, with their phases.",
        )
        heard = heard.conj() if self.wave == "physical" else heard
        beams = self.following.step([self._at_unit_noise(torch.from_numpy(heard.astype(complex)).reshape(users, -1))])

        rows = beams_as_channel(beams, system)[:, None]
        eta = 0.5 if len(self.targets) else 1
        problem = Problem(system, rows, self.targets.expand(users, -1, -1), eta, self.snr_db)
        design = self.solver(problem)
        check_design(design, problem, "The tracker")
        has_path = (self.following.belief.log_odds * (self.following.belief.power > 0)).amax(1) > SURE_LOG_ODDS
        return FrameBeams(*map(self._as_given, (design.f_rf, design.f_bb, problem.gain_db(design.precoder), has_path)))

    def _at_unit_noise(self, pilots: Tensor) -> Tensor:
        following = self.following
        gain = self.gain or ReceiverGain.unknown(len(pilots))
        self.gain, following.belief = following.tracker.levelled(gain, following.belief, self._listening, pilots)
        return pilots / self.gain.amplitude[:, None]

    @property
    def _listening(self) -> Listening:
        return self.following.slots[0]

    def _as_given(self, values: Tensor) -> np.ndarray:
        return (values[0] if self.is_one_user else values).resolve_conj().numpy()
