"""The base classes of networks that know our physics. Any other module goes inside one of `plain`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn

from thzjrc.errors import UserError, require
from thzjrc.models.batches import BeamBatch
from thzjrc.models.losses import cost_loss, label_loss, score_loss
from thzjrc.models.recipes import (
    BUILT_FROM_OBJECTS,
    Find,
    construct,
    instantiate,
    is_json,
    options_of,
    own_random_state,
    redrawn,
)
from thzjrc.models.weights import State
from thzjrc.physics import System
from thzjrc.physics.precoders import full_power
from thzjrc.schema import differences, to_plain
from thzjrc.solvers import Design, Problem, to_hardware
from thzjrc.solvers.checks import is_digital
from thzjrc.solvers.real_array import RealArray, as_built

LossMethod = TypeVar("LossMethod", bound=Callable[..., Tensor])


@dataclass(frozen=True)
class Objective:
    """What a task trains a network for.

    Attributes:
        name: `score`, `labels` or `cost`; None leaves the loss to the network.
        min_gain_db: the floor in the score.
        of_outputs: the loss of a plain module's ``(outputs, truth)``.
    """

    name: str | None
    min_gain_db: float | None
    of_outputs: Callable[[Any, Any], Tensor]


def default_loss(loss: LossMethod) -> LossMethod:
    """Marks a `loss` that gives way to the task's objective. A network keeps any other."""
    vars(loss)["is_default"] = True
    return loss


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
        is_plain: whether it is a wrapper around a plain module.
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
        if type(self).__module__.startswith("thzjrc."):
            return None
        return self.origin.get("name") or type(self).__name__

    @property
    def row_name(self) -> str:
        """Its row in a report, if it is given no name and is the only one of its task."""
        return self.checkpoint_key if self.checkpoint_key != "checkpoints" else self.origin.get("model", "network")

    def loss_for(self, objective: Objective, batch: Any) -> Tensor:
        return self.loss(batch)  # type: ignore[operator]

    def stored_recipe(self) -> dict[str, Any]:
        """The entries of its checkpoint that `rebuilt` reads."""
        return {"options": self.options if is_json(self.options) else self.recipe}

    @classmethod
    def rebuilt(cls, system: System, stored: Mapping[str, Any], module: nn.Module | None, find: Find) -> Self:
        """The network that a checkpoint's weights go into: the user's `module`, or else a new one."""
        if module is not None:
            if type(module) is not cls:
                raise UserError(f"it holds a {cls.__name__}, and module= is a {type(module).__name__}.")
            return module
        require(stored["options"] is not None, BUILT_FROM_OBJECTS)
        network = construct(cls, instantiate(stored["options"], find), system)
        network.recipe = stored["options"]
        return network

    def on_loaded(self) -> None:
        """Called once it has a checkpoint's weights and origin."""

    def hardware_files(self) -> dict[str, dict[str, Tensor]]:
        """Files for setting the hardware that a run writes beside the checkpoint, as arrays by name."""
        return {}

    def hardware_files_on(self, array: RealArray) -> dict[str, dict[str, Tensor]]:
        """`hardware_files`, as the settings to command on a calibrated array."""
        return self.hardware_files()

    def untrained(self) -> Self:
        """The network as it was before training."""
        with own_random_state(self.origin.get("seed", 0)):
            options = {name: redrawn(x) if isinstance(x, nn.Module) else x for name, x in self.options.items()}
            network = construct(type(self), options, self.system).eval()
        if self.initial_state is not None:
            network.load_state_dict(self.state_dict() | self.initial_state)
        return network

    @property
    def is_tuned(self) -> bool:
        """Whether its run began from weights that were trained before."""
        return bool(self.origin.get("is_tuned") or self.origin.get("settings", {}).get("init"))

    @property
    def untrained_label(self) -> str:
        """What a report calls the result of `untrained`."""
        return "before fine-tuning" if self.is_tuned else "untrained"

    def with_phase_bits(self, phase_bits: int | None) -> Self:
        """The network for shifters with so many bits. Most keep those that they were trained for."""
        return self

    def with_band(self, band: Mapping[str, Any]) -> Self:
        """The network for these fields of `System`, which say what band it has. Most keep their own."""
        return self

    def check_system(self, system: System) -> None:
        """Refuse a system that this network cannot serve, naming the keys."""
        trained, asked = ({key: to_plain(each)[key] for key in self.fixed_keys()} for each in (self.system, system))
        changed = differences(trained, asked, "system.")
        require(
            not changed,
            f"The checkpoint was trained on another system: {changed}. Use its system settings, or train again.",
        )

    def fixed_settings(self) -> dict[str, Any]:
        """The keys that a design job takes from the network, unless the user sets them."""
        trained = self.origin.get("settings", {})
        return {"system": to_plain(self.system)} | ({"eta": trained["eta"]} if "eta" in trained else {})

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

    def warm_up(self, known: Problem) -> None:
        """Have a training batch work out what needs no weights, on the host and ahead of its step."""
        _ = known.comm, known.radar

    @default_loss
    def loss(self, batch: BeamBatch) -> Tensor:
        assert batch.label is not None
        return label_loss(self.precoder(batch.known), batch.label)

    def loss_for(self, objective: Objective, batch: BeamBatch) -> Tensor:
        if not (objective.name and hasattr(self.loss, "is_default")):
            return self.loss(batch)
        if objective.name == "labels":
            return Beamformer.loss(self, batch)
        sent = as_built(self.projected(batch.known), batch.errors, is_digital(self)).precoder
        if objective.name == "cost":
            return cost_loss(sent, batch.truth)
        return score_loss(sent, batch.truth, objective.min_gain_db)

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


def array_keys(system: System) -> tuple[str, ...]:
    """The fields of `System` that the transmit array's steering vectors depend on."""
    elements = ("subarray", "element_spacing") if system.array == "aosa" else ()
    return ("tx", "array", "spacing", "plane", "port_order", *elements)


def check_positive(**options: int) -> None:
    for name, value in options.items():
        require(isinstance(value, int) and 1 <= value <= 10**5, f"model.{name}={value} must be a count up to 100,000.")
