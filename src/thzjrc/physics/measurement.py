"""What passes the RF chains: y = W(x + n), with n white at the ports. Pilots and echoes are both measured so."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor

from thzjrc.physics.linalg import complex_gaussian, identity_like, inverse

RIDGE = 1e-6  # of a chain's noise; keeps the whitening finite where two chains listen alike


@dataclass(frozen=True)
class Measurement:
    """`weights` has one row for each RF chain in each of `slots` settings, which hear noise of their own.

    Examples:
        >>> listen = Measurement(torch.tensor([[1, 1j]]))
        >>> listen(torch.tensor([[1], [-1j]])), listen.adjoint(torch.tensor([[1 + 0j]])).T
        (tensor([[2.+0.j]]), tensor([[1.+0.j, 0.-1.j]]))
    """

    weights: Complex[Tensor, "output tx"]
    slots: int = 1

    def __call__(self, signals: Complex[Tensor, "*batch tx column"]) -> Complex[Tensor, "*batch output column"]:
        """W x, without noise."""
        return (signals.mT @ self.weights.mT.to(signals)).mT

    def adjoint(self, outputs: Complex[Tensor, "*batch output column"]) -> Complex[Tensor, "*batch tx column"]:
        """Wᴴ y."""
        return self.weights.mH.to(outputs) @ outputs

    @cached_property
    def colouring(self) -> Complex[Tensor, "output output"]:
        """L, where LLᴴ is the covariance of the noise behind the shifters."""
        slots = self.weights.unflatten(0, (self.slots, -1))
        gram = slots @ slots.mH
        return torch.block_diag(*torch.linalg.cholesky_ex(gram + RIDGE * gram[:, :1, :1].real * identity_like(gram)).L)

    @cached_property
    def white(self) -> "Measurement":
        """The same measurement followed by `whiten`: its rows in one slot are orthonormal."""
        return Measurement(self.whiten(self.weights), self.slots)

    def whiten(self, outputs: Complex[Tensor, "*batch output column"]) -> Complex[Tensor, "*batch output column"]:
        """L⁻¹ y, whose noise is white."""
        return self._whitener.to(outputs) @ outputs

    def noise(self, rng: np.random.Generator, batch: int, columns: int) -> Complex[Tensor, "batch output column"]:
        """W n, drawn as L times white noise on the RF chains: the same law, at N_RF/N_T of the cost."""
        return self.colouring @ complex_gaussian(rng, batch, len(self.weights), columns).to(self.weights)

    @cached_property
    def _whitener(self) -> Tensor:
        return inverse(self.colouring)
