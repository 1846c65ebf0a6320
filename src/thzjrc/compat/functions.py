"""Functions of the first release that nothing here calls."""

from pathlib import Path

import numpy as np
from torch import Tensor

from thzjrc.evaluation.plots import as_png, beampattern_figure
from thzjrc.files import write_bytes
from thzjrc.physics import System
from thzjrc.solvers.kernel.descent import descend_by_tiles
from thzjrc.solvers.kernel.rows import Array, feeding_of


def save_beampattern(path: Path, system: System, precoder: Tensor, targets: np.ndarray, title: str) -> None:
    write_bytes(path, as_png(beampattern_figure(system, precoder, targets, title)))


def descend(
    point: Array,
    reach: Array,
    quadratic: Array,
    offset: Array,
    steps: int,
    least_decrease: float,
    trial: Array,
    euclidean: Array,
    turned: Array,
    search: Array,
) -> None:
    """`descend_by_tiles` from the chains' `reach`. It needs neither `trial` nor `euclidean`."""
    descend_by_tiles(point, feeding_of(reach), quadratic, offset, steps, least_decrease, turned, search)
