"""A plain module on the `channel` task."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor

from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.errors import require
from thzjrc.models.batches import BeamBatch
from thzjrc.models.losses import cost_loss, label_loss, score_loss
from thzjrc.models.network import Beamformer, Objective
from thzjrc.models.plain import PlainNetwork, Shape, Truth, as_complex, as_real, in_shape
from thzjrc.physics import System
from thzjrc.physics.as_built import ArrayErrors
from thzjrc.physics.linalg import energy, unit_modulus
from thzjrc.physics.precoders import aligned_radar, full_power
from thzjrc.physics.wiring import chain_ports, from_band, to_band
from thzjrc.solvers import Design, Problem, to_hardware
from thzjrc.solvers.real_array import as_built

Outputs = Tensor | Design  # F by port, or F_RF and F_BB


@dataclass(frozen=True)
class ChannelTruth(Truth):
    """The true channels and targets as `problem`, and what the module was told of them as `known`."""

    problem: Problem
    known: Problem
    stored_precoder: Tensor | None
    loss_name: str
    errors: ArrayErrors | None = None
    min_gain_db: float | None = None

    def __len__(self) -> int:
        return len(self.problem)

    @property
    def solver_precoder(self) -> Tensor:
        if self.stored_precoder is not None:
            return self.stored_precoder
        return LABEL_SOLVER(self.problem).precoder

    @property
    def label(self) -> Tensor:
        """The solver's F, in the form of the outputs."""
        return by_port(self.solver_precoder)

    def aiming_at(self, objective: Objective) -> Self:
        return replace(self, loss_name=objective.name or self.loss_name, min_gain_db=objective.min_gain_db)

    def shaped(self, outputs: object) -> Outputs:
        return checked_outputs(outputs, self.problem.system, self.output_shape, len(self))

    def design(self, outputs: object) -> Design:
        """The outputs on the hardware, as they are scored and as the array sends them. It has gradients."""
        return as_built(design_of(self.shaped(outputs), self.known), self.errors)

    def loss(self, outputs: object) -> Tensor:
        if self.loss_name == "labels":
            return label_loss(precoder_of(self.shaped(outputs)), self.solver_precoder)
        if self.loss_name == "cost":
            return cost_loss(self.design(outputs).precoder, self.problem)
        return score_loss(self.design(outputs).precoder, self.problem, self.min_gain_db)


class ChannelModule(PlainNetwork, Beamformer):
    """For each subcarrier and port, the module gets F_C and F_R P, and with `sees_matrix` H's column; it gives F."""

    needs_labels = False
    copies_inputs = False  # which are large, and made anew for each call

    def __init__(
        self, system: System, eta: float, loss_name: Literal["labels", "score"], sees_matrix: bool = False
    ) -> None:
        super().__init__(system)
        self.eta = eta
        self.loss_name = loss_name
        self.sees_matrix = sees_matrix
        features = 2 * system.streams + (system.rx_ports if sees_matrix else 0)
        self.input_shape = (system.subcarriers, system.tx_ports, 2 * features)
        self.output_shape = (system.subcarriers, system.tx_ports, 2 * system.streams)

    @property
    def needs_dense_channel(self) -> bool:  # type: ignore[override]
        return self.sees_matrix

    def inputs(self, problem: Problem) -> Tensor:
        size = math.sqrt(problem.system.tx_ports)
        parts = [problem.comm * size, aligned_radar(problem.radar, problem.comm) * size]
        if not self.sees_matrix:
            return as_real(torch.cat(parts, -1)).flatten(-2)
        level = energy(problem.channel).mean(1).div(problem.channel[0, 0].numel()).clamp_min(1e-30).sqrt()
        inputs = as_real(torch.cat([*parts, problem.channel.mT], -1))
        inputs[..., 2 * problem.system.streams :, :] *= torch.stack([1 / level, -1 / level], -1)[:, None, None, None]
        return inputs.flatten(-2)

    def pair(self, batch: BeamBatch) -> tuple[Tensor, ChannelTruth]:
        truth = ChannelTruth(self.output_shape, batch.truth, batch.known, batch.label, self.loss_name, batch.errors)
        return self.inputs(batch.known), truth

    def checked(self, outputs: object, batch: int) -> Outputs:
        return checked_outputs(outputs, self.system, self.output_shape, batch)

    def precoder(self, problem: Problem) -> Tensor:
        return full_power(precoder_of(self._outputs(problem)))

    def projected(self, problem: Problem) -> Design:
        return design_of(self._outputs(problem), problem)

    @torch.no_grad()
    def design(self, problem: Problem) -> Design:
        return design_of(self._outputs(problem.to(self.weights_device)).to(problem.channel.device), problem)

    def _outputs(self, problem: Problem) -> Outputs:
        require(
            problem.eta == self.eta or not problem.targets.shape[1],
            f"{self.own_name} was trained for eta={self.eta:g}, not for eta={problem.eta:g}. "
            f"Give eta={self.eta:g}, or train again.",
        )
        return self(self.inputs(problem))

    def fixed_settings(self) -> dict[str, Any]:
        return super().fixed_settings() | {"eta": self.eta}

    def fixed_keys(self) -> tuple[str, ...]:
        return tuple(key for key in super().fixed_keys() if key != "rx" or self.sees_matrix)


def checked_outputs(outputs: object, system: System, shape: Shape, batch: int) -> Outputs:
    """A tensor in the task's shape, or a pair of F_RF and F_BB as a `Design`."""
    if isinstance(outputs, Design):
        outputs = outputs.f_rf, outputs.f_bb
    if not (isinstance(outputs, tuple | list) and len(outputs) == 2):
        return in_shape(outputs, shape, batch)
    shapes = (system.tx_ports, system.rf_chains), (system.subcarriers, system.rf_chains, system.streams)
    parts = []
    for name, part, lengths in zip(("F_RF", "F_BB"), outputs, shapes, strict=True):
        real = as_real(part) if isinstance(part, Tensor) and part.is_complex() else part
        wanted = f"Its {name} must be complex {[batch, *lengths]}, or real with one more axis of length 2."
        parts.append(as_complex(in_shape(real, (*lengths, 2), batch, wanted)))
    return Design(parts[0], parts[1])


def precoder_of(outputs: Outputs) -> Tensor:
    return outputs.precoder if isinstance(outputs, Design) else from_ports(outputs)


def design_of(outputs: Outputs, problem: Problem) -> Design:
    """F is projected onto the hardware. Of a module's own F_RF, the phases inside the wiring's mask are kept."""
    if not isinstance(outputs, Design):
        return to_hardware(problem, full_power(from_ports(outputs)))
    system = problem.system
    ports = chain_ports(system, outputs.f_rf.device)
    f_rf = from_band(unit_modulus(to_band(outputs.f_rf, ports)), ports, system) * system.tx_ports**-0.5
    return Design(f_rf, outputs.f_bb).on_hardware(system)


def by_port(precoder: Tensor) -> Tensor:
    """``[batch, subcarrier, tx, 2·stream]``, with entries of about unit size."""
    return as_real(precoder).flatten(-2) * math.sqrt(precoder.shape[-2])


def from_ports(outputs: Tensor) -> Tensor:
    return as_complex(outputs.unflatten(-1, (-1, 2))) / math.sqrt(outputs.shape[-2])
