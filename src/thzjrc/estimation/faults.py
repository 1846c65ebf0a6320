"""Parts of a log that a calibration must go on without."""

import torch
from jaxtyping import Bool, Complex
from torch import Tensor

RAIL = 1e-5  # how near the log's largest value a clipped one lies, as a share
LEAST_AT_THE_RAIL = 4
SILENT = 0.02  # of the median chain's power


def saturated_rows(pilots: Complex[Tensor, "sample rf"]) -> Bool[Tensor, "sample"]:
    """Noise never repeats a value, so a largest value that many entries share is a converter's or a limiter's rail."""
    saturated = torch.zeros(len(pilots), dtype=torch.bool)
    for sizes in (torch.view_as_real(pilots.resolve_conj()).abs().flatten(1), pilots.abs()):
        at_rail = (sizes >= (1 - RAIL) * sizes.max()).sum(1)
        is_scaled_by_row = (at_rail == 1).float().mean() > 0.9
        if at_rail.sum() >= LEAST_AT_THE_RAIL and not is_scaled_by_row:
            saturated |= at_rail > 0
    return saturated


def silent_chains(pilots: Complex[Tensor, "sample rf"]) -> Bool[Tensor, "rf"]:
    power = torch.nn.functional.normalize(pilots.abs(), dim=1).square().mean(0)
    return power <= SILENT * power.median()
