"""Labels for many scenes on one wideband channel. What they share is worked out once."""

import numpy as np
import torch
from torch import Tensor

from thzjrc.data_gen.layout import DatasetConfig
from thzjrc.physics import radar_precoder, spectral_efficiency, steering
from thzjrc.physics.linalg import abs2, complex_gaussian, decibels
from thzjrc.solvers import Design, Problem
from thzjrc.solvers.mmo import as_rows
from thzjrc.solvers.problem import side_by_side
from thzjrc.solvers.start import wiring_of

LEAST_SCENES = 4
LEAST_COLUMNS = 64  # subcarriers × streams
LEFT_OUT = 1e-8  # a direction with less than this share of the strongest one's power stays out of the basis
FIRST_SKETCH = 48


def suits(config: DatasetConfig) -> bool:
    """It depends on the configuration alone, so every worker takes the same way."""
    system, solver = config.system, config.solver
    is_plain = config.method == "mmo" and not (
        system.phase_bits or system.users or solver.scale_in_loop or solver.device
    )
    is_worth_it = config.scenes >= LEAST_SCENES and system.subcarriers * system.streams >= LEAST_COLUMNS
    return is_plain and is_worth_it and solver.start == "matched" and config.scene.count > 0 and not config.has_matrices


class SharedChannel:
    """One channel in an orthonormal basis of all that its paths are over the band."""

    def __init__(self, config: DatasetConfig, problem: Problem) -> None:
        self.config, channel = config, problem.channel[0]
        rows = torch.nn.functional.normalize(channel.flatten(0, 1), dim=1)
        self.basis = _basis_of(torch.cat([side_by_side(problem.comm[0]), rows.mH], 1))
        self.comm, self.channel = self.basis.mH @ side_by_side(problem.comm[0]), channel @ self.basis

    def solve(self, targets: Tensor) -> tuple[Design, dict[str, Tensor]]:
        """MMO-AltMin's designs at full power, and their scores."""
        from thzjrc.solvers.kernel import label_batch  # numba takes a second to import

        config, system, solver = self.config, self.config.system, self.config.solver
        f_rf, f_bb, cost = map(
            torch.from_numpy,
            label_batch(
                as_rows(self.basis),
                self.comm.numpy(),
                as_rows(radar_precoder(system, targets)),
                float(config.eta),
                system.streams,
                *wiring_of(system),
                solver.outer,
                solver.inner,
                float(solver.tolerance),
            ),
        )
        # One scene at a time: the steering vectors then stay in the cache, and no score depends on its neighbours.
        rate, gain_db = zip(*map(self._scores, targets, f_rf.mT, f_bb), strict=True)
        return Design(f_rf.mT, f_bb), {"cost": cost, "rate": torch.stack(rate), "gain_db": torch.stack(gain_db)}

    def _scores(self, targets: Tensor, f_rf: Tensor, f_bb: Tensor) -> tuple[Tensor, Tensor]:
        """F is never formed."""
        system = self.config.system
        rate = spectral_efficiency(self.channel @ (self.basis.mH @ f_rf), f_bb, self.config.snr_db)
        echoes = (steering(system, targets, wideband=True).mT @ f_rf.conj().resolve_conj()).conj() @ f_bb
        return rate, decibels(abs2(echoes).sum(-1).mean(0).min() * system.tx_ports / system.streams)


def _basis_of(vectors: Tensor, count: int = FIRST_SKETCH) -> Tensor:
    """From random mixtures of the vectors: twice as many each time, until a quarter of them add nothing."""
    range_sample = (vectors @ complex_gaussian(np.random.default_rng(0), vectors.shape[1], count)).to(torch.complex128)
    powers, mixtures = torch.linalg.eigh(range_sample.mH @ range_sample)
    kept = powers > LEFT_OUT * powers[-1]
    if kept.sum() > 0.75 * count:
        return _basis_of(vectors, 2 * count)
    return (range_sample @ (mixtures[:, kept] * powers[kept].rsqrt())).to(vectors)
