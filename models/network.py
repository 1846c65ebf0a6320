"""The base classes of networks that know our physics. Any other module goes inside one of `plain`."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from thzjrc.errors import require
from thzjrc.estimation import SearchGrid
from thzjrc.estimation.combiner import separating_receiver
from thzjrc.estimation.directions import check_resolvable
from thzjrc.estimation.likelihood import Likelihood
from thzjrc.models.recipes import construct, options_of, own_random_state, redrawn
from thzjrc.models.weights import State
from thzjrc.physics import RadarReceiver, System
from thzjrc.physics.arrays import phasor, reframed
from thzjrc.physics.as_built import ArrayErrors
from thzjrc.physics.linalg import energy
from thzjrc.physics.precoders import full_power
from thzjrc.physics.wiring import rounded_phases
from thzjrc.settings import differences, to_plain
from thzjrc.solvers import Design, Problem, beam_score, to_hardware
from thzjrc.solvers.checks import is_digital
from thzjrc.solvers.real_array import RealArray, as_built

COMBINERS = ("random", "matched", "separating", "learned")
TURN_SCALE = 4.0  # phases need longer steps than weights do
SPARE_CANDIDATES = 2
BELIEF_WEIGHT = 2.0  # of the network's log-odds, beside the likelihood, when candidates are dropped


@dataclass
class BeamBatch:
    """`known` is what the network is told, `truth` what it is scored on, `label` the solver's F for the truth.

    A design meets the array's `errors` on its way to the truth.
    """

    known: Problem
    truth: Problem
    label: Tensor | None
    errors: ArrayErrors | None = None

    def __len__(self) -> int:
        return len(self.truth)

    def to(self, device: torch.device) -> "BeamBatch":
        truth = self.truth.to(device)
        known = truth if self.known is self.truth else self.known.to(device)
        return BeamBatch(known, truth, None if self.label is None else self.label.to(device), self.errors)


@dataclass
class EchoBatch:
    """Whitened sample covariances ``[batch, rf, rf]``, and the targets behind them, padded with NaN.

    `sources` is the joint sample covariance of the targets' waveforms and the whitened noise, from which the same
    scenes can be heard through another combiner.
    """

    covariance: Tensor
    targets: Tensor
    snapshots: Tensor | None = None
    sources: Tensor | None = None
    errors: ArrayErrors | None = None

    @staticmethod
    def heard(
        receiver: RadarReceiver,
        targets: Tensor,
        snapshots: Tensor | None,
        sources: Tensor,
        errors: ArrayErrors | None = None,
    ) -> "EchoBatch":
        real = (
            RadarReceiver(errors.mounted(receiver.system), errors.realised(receiver.combiner.mH).mH)
            if errors
            else receiver
        )
        responses = real.response(targets.nan_to_num())
        mixing = torch.cat([responses, torch.eye(responses.shape[1]).to(responses).expand(len(targets), -1, -1)], -1)
        if errors:  # the network whitens as if the array were perfect
            mixing = receiver.whiten(real.colouring) @ mixing
        return EchoBatch(mixing @ sources @ mixing.mH, targets, snapshots, sources, errors)

    @property
    def truth(self) -> Tensor:
        return self.targets

    def __len__(self) -> int:
        return len(self.targets)


@dataclass(frozen=True)
class Objective:
    """What a task trains a network for.

    Attributes:
        name: `score`, `labels` or `rate`; None leaves the loss to the network.
        min_gain_db: the floor in the score.
        of_outputs: the loss of a plain module's ``(outputs, truth)``.
    """

    name: str | None
    min_gain_db: float | None
    of_outputs: Callable[[Any, Any], Tensor]


class Network(nn.Module):
    """Takes the system, then options as plain values; a checkpoint rebuilds it from those.

    Attributes:
        origin: how it was trained, as saved in its checkpoint.
        recipe: the `options` as a config file gave them, where some of those are modules.
        file: the checkpoint that it was loaded from.
        initial_state: the weights and buffers before training, where the seed cannot give them again.
        task_name: the task that trains and scores it.
        checkpoint_key: the key of ``thzjrc-evaluate`` that takes it.
        title: what a report calls it, if it is one of ours.
        fits_any_system: whether `transfer=true` may use its weights on other hardware.
    """

    known: ClassVar[dict[str, type["Network"]]] = {}
    task_name: str
    checkpoint_key: ClassVar[str] = "checkpoints"
    title: ClassVar[str]
    fits_any_system: ClassVar[bool] = False
    is_plain: ClassVar[bool] = False
    options: dict[str, Any]
    recipe: dict[str, Any] | None = None
    file: Path | None = None
    initial_state: State | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Network.known[cls.class_name()] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        network = super().__new__(cls)
        network.options = options_of(cls, args, kwargs)
        return network

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system
        self.origin: dict[str, Any] = {}

    @property
    def weights_device(self) -> torch.device:
        return next((each.device for each in chain(self.parameters(), self.buffers())), torch.device("cpu"))

    @classmethod
    def class_name(cls) -> str:
        """Ours go by their bare names, so that checkpoints survive a move between modules."""
        return cls.__name__ if cls.__module__.startswith("thzjrc.") else f"{cls.__module__}.{cls.__name__}"

    @property
    def own_name(self) -> str | None:
        """What a user's network goes by: its config entry's name, or else its class's. None for ours."""
        if type(self).__module__.startswith("thzjrc.") and not self.is_plain:
            return None
        return self.origin.get("name") or type(self).__name__

    @property
    def row_name(self) -> str:
        """Its row in a report, if it is given no name and is the only one of its task."""
        return self.checkpoint_key if self.checkpoint_key != "checkpoints" else self.origin.get("model", "network")

    def loss_for(self, objective: Objective, batch: Any) -> Tensor:
        return self.loss(batch)  # type: ignore[operator]

    def companions(self) -> dict[str, dict[str, Tensor]]:
        """Files for setting the hardware that a run writes beside the checkpoint, as arrays by name."""
        return {}

    def companions_on(self, array: RealArray) -> dict[str, dict[str, Tensor]]:
        """`companions`, as the settings to command on a calibrated array."""
        return self.companions()

    def untrained(self) -> Self:
        """The network as it was before training."""
        with own_random_state(self.origin.get("seed", 0)):
            options = {name: redrawn(x) if isinstance(x, nn.Module) else x for name, x in self.options.items()}
            network = construct(type(self), options, self.system).eval()
        if self.initial_state is not None:
            network.load_state_dict(self.state_dict() | self.initial_state)
        return network

    def with_weights(self, state: State) -> Self:
        """A copy, ready to use, with some or all of its weights replaced."""
        network = copy.deepcopy(self)
        network.load_state_dict(state, strict=False)
        return network.eval()

    @property
    def twin_label(self) -> str:
        """What a report calls the result of `untrained`."""
        return "before fine-tuning" if self.origin.get("settings", {}).get("init") else "untrained"

    def with_phase_bits(self, phase_bits: int | None) -> Self:
        """The network for shifters with so many bits. Most keep those that they were trained for."""
        return self

    def check_system(self, system: System) -> None:
        """Refuse a system that this network cannot serve, naming the keys."""
        trained, asked = ({key: to_plain(each)[key] for key in self.fixed_keys()} for each in (self.system, system))
        changed = differences(trained, asked, "system.")
        require(
            not changed,
            f"The checkpoint was trained on another system: {changed}. Use its system settings, or train again.",
        )

    def fixed_keys(self) -> tuple[str, ...]:
        """The fields of `System` that the weights depend on."""
        return ("tx", "rx", "array", "rf_chains", "streams", "subcarriers", "structure", "users")

    def activation_floats(self) -> int:
        """Roughly how many numbers one training sample keeps for the backward pass."""
        return 0


class Beamformer(Network):
    """Implement `precoder`. Override `design` too if the network's output is already a hybrid one."""

    task_name = "channel"
    checkpoint_key = "deepbf"
    title = "DeepBF"
    needs_labels: ClassVar[bool] = True
    needs_dense_channel: ClassVar[bool] = False

    def precoder(self, problem: Problem) -> Tensor:
        """F, ``[batch, subcarrier, tx, stream]``, with gradients."""
        raise NotImplementedError

    def loss(self, batch: BeamBatch) -> Tensor:
        """Half the squared error from the label, per sample and subcarrier."""
        assert batch.label is not None
        return energy(self.precoder(batch.known) - batch.label).mean() / 2

    def loss_for(self, objective: Objective, batch: BeamBatch) -> Tensor:
        """A user's subclass that overrides `loss` keeps it."""
        if not (objective.name and type(self).loss.__module__.startswith("thzjrc.")):
            return self.loss(batch)
        if objective.name == "labels":
            return Beamformer.loss(self, batch)
        sent = as_built(self.projected(batch.known), batch.errors, is_digital(self))
        return -beam_score(batch.truth, sent.precoder, objective.min_gain_db).mean().float()

    @torch.no_grad()
    def design(self, problem: Problem) -> Design:
        """The network as a method: its output, projected onto the hardware."""
        home = problem.channel.device
        return to_hardware(
            problem, full_power(self.precoder(problem.to(self.weights_device))).to(home), keeps_gains=False
        )

    def projected(self, problem: Problem) -> Design:
        """The same design, with gradients."""
        return to_hardware(problem, full_power(self.precoder(problem)), keeps_gains=False)

    def design_on(self, batch: BeamBatch) -> Design:
        """From what the network may know of a batch."""
        return self.design(batch.known)


class SpectrumNetwork(Network):
    """Maps a whitened covariance to scores on `grid`, which peak at the targets. Implement `forward` and `loss`.

    The `combiner` is `random` from `combiner_seed`, `matched` to the grid, `separating` its directions, or `learned`
    from the matched one on.
    """

    task_name = "directions"
    checkpoint_key = "deepmusic"
    title = "DeepMUSIC"
    refines: ClassVar[bool] = False  # whether its peaks are moved off the grid
    combiner_parts: Tensor
    response_parts: Tensor

    def __init__(self, system: System, grid: SearchGrid, combiner_seed: int, combiner: str = "random") -> None:
        super().__init__(system)
        require(combiner in COMBINERS, f"model.combiner={combiner} must be one of {', '.join(COMBINERS)}.")
        self.grid, self.combiner_kind = grid, combiner
        with torch.device("cpu"):  # also while the parameters are only being counted
            if combiner == "random":
                receiver = RadarReceiver.seeded(system, combiner_seed)
            elif combiner == "separating":
                receiver = separating_receiver(system, grid.azimuth, grid.elevation)
            else:
                receiver = RadarReceiver.matched(system, grid.directions.flatten(0, 1))
            responses = grid.responses(receiver)
        # Real and imaginary parts: a cast to another precision would drop half of a complex buffer.
        self.register_buffer("combiner_parts", torch.view_as_real(receiver.combiner.contiguous()).clone())
        self.register_buffer("response_parts", torch.view_as_real(responses).contiguous())
        self.combiner_turn = nn.Parameter(torch.zeros(receiver.combiner.shape)) if combiner == "learned" else None

    @property
    def receiver(self) -> RadarReceiver:
        """The combiner that this network listens through."""
        return RadarReceiver(self.system, self.listening().combiner.detach().cpu())

    def listening(self) -> RadarReceiver:
        """`receiver` on the network's device, with gradients if its combiner is learned."""
        combiner = torch.view_as_complex(self.combiner_parts.float())
        if self.combiner_turn is not None:
            turn = TURN_SCALE * self.combiner_turn
            combiner = combiner * phasor(turn + (rounded_phases(turn, self.system) - turn).detach())
        return RadarReceiver(self.system, combiner)

    @property
    def responses(self) -> Tensor:
        if self.combiner_turn is None:
            return torch.view_as_complex(self.response_parts.float())
        return self.grid.responses(self.listening())

    def hear(self, batch: EchoBatch) -> EchoBatch:
        """The batch's scenes through the combiner as it is now."""
        if self.combiner_turn is None or batch.sources is None:
            return batch
        return EchoBatch.heard(self.listening(), batch.targets, batch.snapshots, batch.sources, batch.errors)

    def spectrum(self, covariance: Tensor, snapshots: Tensor | None) -> Tensor:
        """The scores. Override it if they depend on how many snapshots the covariance came from."""
        return self(covariance)

    def loss(self, batch: EchoBatch) -> Tensor:
        raise NotImplementedError

    @torch.no_grad()
    def find(self, echoes: Tensor, count: int | None = None) -> Tensor:
        """Echoes ``[batch, rf, snapshot]`` to ``[batch, target, 2]`` in degrees, by rising azimuth.

        With `count=None` it decides how many targets each scene has, and pads with NaN.
        """
        echoes, chains = torch.as_tensor(echoes).detach().cpu(), self.system.rf_chains
        require(
            echoes.ndim == 3 and echoes.shape[1] == chains and echoes.numel(),
            f"The echoes are {list(echoes.shape)}; this network needs [sample, {chains}, snapshot].",
        )
        require(echoes.isfinite().all(), "The echoes hold NaN or infinity. Mend or remove those samples.")
        check_resolvable(1 if count is None else count, chains)
        peak = echoes.abs().amax((1, 2), keepdim=True)
        covariance = self.receiver.covariance((echoes / torch.where(peak > 0, peak, 1)).to(torch.complex64))
        return torch.cat([self.locate(part, echoes.shape[-1], count) for part in covariance.split(64)])

    def locate(self, covariance: Tensor, snapshots: int, count: int | None) -> Tensor:
        """`find`, from the whitened covariance."""
        device = self.response_parts.device
        scores = self.spectrum(covariance.to(device), torch.full((len(covariance),), snapshots, device=device))
        return self.targets_from(scores.cpu(), covariance.cpu(), snapshots, count)

    def targets_from(self, scores: Tensor, covariance: Tensor, snapshots: int, count: int | None) -> Tensor:
        """The highest peaks. Without a count, those that a likelihood-ratio test bears out."""
        if count is not None and not self.refines:
            return self.grid.peaks(scores, count)
        likelihood = Likelihood(self.receiver, self.grid)
        if self.refines:
            wanted = likelihood.most_targets + 1 if count is None else count + SPARE_CANDIDATES
            candidates, log_odds = self.grid.ranked_peaks(scores, min(wanted, self.system.rf_chains - 1))
            return likelihood.select(covariance, snapshots, candidates, count, BELIEF_WEIGHT * log_odds)
        return likelihood.select(covariance, snapshots, self.grid.peaks(scores, likelihood.most_targets), None)

    def untrained(self) -> Self:
        """It keeps the combiner, so that the two differ in their other weights alone."""
        network = super().untrained()
        network.combiner_turn = self.combiner_turn
        return network

    def companions(self) -> dict[str, dict[str, Tensor]]:
        return {"combiner.npz": {"w": self.receiver.combiner, "setting": self.receiver.combiner.mH}}

    def companions_on(self, array: RealArray) -> dict[str, dict[str, Tensor]]:
        setting = self.combiner_on(array)
        return {"combiner.npz": {"w": setting.mH, "setting": setting}}

    def combiner_on(self, array: RealArray) -> Tensor:
        """Wᴴ, as the setting to command."""
        array = replace(array, system=self.system)
        return array.setting(self.receiver.combiner.mH, array.remounting(self.grid.directions.flatten(0, 1)))

    def fixed_keys(self) -> tuple[str, ...]:
        return (*array_keys(self.system), "rf_chains")


def heat_map(grid: SearchGrid, targets: Tensor) -> Tensor:
    """A bump one cell wide on each target, ``[batch, direction]``."""
    offsets = grid.directions.flatten(0, 1).to(targets) - targets[:, :, None]
    widths = offsets.new_tensor(grid.steps) * offsets.new_tensor([1, 0.7])
    return torch.exp(-0.5 * (offsets / widths).square().sum(-1)).nan_to_num().amax(1)


def array_keys(system: System) -> tuple[str, ...]:
    """The fields of `System` that the transmit array's steering vectors depend on."""
    elements = ("subarray", "element_spacing") if system.array == "aosa" else ()
    return ("tx", "array", "spacing", "plane", "port_order", *elements)


def sense_and_design(
    echoes: Tensor, channel: Tensor, finder: SpectrumNetwork, beamformer: Beamformer, count: int = 3, eta: float = 0.5
) -> tuple[Tensor, Design]:
    """Echoes → `count` directions → F_R → F_RF and F_BB. Returns the directions and the design."""
    finder.check_system(beamformer.system)
    targets = reframed(finder.find(echoes, count), finder.system.orientation, beamformer.system.orientation)
    return targets, beamformer.design(Problem(beamformer.system, channel, targets, eta))


def check_positive(**options: int) -> None:
    for name, value in options.items():
        require(isinstance(value, int) and 1 <= value <= 10**5, f"model.{name}={value} must be a count up to 100,000.")
