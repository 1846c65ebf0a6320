"""Algorithm 1 in plain, batched torch. `thzjrc.solvers.kernel` is its tuned twin.

Inside the loop F_RF has entries of modulus one; its 1/√N_T is moved out of F_BB at the end.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Bool, Complex
from torch import Tensor

from thzjrc.physics import objective
from thzjrc.physics.linalg import inner
from thzjrc.physics.precoders import joint_precoder, power_scale
from thzjrc.physics.wiring import chain_ports, from_band
from thzjrc.solvers.constants import ARMIJO_HALVINGS, ARMIJO_SLOPE, COST_FLOOR, LEAST_CURVATURE, LEAST_DECREASE
from thzjrc.solvers.problem import Design, Problem, Progress, fit_baseband, hybrid, side_by_side
from thzjrc.solvers.start import matched_band

# Each look at a value makes a GPU wait, so it looks once in so many rounds, and tries a fixed number of step sizes.
DEVICE_CHECKS = 16
DEVICE_HALVINGS = 2

AnalogStep = Callable[
    [Complex[Tensor, "batch tx rf"], Complex[Tensor, "batch rf column"], Complex[Tensor, "batch tx column"]],
    Complex[Tensor, "batch tx rf"],
]
"""(F_RF, F̃_BB, F̃_CR) to a better F_RF, with the subcarriers side by side."""


@dataclass(frozen=True)
class Alternation:
    outer: int = 500
    tolerance: float = 1e-4
    scale_in_loop: bool = False
    device: str = "cpu"


def alternate(
    problem: Problem, analog_step: AnalogStep, settings: Alternation, start: Complex[Tensor, "rf span"] | None = None
) -> Design:
    """Update F_RF, P and F_BB in turn until J settles. `start` is a unit-modulus band, or matched to F_CR."""
    system, eta, device = problem.system, problem.eta, settings.device
    comm, radar = problem.comm.to(device), problem.radar.to(device)

    goal = joint_precoder(comm, radar, eta, comm)
    band = matched_band(goal, system) if start is None else start.to(device).expand(len(problem), -1, -1)
    analog = from_band(band, chain_ports(system, band.device), system)
    f_bb = fit_baseband(analog, goal)
    costs = [objective(hybrid(analog, f_bb), comm, radar, eta)]
    running = torch.ones(len(problem), dtype=torch.bool, device=device)

    for done in range(settings.outer):
        if (comm.is_cpu or done % DEVICE_CHECKS == DEVICE_CHECKS - 1) and not running.any():
            break
        if settings.scale_in_loop:
            f_bb = f_bb * power_scale(hybrid(analog, f_bb))
        stepped = analog_step(analog, side_by_side(f_bb), side_by_side(goal))
        precoder = hybrid(stepped, f_bb)
        goal = joint_precoder(comm, radar, eta, precoder)
        analog = torch.where(running[:, None, None], stepped, analog)
        f_bb = torch.where(running[:, None, None, None], fit_baseband(stepped, goal, f_bb), f_bb)

        costs.append(torch.where(running, objective(precoder, comm, radar, eta), math.nan))
        running = (costs[-2] - costs[-1]).abs() >= settings.tolerance * costs[-1].clamp_min(COST_FLOOR)

    history, scale, home = torch.stack(costs, -1).cpu(), math.sqrt(system.tx_ports), problem.channel.device
    progress = Progress(history.isfinite().sum(-1) - 1, ~running.cpu(), history)
    return Design(analog.to(home) / scale, f_bb.to(home) * scale, progress)


def conjugate_gradient(
    analog: Complex[Tensor, "batch tx rf"],
    f_bb: Complex[Tensor, "batch rf column"],
    goal: Complex[Tensor, "batch tx column"],
    mask: Bool[Tensor, "tx rf"],
    steps: int,
) -> Complex[Tensor, "batch tx rf"]:
    """Riemannian Polak–Ribière steps on ‖F_RF F̃_BB − F̃_CR‖² over the circles inside the mask.

    The cost needs only F̃_BB F̃_BBᴴ and F̃_CR F̃_BBᴴ, so the paper's Kronecker matrix is never built. A tangent
    vector at x is j·x·t with t real, and only t is kept.
    """
    quadratic, linear = f_bb @ f_bb.mH, mask * (goal @ f_bb.mH)

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        """The cost, and half the Euclidean gradient turned so that its imaginary part is the Riemannian one."""
        euclidean = point @ quadratic - linear
        return inner(point, euclidean - linear), point.conj() * euclidean

    def dot(left: Tensor, right: Tensor) -> Tensor:
        return (left * right).sum((-2, -1))

    cost, turned = evaluate(analog)
    direction = -turned.imag
    moving = torch.ones_like(cost, dtype=torch.bool)
    for _ in range(steps):
        gradient = turned.imag
        direction = torch.where(dot(gradient, direction)[:, None, None] < 0, direction, -gradient)
        slope, tangent = dot(gradient, direction), analog * direction
        flat = inner(tangent, tangent @ quadratic)
        curvature = torch.maximum(flat - dot(turned.real, direction.square()), LEAST_CURVATURE * flat)
        size = -slope / curvature.clamp_min(1e-30)
        moving = moving & (-slope * size > LEAST_DECREASE * goal.shape[-1])

        for _ in range(ARMIJO_HALVINGS if analog.is_cpu else DEVICE_HALVINGS):
            turn = (size * moving)[:, None, None] * direction
            shrink = (1 + turn.square()).rsqrt()
            candidate = analog * torch.complex(shrink, shrink * turn)
            new_cost, new_turned = evaluate(candidate)
            accepted = ~moving | (new_cost <= cost + 2 * ARMIJO_SLOPE * size * slope)
            if analog.is_cpu and accepted.all():
                break
            size = torch.where(accepted, size, size / 2)
        moving = moving & accepted

        analog = torch.where(moving[:, None, None], candidate, analog)
        cost, turned = new_cost, new_turned
        # Transport by projection multiplies each t by `shrink`.
        beta = dot(turned.imag, turned.imag - shrink * gradient) / dot(gradient, gradient).clamp_min(1e-30)
        direction = beta.clamp_min(0)[:, None, None] * shrink * direction - turned.imag
    return analog.sgn()
