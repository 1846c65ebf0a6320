from dataclasses import replace

import pytest
import torch
from helpers import DESK, cases

from thzjrc.models import DeepBF, DeepBFDirect
from thzjrc.solvers import ascent


@pytest.mark.parametrize("changes", [{}, {"structure": "partial", "subcarriers": 2}, {"users": 2}], ids=str)
@pytest.mark.parametrize("kind", [DeepBF, DeepBFDirect])
def test_the_written_gradients_are_those_that_autograd_finds(monkeypatch, kind, changes):
    problem = cases(replace(DESK, **changes), snr_db=-20.0)  # at 10 dB, rounding alone moves a slope by 1%
    network = kind(problem.system, layers=2)

    def rate_and_slopes():
        rate = problem.rate(network.precoder(problem)).sum()
        return rate, torch.cat([each.flatten() for each in torch.autograd.grad(rate, list(network.parameters()))])

    rate, slopes = rate_and_slopes()
    monkeypatch.setattr(ascent, "suits_kernels", lambda *_: False)
    plain_rate, plain_slopes = rate_and_slopes()
    assert rate.item() == pytest.approx(plain_rate.item(), rel=1e-4)
    assert 0 < (slopes - plain_slopes).norm() < 5e-4 * plain_slopes.norm()


def test_torchs_own_transforms_go_through_an_unrolled_network():
    problem, network = cases(), DeepBF(DESK, layers=1)
    inputs = problem.comm, problem.radar, torch.tensor(0.5)

    def size(weights):
        return torch.func.functional_call(network, weights, inputs)[1].abs().sum()

    weights = dict(network.named_parameters())
    expected = torch.autograd.grad(size(weights), network.size)[0]
    torch.testing.assert_close(torch.func.grad(size)(weights)["size"], expected, atol=1e-3, rtol=1e-2)


@pytest.mark.parametrize("kind", [DeepBF, DeepBFDirect])
def test_second_derivatives_are_those_of_the_plain_code(monkeypatch, kind):
    problem, network = cases(), kind(DESK, layers=2)
    weights = list(network.parameters())

    def curvature():
        slopes = torch.autograd.grad(problem.rate(network.precoder(problem)).sum(), weights, create_graph=True)
        return torch.cat([each.flatten() for each in torch.autograd.grad(sum(map(torch.sum, slopes)), weights)])

    through_kernels = curvature()
    monkeypatch.setattr(ascent, "suits_kernels", lambda *_: False)
    plain = curvature()
    assert 0 < (through_kernels - plain).norm() < 1e-2 * plain.norm()
