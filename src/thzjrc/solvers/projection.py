"""The one projection of a network's outputs onto the hardware. Training and scoring both use it."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import torch
from jaxtyping import Complex
from torch import Tensor

from thzjrc.physics import target_gain
from thzjrc.physics.linalg import abs2, identity_like, inner, inverse
from thzjrc.solvers.ascent import Iterate
from thzjrc.solvers.mmo import MMOAltMin
from thzjrc.solvers.problem import Design, Problem, fit_baseband

GRADIENT_ROUNDS = 2
GAIN_ROUNDS = 8
DEVICE_ROUNDS = 12  # of two turns each
DEVICE_TURN = (1.0, 0.7)  # size and momentum
MOST_RESTORED = 10**0.03  # 0.3 dB. A larger loss of gain is the hardware's limit, which F_BB cannot undo.


def to_hardware(
    problem: Problem, precoder: Complex[Tensor, "batch subcarrier tx stream"], keeps_gains: bool = True
) -> Design:
    """The hybrid design nearest to a precoder at full power, which `keeps_gains` on the targets as they were.

    It looks at the problem's system and targets, and never at its channel. The value is that of the converged
    alternation, and the gradient is that of two more rounds from there. A step of training on a GPU makes a fixed
    number of rounds there instead, so that it never waits for the host.
    """
    stays_on_device = precoder.requires_grad and not precoder.is_cpu
    nearest = (_in_fixed_rounds if stays_on_device else _converged)(problem, precoder.detach())
    if precoder.requires_grad:
        iterate = Iterate.of(problem.system, nearest)
        for _ in range(GRADIENT_ROUNDS):
            iterate = iterate.turn(precoder, 1.0, 0.0).refit(precoder)
        moved = iterate.at_full_power().design
        f_rf = nearest.f_rf + (moved.f_rf - moved.f_rf.detach())
        nearest = Design(f_rf, nearest.f_bb + (moved.f_bb - moved.f_bb.detach()))
    return _with_gains(nearest, precoder, problem.steering) if keeps_gains and problem.targets.shape[1] else nearest


def _converged(problem: Problem, precoder: Tensor) -> Design:
    """The kernel takes one case at a time, so as many threads as torch has share them out."""
    threads = min(torch.get_num_threads(), len(problem))
    if threads == 1:
        return project_onto_hardware(problem, precoder)
    size = -(-len(problem) // (4 * threads))  # small, since some cases take far more rounds than others
    shares = [slice(first, first + size) for first in range(0, len(problem), size)]
    on_host, goal = problem.without_channel().to("cpu"), precoder.cpu()
    with ThreadPoolExecutor(threads) as pool:
        parts = list(pool.map(lambda share: project_onto_hardware(on_host[share], goal[share]), shares))
    return Design(torch.cat([x.f_rf.mT for x in parts]).mT, torch.cat([x.f_bb for x in parts])).to(precoder.device)


def _in_fixed_rounds(problem: Problem, precoder: Tensor) -> Design:
    iterate = Iterate.matched(problem.system, precoder)
    for _ in range(DEVICE_ROUNDS):
        iterate = iterate.turn(precoder, *DEVICE_TURN).turn(precoder, *DEVICE_TURN).refit(precoder)
    return iterate.design.on_hardware(problem.system)


def _with_gains(design: Design, precoder: Tensor, steering: Tensor) -> Design:
    """Move F_BB as little as it takes to give each target the gain that `precoder` gives it."""
    ports, streams = precoder.shape[-2:]
    to_targets = steering.mH @ design.f_rf[:, None]
    reach = fit_baseband(design.f_rf, steering)
    coupling = to_targets @ reach
    correction = reach @ inverse(coupling + 1e-3 * identity_like(coupling))
    gram = (design.f_rf.mH @ design.f_rf)[:, None]

    def gains(f_bb: Tensor) -> Tensor:
        return abs2(to_targets @ f_bb).sum(-1).mean(1) * (ports / streams) + 1e-12

    f_bb = design.f_bb
    wanted = (
        target_gain(precoder, steering).nan_to_num().clamp(gains(f_bb) / MOST_RESTORED, gains(f_bb) * MOST_RESTORED)
    )
    for _ in range(GAIN_ROUNDS):
        change = (wanted / gains(f_bb)).sqrt() - 1
        f_bb = f_bb + correction @ (change[:, None, :, None] * (to_targets @ f_bb))
        f_bb = f_bb * (streams / inner(f_bb, gram @ f_bb).clamp_min(1e-30)).sqrt()[..., None, None]
    return replace(design, f_bb=f_bb).at_full_power()


def project_onto_hardware(
    problem: Problem, precoder: Complex[Tensor, "batch subcarrier tx stream"], solver: MMOAltMin = MMOAltMin()
) -> Design:
    """The hybrid design nearest to an unconstrained precoder."""
    return solver(problem.with_comm(precoder.detach(), eta=1.0, targets=problem.targets[:, :0]))
