import torch

from thzjrc.estimation.faults import saturated_rows, silent_chains


def test_clipped_rows_and_silent_chains_are_found_by_number():
    pilots = torch.randn(200, 8, 2, generator=torch.Generator().manual_seed(0))
    assert not saturated_rows(torch.view_as_complex(pilots)).any()
    pilots[[7, 90]] *= 100
    pilots[:, 2] = 0
    pilots = torch.view_as_complex(pilots.clamp(-9, 9))
    assert saturated_rows(pilots).nonzero().flatten().tolist() == [7, 90]
    assert silent_chains(pilots).nonzero().flatten().tolist() == [2]
