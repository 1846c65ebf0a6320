"""The two kinds of network. Subclass one of them to add your own."""

import inspect
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from thzjrc.errors import require
from thzjrc.physics import RadarReceiver, System
from thzjrc.physics.linalg import energy
from thzjrc.settings import differences, to_plain
from thzjrc.solvers import Design, Problem, SearchGrid, project_onto_hardware
from thzjrc.solvers.directions import check_resolvable


@dataclass
class BeamBatch:
    """`known` is what the network is told, `truth` what it is scored on, `label` the solver's F for the truth."""

    known: Problem
    truth: Problem
    label: Tensor | None

    def __len__(self) -> int:
        return len(self.truth)

    def to(self, device: torch.device) -> "BeamBatch":
        truth = self.truth.to(device)
        known = truth if self.known is self.truth else self.known.to(device)
        return BeamBatch(known, truth, None if self.label is None else self.label.to(device))


@dataclass
class EchoBatch:
    """Whitened sample covariances ``[batch, rf, rf]`` and the targets behind them."""

    covariance: Tensor
    targets: Tensor

    def __len__(self) -> int:
        return len(self.targets)


class Network(nn.Module):
    """Takes the system, then options as plain keyword values; a checkpoint rebuilds it from those.

    Attributes:
        origin: how it was trained, as saved in its checkpoint.
    """

    known: ClassVar[dict[str, type["Network"]]] = {}
    options: dict[str, Any]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Network.known[cls.class_name()] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        network = super().__new__(cls)
        arguments = inspect.signature(cls.__init__).bind_partial(network, *args, **kwargs)
        arguments.apply_defaults()
        network.options = {name: value for name, value in arguments.arguments.items() if name not in ("self", "system")}
        return network

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system
        self.origin: dict[str, Any] = {}

    @classmethod
    def class_name(cls) -> str:
        """Ours go by their bare names, so that checkpoints survive a move between modules."""
        return cls.__name__ if cls.__module__.startswith("thzjrc.") else f"{cls.__module__}.{cls.__name__}"

    def untrained(self) -> Self:
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            return type(self)(self.system, **self.options).eval()

    def check_system(self, system: System) -> None:
        """Refuse a system that this network cannot serve, naming the keys."""
        trained, asked = ({key: to_plain(each)[key] for key in self.fixed_keys()} for each in (self.system, system))
        changed = differences(trained, asked, "system.")
        require(not changed, f"The checkpoint was trained on another system: {changed}. Match it, or train again.")

    def fixed_keys(self) -> tuple[str, ...]:
        """The fields of `System` that the weights depend on."""
        return ("tx", "rx", "array", "rf_chains", "streams", "subcarriers", "structure")

    def activation_floats(self) -> int:
        """Roughly how many numbers one training sample keeps for the backward pass."""
        return 0


class Beamformer(Network):
    """Implement `precoder`. Override `design` too if the network's output is already a hybrid one."""

    needs_labels: ClassVar[bool] = True
    needs_dense_channel: ClassVar[bool] = False

    def precoder(self, problem: Problem) -> Tensor:
        """F, ``[batch, subcarrier, tx, stream]``, with gradients."""
        raise NotImplementedError

    def loss(self, batch: BeamBatch) -> Tensor:
        """Half the squared error from the label, per sample and subcarrier."""
        assert batch.label is not None
        return energy(self.precoder(batch.known) - batch.label).mean() / 2

    @torch.no_grad()
    def design(self, problem: Problem) -> Design:
        """The network as a method: its output, projected onto the hardware."""
        design = project_onto_hardware(problem, self.precoder(problem))
        return Design(design.f_rf.to(problem.channel.device), design.f_bb.to(problem.channel.device))


class SpectrumNetwork(Network):
    """Maps a whitened covariance to scores on `grid`, which peak at the targets. Implement `forward` and `loss`."""

    combiner_parts: Tensor
    response_parts: Tensor

    def __init__(self, system: System, grid: SearchGrid, combiner_seed: int) -> None:
        super().__init__(system)
        self.grid = grid
        with torch.device("cpu"):  # also while the parameters are only being counted
            receiver = RadarReceiver.seeded(system, combiner_seed)
            responses = grid.responses(receiver)
        # Real and imaginary parts: a cast to another precision would drop half of a complex buffer.
        self.register_buffer("combiner_parts", torch.view_as_real(receiver.combiner))
        self.register_buffer("response_parts", torch.view_as_real(responses).contiguous())

    @property
    def receiver(self) -> RadarReceiver:
        """The combiner that this network listens through."""
        return RadarReceiver(self.system, torch.view_as_complex(self.combiner_parts.float().cpu()))

    @property
    def responses(self) -> Tensor:
        return torch.view_as_complex(self.response_parts.float())

    def loss(self, batch: EchoBatch) -> Tensor:
        raise NotImplementedError

    @torch.no_grad()
    def find(self, echoes: Tensor, count: int) -> Tensor:
        """The network as a direction finder: echoes ``[batch, rf, snapshot]`` to ``[batch, count, 2]``."""
        check_resolvable(count, self.system.rf_chains)
        covariance = self.receiver.covariance(torch.as_tensor(echoes).to(torch.complex64))
        return self.grid.peaks(self(covariance.to(self.response_parts.device)), count).cpu()

    def fixed_keys(self) -> tuple[str, ...]:
        array = ("tx", "array", "rf_chains", "spacing", "plane", "port_order")
        return array + ("subarray", "element_spacing") * (self.system.array == "aosa")


def sense_and_design(
    echoes: Tensor, channel: Tensor, finder: SpectrumNetwork, beamformer: Beamformer, count: int = 3, eta: float = 0.5
) -> tuple[Tensor, Design]:
    """Echoes → `count` directions → F_R → F_RF and F_BB. Returns the directions and the design."""
    finder.check_system(beamformer.system)
    targets = finder.find(echoes, count)
    return targets, beamformer.design(Problem(beamformer.system, channel, targets, eta))


def check_positive(**options: int) -> None:
    for name, value in options.items():
        require(isinstance(value, int) and 1 <= value <= 10**5, f"model.{name}={value} must be a count up to 100,000.")
