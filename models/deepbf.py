"""DeepBF: the solver's steps, unrolled into a few layers whose sizes are learned.

No weight depends on the array, the targets or η, so one checkpoint serves them all.
"""

import numpy as np
import torch
from torch import Tensor, nn

from thzjrc.errors import require
from thzjrc.models.batches import BeamBatch
from thzjrc.models.losses import floor_loss
from thzjrc.models.network import Beamformer, check_positive, default_loss
from thzjrc.physics import System, comm_precoder
from thzjrc.physics.linalg import abs2, energy
from thzjrc.physics.modes import channel_modes
from thzjrc.physics.precoders import joint_precoder
from thzjrc.solvers import Design, Problem
from thzjrc.solvers.ascent import Iterate, StepSizes, ascend
from thzjrc.solvers.real_array import as_built
from thzjrc.solvers.unrolled import alternated, climbed

WARM_TURN = (1.0, 0.4)  # size and momentum
LARGEST_GRADIENT = 1e6  # which keeps it finite where most of a small batch is chaotic


class Unrolled(Beamformer):
    """Its every layer is a hybrid design, so nothing is left to project."""

    fits_any_system = True
    _layers = 1

    def iterate(self, problem: Problem) -> Iterate:
        raise NotImplementedError

    def precoder(self, problem: Problem) -> Tensor:
        return self.iterate(problem).precoder

    def projected(self, problem: Problem) -> Design:
        return self.iterate(problem).design.on_hardware(problem.system)

    def compiled(self, problem: Problem) -> Design | None:
        """The same as `iterate`, from the kernels; None off the CPU, and for a subclass that has changed the layers."""
        return None

    def design(self, problem: Problem) -> Design:
        if problem.channel.is_cpu and (design := self.compiled(problem)):
            return design.on_hardware(problem.system) if problem.system.phase_bits else design
        # A copy, so that the caller's problem caches no tensor that autograd would refuse later.
        with torch.inference_mode():
            iterate = self.iterate(problem.to(self.weights_device))
        with torch.no_grad():
            return iterate.design.on_hardware(problem.system).to(problem.channel.device)

    def fixed_keys(self) -> tuple[str, ...]:
        return ("rf_chains", "streams", "structure", "users")

    def activation_floats(self) -> int:
        system = self.system
        return 30 * self._layers * system.tx_ports * (system.rf_chains + system.subcarriers * system.streams)


class DeepBF(Unrolled):
    """Each layer updates F_RF by `steps` momentum steps, then P, then F_BB."""

    def __init__(self, system: System, layers: int = 6, steps: int = 2) -> None:
        super().__init__(system)
        check_positive(layers=layers, steps=steps)
        self._layers = layers
        self.size = nn.Parameter(torch.full((layers, steps), 0.5))
        self.momentum = nn.Parameter(torch.zeros(layers, steps))
        self.relaxation = nn.Parameter(torch.ones(layers))

    def forward(self, comm: Tensor, radar: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """F_C, F_R and a scalar η to F_RF and F_BB, for the system it was built for. `torch.export` traces this."""
        design = self._unroll(self.system, comm, radar, eta).design.on_hardware(self.system)
        return design.f_rf, design.f_bb

    def iterate(self, problem: Problem) -> Iterate:
        return self._unroll(problem.system, problem.comm, problem.radar, problem.eta)

    def compiled(self, problem: Problem) -> Design | None:
        if not (self.size.is_cpu and _inherits(self, DeepBF, "iterate", "_unroll")):
            return None
        turns = np.dstack([self.size.numpy(force=True), self.momentum.numpy(force=True)])
        return alternated(problem, problem.comm, turns, self.relaxation.numpy(force=True))

    def _unroll(self, system: System, comm: Tensor, radar: Tensor, eta: float | Tensor) -> Iterate:
        goal = joint_precoder(comm, radar, eta, comm)
        iterate = Iterate.matched(system, goal)
        for sizes, momenta, relaxation in zip(self.size, self.momentum, self.relaxation, strict=True):
            for size, momentum in zip(sizes, momenta, strict=True):
                iterate = iterate.turn(goal, size, momentum)
            goal = joint_precoder(comm, radar, eta, iterate.precoder)
            iterate = iterate.refit(goal, relaxation)
        return iterate.at_full_power()


class DeepBFDirect(Unrolled):
    """The direct solver's ascent, trained on rate and target gain with no labels.

    It aims at `min_gain_db`, which a named task sets. Without that it aims `margin_db` above the gain of a few plain
    rounds of alternation, which stand in for MMO-AltMin's. In its own loss, each dB that is missing costs `penalty`
    bit/s/Hz.
    """

    needs_labels = False
    WARM_ROUNDS = 5

    def __init__(
        self,
        system: System,
        layers: int = 10,
        margin_db: float = 0.2,
        penalty: float = 6.0,
        min_gain_db: float | None = None,
    ) -> None:
        super().__init__(system)
        check_positive(layers=layers)
        self._layers = layers
        self.margin_db = margin_db
        self.penalty = penalty
        self.min_gain_db = min_gain_db
        self.sizes = nn.Parameter(torch.tensor(StepSizes()).repeat(layers, 1))
        self.aim_db = nn.Parameter(torch.zeros(layers))
        self.first_price = nn.Parameter(torch.zeros(()))

    def iterate(self, problem: Problem) -> Iterate:
        return self._climb(problem)[0]

    @torch.no_grad()
    def compiled(self, problem: Problem) -> Design | None:
        if not (self.sizes.is_cpu and _inherits(self, DeepBFDirect, "iterate", "_climb", "_warm_start")):
            return None
        channel, comm = self.knowledge(problem)
        if channel is problem.channel and _is_all_in(problem.leading_rows, channel):
            channel = problem.leading_rows
        turns = np.full((self.WARM_ROUNDS, 1, 2), WARM_TURN)
        previous = np.zeros((len(problem), problem.system.rf_chains, problem.system.tx_ports), np.complex64)
        start = alternated(problem, comm, turns, np.ones(self.WARM_ROUNDS), previous)
        floor = self._floor_db(problem, start.precoder)
        schedule = torch.cat([self.sizes, self.aim_db[:, None]], 1).detach().numpy()
        return climbed(problem, channel, start, previous, floor, schedule, float(self.first_price.detach()))

    @default_loss
    def loss(self, batch: BeamBatch) -> Tensor:
        iterate, floor = self._climb(batch.known)
        truth = batch.truth
        precoder = as_built(iterate.design, batch.errors).precoder
        if batch.known is not truth:
            floor = self._warm_start(truth, truth.comm)[1]
        return floor_loss(precoder, truth, floor, self.penalty)

    def knowledge(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The channel to climb on, and its F_C."""
        return problem.channel, problem.comm

    def _climb(self, problem: Problem) -> tuple[Iterate, Tensor]:
        channel, comm = self.knowledge(problem)
        iterate, floor = self._warm_start(problem, comm)
        prices = self.first_price.expand(problem.targets.shape[:2])
        for sizes, aim in zip(self.sizes, self.aim_db, strict=True):
            steps = StepSizes(*sizes)
            iterate, prices = ascend(iterate, prices, channel, problem.steering, floor + aim, problem.snr_db, steps)
            if prices.requires_grad and self.min_gain_db is not None:
                for state in (iterate.band, iterate.f_bb, prices):
                    state.register_hook(_without_outliers)
        return iterate, floor

    @torch.no_grad()
    def _warm_start(self, problem: Problem, comm: Tensor) -> tuple[Iterate, Tensor]:
        goal = joint_precoder(comm, problem.radar, problem.eta, comm)
        iterate = Iterate.matched(problem.system, goal)
        for _ in range(self.WARM_ROUNDS):
            iterate = iterate.turn(goal, *WARM_TURN)
            goal = joint_precoder(comm, problem.radar, problem.eta, iterate.precoder)
            iterate = iterate.refit(goal)
        iterate = iterate.at_full_power()
        return iterate, self._floor_db(problem, iterate.precoder)

    def _floor_db(self, problem: Problem, start: Tensor) -> Tensor:
        if self.min_gain_db is None:
            return problem.gain_db(start) + self.margin_db
        return start.real.new_full((len(problem),), self.min_gain_db)


class DeepBFRobust(DeepBFDirect):
    """`DeepBFDirect` behind a learned filter: paths are few in angle, and estimation noise is everywhere."""

    needs_dense_channel = True

    def __init__(
        self,
        system: System,
        layers: int = 6,
        margin_db: float = 0.2,
        penalty: float = 6.0,
        width: int = 8,
        min_gain_db: float | None = None,
    ) -> None:
        super().__init__(system, layers, margin_db, penalty, min_gain_db)
        check_positive(width=width)
        require(system.array == "gosa", "deepbf_robust filters on a grid of ports. Use system.array=gosa.")
        require(not system.users, "deepbf_robust serves one receiver. For several users, train deepbf_direct.")
        self.gate = nn.Sequential(
            nn.Conv2d(1, width, 3, padding=1, padding_mode="circular"), nn.GELU(), nn.Conv2d(width, 1, 1)
        )
        self.openness = nn.Parameter(torch.tensor(3.0))

    def fixed_keys(self) -> tuple[str, ...]:
        return (*super().fixed_keys(), "array", "plane", "port_order")

    def knowledge(self, problem: Problem) -> tuple[Tensor, Tensor]:
        system = problem.system
        slow, fast = (system.tx[system.plane.index(axis[-1])] for axis in system.port_order or system.plane)
        beams = torch.fft.fft2(self._rows(problem).unflatten(-1, (slow, fast)), (2 * slow, 2 * fast))
        power = abs2(beams).sum(-3).flatten(0, 1)[:, None]
        above_median = torch.log1p(power / (_median(power.flatten(1))[:, None, None, None] + 1e-30))
        gate = torch.sigmoid(self.openness + 4 * self.gate(above_median - 1)).unflatten(0, beams.shape[:2])
        channel = torch.fft.ifft2(beams * gate)[..., :slow, :fast].flatten(-2)
        return channel, comm_precoder(channel.detach(), system.streams)

    def warm_up(self, known: Problem) -> None:
        self._rows(known)

    def _rows(self, problem: Problem) -> Tensor:
        def strongest() -> Tensor:
            values, vectors = channel_modes(problem.channel, problem.system.streams + 2)
            return (vectors * values[..., None, :]).mH

        return problem.once("noisy_rows", strongest)


def _median(rows: Tensor) -> Tensor:
    """Of each row. Torch's own is not deterministic on CUDA."""
    return rows.sort().values[..., (rows.shape[-1] - 1) // 2]


def _without_outliers(gradient: Tensor | None) -> Tensor | None:
    """Hold each case's gradient to three times the batch's median.

    On a few cases the climb towards a fixed floor is chaotic, and their gradient grows tenfold with each layer.
    """
    if gradient is None:
        return None
    norms = torch.linalg.vector_norm(gradient.flatten(1), dim=1)
    share = ((3 * _median(norms)).clamp_max(LARGEST_GRADIENT) / (norms + 1e-20)).clamp_max(1)
    return gradient * share.reshape(-1, *(1 for _ in gradient.shape[1:]))


def _inherits(network: Unrolled, ours: type, *names: str) -> bool:
    return all(getattr(type(network), name) is getattr(ours, name) for name in names)


def _is_all_in(rows: Tensor, channel: Tensor) -> bool:
    """A rich or noisy channel has more to it than its leading rows."""
    return rows is channel or bool((energy(rows) >= (1 - 1e-5) * energy(channel)).all())
