"""The paper's variations on Algorithm 1: covariance, interpolation in η, and the answers to beam split."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from thzjrc.errors import UserError, require
from thzjrc.physics import System, comm_precoder
from thzjrc.physics.arrays import port_positions
from thzjrc.physics.precoders import joint_precoder
from thzjrc.physics.wiring import analog_precoder, shifter_phases
from thzjrc.solvers.mmo import MMOAltMin
from thzjrc.solvers.problem import Design, Problem, fit_baseband
from thzjrc.solvers.projection import project_onto_hardware


@dataclass(frozen=True)
class FromCovariance:
    """F_C from the eigenvectors of E[HᴴH]. With `paths="los"` it has rank 1 and carries one stream."""

    paths: Literal["all", "los"] = "all"
    solver: MMOAltMin = MMOAltMin()
    needs_covariance = True

    def __call__(self, problem: Problem) -> Design:
        require(not problem.system.users, "The covariance methods cannot keep several users apart. Use method=direct.")
        if problem.covariance is None:
            raise UserError("This method designs from the channel covariance. Give Problem(covariance=...).")
        factor = problem.covariance if self.paths == "all" else problem.covariance[..., :1, :]
        return self.solver(problem.with_comm(comm_precoder(factor, problem.system.streams)))


@dataclass(frozen=True)
class Interpolated:
    """Lemma 2: η times the η = 1 design plus 1 − η times the η = 0 design.

    That sum needs two sets of RF chains. With `project` it is fitted back onto one.
    """

    project: bool = True
    solver: MMOAltMin = MMOAltMin()

    @property
    def digital(self) -> bool:
        """Twice the RF chains are not this hardware."""
        return not self.project

    def __call__(self, problem: Problem) -> Design:
        if problem.eta == 1:
            return self.solver(problem)
        comm, radar = (self.solver(problem.with_comm(problem.comm, eta=eta)) for eta in (1.0, 0.0))
        f_bb = torch.cat([problem.eta * comm.f_bb, (1 - problem.eta) * radar.f_bb], -2)
        both = Design(torch.cat([comm.f_rf, radar.f_rf], -1), f_bb).at_full_power()
        return project_onto_hardware(problem, both.precoder, self.solver) if self.project else both


@dataclass(frozen=True)
class CarrierOnly:
    """F_RF from the subcarrier nearest the carrier. F_BB is refitted on each subcarrier, or without `refit` copied."""

    refit: bool = True
    solver: MMOAltMin = MMOAltMin()

    def __call__(self, problem: Problem) -> Design:
        system, comm = problem.system, problem.comm
        middle = slice(system.middle_subcarrier, system.middle_subcarrier + 1)
        narrow = system.narrowband
        design = self.solver(problem.with_comm(comm[:, middle], system=narrow, channel=problem.channel[:, middle]))
        if not self.refit:
            return replace(design, f_bb=design.f_bb.expand(-1, system.subcarriers, -1, -1))
        goal = joint_precoder(comm, problem.radar, problem.eta, comm)
        return replace(design, f_bb=fit_baseband(design.f_rf, goal)).at_full_power()


@dataclass(frozen=True)
class BeamSplitCorrected:
    """The paper's correction, F_BB[m] ← F_RF† F_RF^c[m] F_BB[m], for an F_RF^c[m] that undoes the split.

    Attributes:
        base: the design to correct: the joint wideband one, as Algorithm 1 prints it, or the carrier's own.
        scales: the wrapped `phases` times f_c/f_m, as the paper's text has it; or as its equation has it, the
            `directions` of each column's angular spectrum, stretched so that they point as at the carrier.
    """

    base: Literal["joint", "carrier"] = "joint"
    solver: MMOAltMin = MMOAltMin()
    scales: Literal["phases", "directions"] = "phases"

    def __call__(self, problem: Problem) -> Design:
        method = self.solver if self.base == "joint" else CarrierOnly(refit=False, solver=self.solver)
        return self.correct(method(problem), problem, self.scales)

    @staticmethod
    def correct(design: Design, problem: Problem, scales: str = "phases") -> Design:
        system, wanted = problem.system, []
        phases = shifter_phases(design.f_rf, system)
        for m, frequency in enumerate(system.frequencies_ghz):
            ratio = frequency / system.carrier_ghz
            if scales == "phases":
                wanted.append(analog_precoder(phases * (system.carrier_ghz / frequency), system) @ design.f_bb[:, m])
            else:
                wanted.append(_stretched(design.f_rf @ design.f_bb[:, m], system, ratio))
        return replace(design, f_bb=fit_baseband(design.f_rf, torch.stack(wanted, 1), design.f_bb)).at_full_power()


def _stretched(beams: Tensor, system: System, ratio: float) -> Tensor:
    """Each plane wave in the beams, with its steps of phase times `ratio`: sinc interpolation over the ports."""
    require(system.array == "gosa", "method.scales=directions works on a grid of ports. Use system.array=gosa.")
    grid = beams.unflatten(1, port_positions(system).shape[:2])
    for axis in (1, 2):
        places = torch.arange(grid.shape[axis]) - (grid.shape[axis] - 1) / 2
        grid = (grid.movedim(axis, -1) @ torch.sinc(ratio * places - places[:, None]).to(grid)).movedim(-1, axis)
    return grid.flatten(1, 2)
