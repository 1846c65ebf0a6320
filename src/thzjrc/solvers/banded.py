"""The steps of an `Iterate` on F_RF's band alone, with their first derivatives written out.

In plain torch, making and copying the dense F_RF and its gradients costs more than the products do. Second derivatives
go through the plain formulas.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.physics import System
from thzjrc.physics.linalg import unit_modulus
from thzjrc.physics.wiring import chain_ports, from_band, to_band
from thzjrc.solvers.constants import RIDGE
from thzjrc.solvers.problem import fit_baseband
from thzjrc.solvers.start import wiring_of

MOST_COLUMNS = 16  # beyond so many streams and subcarriers, a dense product is the faster

Band = Complex[Tensor, "batch rf span"]
Mix = Complex[Tensor, "batch rf column"]
Columns = Complex[Tensor, "batch column tx"]
Gradients = tuple[Any, ...]


def suits_kernels(system: System, band: Band) -> bool:
    """Not on another device, and not while torch traces or transforms the code."""
    is_plain = type(band) is Tensor and band.is_cpu and band.dtype == torch.complex64
    is_traced = torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()
    is_narrow = system.chain_span < system.tx_ports and system.subcarriers * system.streams <= MOST_COLUMNS
    return is_plain and is_narrow and not is_traced


def plain_turn(
    band: Band, previous: Band, weights: Mix, errors: Columns, momentum: float | Float[Tensor, ""], system: System
) -> Band:
    """What `Turn` gives, in plain torch."""
    pull = to_band((weights @ errors).mT, chain_ports(system, band.device))
    return unit_modulus(band + pull + momentum * (band - previous))


def _plain_sent(band: Tensor, f_bb: Tensor, system: System) -> Tensor:
    return (from_band(band, chain_ports(system), system) @ f_bb).mT


def _plain_fit(band: Tensor, goal: Tensor, previous: Tensor, system: System) -> Tensor:
    return fit_baseband(from_band(band, chain_ports(system), system), goal.mT[:, None], previous[:, None])[:, 0]


def _with_graph(plain: Callable[..., Tensor], inputs: Gradients, gradient: Tensor, system: System) -> Gradients:
    """Gradients that can be differentiated again. Autograd asks for those by leaving gradients on in `backward`."""
    pull_back = torch.func.vjp(lambda *given: plain(*given, system), *inputs)[1]
    return *pull_back(gradient), None


def _kernels() -> ModuleType:
    from thzjrc.solvers.kernel import bands  # numba takes a second to import

    return bands


def _array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(force=True), np.complex64)


def _sent(band: Tensor, mix: Tensor, system: System) -> Tensor:
    return torch.from_numpy(_kernels().sent(_array(band), _array(mix), wiring_of(system)[0], system.tx_ports))


def _heard(band: Tensor, columns: Tensor, system: System) -> Tensor:
    return torch.from_numpy(_kernels().heard(_array(band), _array(columns), wiring_of(system)[0]))


def _pulled(weights: Tensor, columns: Tensor, system: System) -> Tensor:
    starts, span, _ = wiring_of(system)
    return torch.from_numpy(_kernels().pulled(_array(weights), _array(columns), starts, span))


class Sent(torch.autograd.Function):
    """(F_RF F_BB)ᵀ."""

    @staticmethod
    def forward(context: Any, band: Band, f_bb: Mix, system: System) -> Columns:
        context.save_for_backward(band, f_bb)
        context.system = system
        return _sent(band, f_bb, system)

    @staticmethod
    def backward(context: Any, gradient: Columns) -> Gradients:
        if torch.is_grad_enabled():
            return _with_graph(_plain_sent, context.saved_tensors, gradient, context.system)
        (band, f_bb), gradient = context.saved_tensors, gradient.contiguous()
        return _pulled(f_bb.conj(), gradient, context.system), _heard(band, gradient, context.system), None


class Turn(torch.autograd.Function):
    """The band after a step along `weights` times `errors`, with momentum, and back on the unit circle."""

    @staticmethod
    def forward(
        context: Any,
        band: Band,
        previous: Band,
        weights: Mix,
        errors: Columns,
        momentum: Float[Tensor, ""],
        system: System,
    ) -> Band:
        turned, context.system = _pulled(weights, errors, system), system
        flat = (_array(each).ravel() for each in (turned, band, previous))
        context.shrink = _kernels().onto_circle(*flat, np.float32(momentum.item()))
        context.save_for_backward(turned, band, previous, weights, errors, momentum)
        return turned

    @staticmethod
    def backward(context: Any, gradient: Band) -> Gradients:
        turned, band, previous, weights, errors, momentum = context.saved_tensors
        if torch.is_grad_enabled():
            return _with_graph(plain_turn, (band, previous, weights, errors, momentum), gradient, context.system)
        flat = [_array(each).ravel() for each in (gradient, turned, band, previous)]
        slope, for_momentum = _kernels().off_circle(*flat[:2], context.shrink, *flat[2:])
        slope, share = torch.from_numpy(slope).view(band.shape), momentum.item()
        for_weights, for_errors = (
            _heard(slope, errors, context.system).conj(),
            _sent(slope, weights.conj(), context.system),
        )
        return (1 + share) * slope, -share * slope, for_weights, for_errors, torch.tensor(for_momentum), None


class LeastSquares(torch.autograd.Function):
    """The F_BB of `fit_baseband`."""

    @staticmethod
    def forward(context: Any, band: Band, goal: Columns, previous: Mix, system: System) -> Mix:
        gram = torch.from_numpy(_kernels().gram(_array(band), wiring_of(system)[0]))
        weight = RIDGE * gram[:, :1, :1].real
        gram.diagonal(dim1=1, dim2=2).add_(weight[..., 0])
        factors, pivots, _ = torch.linalg.lu_factor_ex(gram)
        fitted = torch.linalg.lu_solve(factors, pivots, _heard(band, goal, system) + weight * previous)
        context.save_for_backward(band, goal, previous, fitted, factors, pivots, weight)
        context.system = system
        return fitted

    @staticmethod
    def backward(context: Any, gradient: Mix) -> Gradients:
        """With U the Gram matrix's inverse times the gradient, and R the residual, F_RF's is R Uᴴ − F_RF U F_BBᴴ."""
        band, goal, previous, fitted, factors, pivots, weight = context.saved_tensors
        system = context.system
        if torch.is_grad_enabled():
            return _with_graph(_plain_fit, (band, goal, previous), gradient, system)
        solved = torch.linalg.lu_solve(factors, pivots, gradient)
        for_goal, residual = _sent(band, solved, system), goal - _sent(band, fitted, system)
        for_band = _pulled(solved.conj(), residual, system).sub_(_pulled(fitted.conj(), for_goal, system))
        return for_band, for_goal, weight * solved, None
