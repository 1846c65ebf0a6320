"""Outputs that were computed elsewhere, in the place of a module."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from thzjrc.errors import UserError, require
from thzjrc.models.plain import PlainNetwork
from thzjrc.solvers import Design


class Replay(nn.Module):
    """Each call gives the next rows of the outputs, which are one array or F_RF and F_BB."""

    def __init__(self, outputs: Any, count: int, network: PlainNetwork) -> None:
        super().__init__()
        outputs = (outputs.f_rf, outputs.f_bb) if isinstance(outputs, Design) else outputs
        is_pair = isinstance(outputs, tuple | list) and len(outputs) == 2 != count
        try:
            checked = network.checked(tuple(map(_tensor, outputs)) if is_pair else _tensor(outputs), count)
        except UserError as error:
            raise UserError(str(error).replace("The module returned", "The outputs are")) from error
        self.parts = [checked.f_rf, checked.f_bb] if is_pair else [checked]
        bad = np.flatnonzero(~torch.stack([part.isfinite().flatten(1).all(1) for part in self.parts]).all(0))
        require(not len(bad), f"{len(bad):,} case(s) hold NaN or infinity, the first being {bad[:1].sum()}. Mend them.")

    def forward(self, inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        given = tuple(part[: len(inputs)] for part in self.parts)
        self.parts = [part[len(inputs) :] for part in self.parts]
        return given if len(given) > 1 else given[0]


def _tensor(values: Any) -> Any:
    """Whatever is no array of numbers stays as it is, and is refused by its type."""
    if isinstance(values, Tensor):
        return values.detach().cpu()
    try:
        array = np.asarray(values)
        return torch.from_numpy(array.astype(np.complex64 if array.dtype.kind == "c" else np.float32))
    except (ValueError, TypeError):
        return values
