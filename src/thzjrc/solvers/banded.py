"""The products of F_RF that the unrolled networks repeat, with gradients that go straight to its band.

Autograd would conjugate, transpose and add up dense copies of F_RF, which costs more than the products do. Here only
the narrow factors are ever conjugated. `rows` is F_RFᵀ, ``[batch, rf, tx]``, and must hold the same values as `band`.
"""

from typing import Any

import torch
from jaxtyping import Complex, Int
from torch import Tensor
from torch.autograd.function import once_differentiable

Band = Complex[Tensor, "batch rf span"]
Rows = Complex[Tensor, "batch rf tx"]
Mix = Complex[Tensor, "batch rf column"]
Columns = Complex[Tensor, "batch column tx"]
Ports = Int[Tensor, "rf span"]
Gradients = tuple[Any, ...]


def _in_band(rows: Tensor, ports: Ports) -> Tensor:
    return rows if ports.shape[-1] == rows.shape[-1] else rows.gather(-1, ports.expand(len(rows), -1, -1))


def _conj(values: Tensor) -> Tensor:
    return values.conj().resolve_conj()


class Sent(torch.autograd.Function):
    """(F_RF F_BB)ᵀ, ``[batch, column, tx]``."""

    @staticmethod
    def forward(context: Any, band: Band, f_bb: Mix, rows: Rows, ports: Ports) -> Columns:
        context.save_for_backward(f_bb, rows, ports)
        return f_bb.mT @ rows

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Columns) -> Gradients:
        f_bb, rows, ports = context.saved_tensors
        return _in_band(_conj(f_bb) @ gradient, ports), _conj(rows @ _conj(gradient).mT), None, None


class Pull(torch.autograd.Function):
    """The band of `weights` ``[batch, rf, column]`` times `errors` ``[batch, column, tx]``."""

    @staticmethod
    def forward(context: Any, weights: Mix, errors: Columns, ports: Ports) -> Band:
        context.save_for_backward(weights, errors, ports)
        return _in_band(weights @ errors, ports)

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Band) -> Gradients:
        weights, errors, ports = context.saved_tensors
        if ports.shape[-1] != errors.shape[-1]:
            empty = gradient.new_zeros(*gradient.shape[:-1], errors.shape[-1])
            gradient = empty.scatter_(-1, ports.expand(gradient.shape), gradient)
        return gradient @ _conj(errors).mT, _conj(weights).mT @ gradient, None


class Fit(torch.autograd.Function):
    """The F_BB of `fit_baseband`, for a `goal` ``[batch, column, tx]``."""

    @staticmethod
    def forward(context: Any, band: Band, goal: Columns, previous: Mix, rows: Rows, ports: Ports, ridge: float) -> Mix:
        gram = (rows @ rows.mH).mT
        weight = ridge * gram[:, :1, :1].real
        gram.diagonal(dim1=1, dim2=2).add_(weight[..., 0])
        inverse = torch.linalg.inv_ex(gram).inverse
        fitted = inverse @ (_conj(rows @ _conj(goal).mT) + weight * previous)
        context.save_for_backward(goal, fitted, inverse, weight, rows, ports)
        return fitted

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Mix) -> Gradients:
        """With U the inverse times the gradient and R the residual, F_RF's gradient is R Uᴴ − F_RF U F_BBᴴ."""
        goal, fitted, inverse, weight, rows, ports = context.saved_tensors
        solved = inverse @ gradient
        for_goal, sent = (torch.cat([solved, fitted], 2).mT @ rows).chunk(2, 1)
        for_rows = _conj(torch.cat([solved, -fitted], 2)) @ torch.cat([goal - sent, for_goal], 1)
        return _in_band(for_rows, ports), for_goal, weight * solved, None, None, None


class OnCircle(torch.autograd.Function):
    """`unit_modulus`, whose gradient is the part across each value, over its size."""

    @staticmethod
    def forward(context: Any, values: Band) -> Band:
        nudged = values + 1e-12
        shrink = (nudged * nudged.conj()).real.rsqrt()
        unit = nudged.mul_(shrink)
        context.save_for_backward(unit, shrink)
        return unit

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Band) -> Band:
        unit, shrink = context.saved_tensors
        return (gradient - unit * unit * gradient.conj()).mul_(shrink / 2)
