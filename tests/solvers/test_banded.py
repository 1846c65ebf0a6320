from dataclasses import replace

import pytest
import torch
from helpers import TINY

from thzjrc.physics.linalg import unit_modulus
from thzjrc.physics.wiring import chain_ports, from_band, to_band
from thzjrc.solvers.banded import Fit, OnCircle, Pull, Sent
from thzjrc.solvers.problem import fit_baseband


@pytest.mark.parametrize("structure", ["pco", "partial", "full"])
def test_the_written_gradients_are_those_that_autograd_finds(structure):
    system, ridge = replace(TINY, structure=structure), 1e-3
    ports, generator = chain_ports(system), torch.Generator().manual_seed(0)
    shapes = (3, 4, system.chain_span), (3, 4, 2), (3, 2, 16)
    leaves = [torch.randn(each, dtype=torch.complex128, generator=generator).requires_grad_() for each in shapes]
    raw, f_bb, goal = leaves

    band = OnCircle.apply(raw)
    rows = from_band(band, ports, system).detach().mT
    ours = (
        Sent.apply(band, f_bb, rows, ports),
        Pull.apply(f_bb, goal, ports),
        Fit.apply(band, goal, f_bb, rows, ports, ridge),
    )
    analog = from_band(unit_modulus(raw), ports, system)
    fitted = fit_baseband(analog, goal.mT[:, None], f_bb[:, None], ridge)[:, 0]
    plain = (analog @ f_bb).mT, to_band((f_bb @ goal).mT, ports), fitted

    for one, other in zip(ours, plain, strict=True):
        torch.testing.assert_close(one, other)
        weights = torch.randn(one.shape, dtype=one.dtype, generator=generator)
        slopes = [
            torch.autograd.grad(x, leaves, weights, retain_graph=True, materialize_grads=True) for x in (one, other)
        ]
        torch.testing.assert_close(*slopes)
