"""DeepBF for a very noisy channel: it fits paths to the estimate, and learns how far to trust each."""

import math

import torch
from torch import Tensor, nn

from thzjrc.estimation.path_fit import strongest_waves
from thzjrc.models.deepbf import DeepBFDirect
from thzjrc.models.network import check_positive
from thzjrc.physics import System, comm_precoder
from thzjrc.physics.linalg import abs2, energy, triangular_factor, unit_modulus
from thzjrc.solvers import Problem


class DeepBFPaths(DeepBFDirect):
    """`DeepBFDirect` on the sum of the fitted `paths`, each with a weight that depends on its SNR."""

    needs_dense_channel = True

    def __init__(
        self,
        system: System,
        layers: int = 12,
        margin_db: float = 0.2,
        penalty: float = 6.0,
        paths: int = 6,
        min_gain_db: float | None = None,
    ) -> None:
        super().__init__(system, layers, margin_db, penalty, min_gain_db)
        check_positive(paths=paths)
        self.paths = paths
        self.trust = nn.Sequential(nn.Linear(1, 8), nn.Tanh(), nn.Linear(8, 1))

    def knowledge(self, problem: Problem) -> tuple[Tensor, Tensor]:
        waves = self._waves(problem)
        noise = abs2(problem.channel - waves.sum(-3)).mean((-2, -1))
        largest_of_noise = noise[..., None] * math.log(waves[0, 0, 0].numel())
        log_snr = ((energy(waves) + 1e-30) / (largest_of_noise + 1e-30)).log()
        weights = torch.sigmoid(2 + 4 * self.trust(log_snr[..., None]))
        # As in the compact channel, a row for each path gives the same rates as the whole matrix.
        arrivals = triangular_factor(unit_modulus(waves[..., 0]).mT)
        departures = waves[..., 0, :] * unit_modulus(waves[..., 0, :1]).conj()
        channel = arrivals @ (weights * departures)
        return channel, comm_precoder(channel.detach(), problem.system.streams)

    def warm_up(self, known: Problem) -> None:
        self._waves(known)

    def _waves(self, problem: Problem) -> Tensor:
        return problem.once(f"{self.paths} waves", lambda: strongest_waves(problem.system, problem.channel, self.paths))
