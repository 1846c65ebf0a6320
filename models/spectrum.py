"""The base class of networks that find directions."""

import copy
from dataclasses import replace
from typing import ClassVar, Self

import torch
from torch import Tensor, nn

from thzjrc.errors import require
from thzjrc.estimation import SearchGrid
from thzjrc.estimation.combiner import separating_receiver
from thzjrc.estimation.directions import check_resolvable
from thzjrc.estimation.likelihood import Likelihood
from thzjrc.models.batches import EchoBatch
from thzjrc.models.network import Beamformer, Network, array_keys
from thzjrc.physics import RadarReceiver, System
from thzjrc.physics.arrays import phasor, reframed
from thzjrc.physics.wiring import rounded_phases
from thzjrc.solvers import Design, Problem
from thzjrc.solvers.real_array import RealArray

COMBINERS = ("random", "matched", "separating", "learned")
TURN_SCALE = 4.0  # phases need longer steps than weights do
SPARE_CANDIDATES = 2
BELIEF_WEIGHT = 2.0  # of the network's log-odds, beside the likelihood, when candidates are dropped


class SpectrumNetwork(Network):
    """Maps a whitened covariance to scores on `grid`, which peak at the targets. Implement `forward` and `loss`.

    The `combiner` is `random` from `combiner_seed`, `matched` to the grid, `separating` its directions, or `learned`
    from the matched one on.
    """

    task_name = "directions"
    checkpoint_key = "deepmusic"
    title = "DeepMUSIC"
    refines: ClassVar[bool] = False  # whether its peaks are moved off the grid
    combiner_parts: Tensor
    response_parts: Tensor

    def __init__(self, system: System, grid: SearchGrid, combiner_seed: int, combiner: str = "random") -> None:
        super().__init__(system)
        require(combiner in COMBINERS, f"model.combiner={combiner} must be one of {', '.join(COMBINERS)}.")
        self.grid = grid
        self.combiner_kind = combiner
        with torch.device("cpu"):  # also while the parameters are only being counted
            if combiner == "random":
                receiver = RadarReceiver.seeded(system, combiner_seed)
            elif combiner == "separating":
                receiver = separating_receiver(system, grid.azimuth, grid.elevation)
            else:
                receiver = RadarReceiver.matched(system, grid.directions.flatten(0, 1))
            self._set_combiner(receiver.combiner)
        self.combiner_turn = nn.Parameter(torch.zeros(receiver.combiner.shape)) if combiner == "learned" else None

    def _set_combiner(self, combiner: Tensor) -> None:
        """As real and imaginary parts: a cast to another precision would drop half of a complex buffer."""
        responses = self.grid.responses(RadarReceiver(self.system, combiner))
        self.register_buffer("combiner_parts", torch.view_as_real(combiner.contiguous()).clone())
        self.register_buffer("response_parts", torch.view_as_real(responses).contiguous())

    @torch.no_grad()
    def with_phase_bits(self, phase_bits: int | None) -> Self:
        """Its combiner is rounded, and it searches with the responses behind that one."""
        if phase_bits in (None, self.system.phase_bits):
            return self
        network = copy.copy(self)
        network._buffers = dict(self._buffers)
        network.system = replace(self.system, phase_bits=phase_bits)
        wanted = phasor(rounded_phases(self.listening().combiner.angle(), network.system))
        start = torch.view_as_complex(self.combiner_parts.float())
        network._set_combiner(start * wanted / network.listening().combiner)
        return network

    @property
    def receiver(self) -> RadarReceiver:
        """The combiner that this network listens through."""
        return RadarReceiver(self.system, self.listening().combiner.detach().cpu())

    def listening(self) -> RadarReceiver:
        """`receiver` on the network's device, with gradients if its combiner is learned."""
        combiner = torch.view_as_complex(self.combiner_parts.float())
        if self.combiner_turn is not None:
            turn = TURN_SCALE * self.combiner_turn
            combiner = combiner * phasor(turn + (rounded_phases(turn, self.system) - turn).detach())
        return RadarReceiver(self.system, combiner)

    @property
    def responses(self) -> Tensor:
        if self.combiner_turn is None:
            return torch.view_as_complex(self.response_parts.float())
        return self.grid.responses(self.listening())

    def hear(self, batch: EchoBatch) -> EchoBatch:
        """The batch's scenes through the combiner as it is now."""
        if self.combiner_turn is None or batch.sources is None:
            return batch
        return EchoBatch.heard(self.listening(), batch.targets, batch.snapshots, batch.sources, batch.errors)

    def spectrum(self, covariance: Tensor, snapshots: Tensor | None) -> Tensor:
        """The scores. Override it if they depend on how many snapshots the covariance came from."""
        return self(covariance)

    def loss(self, batch: EchoBatch) -> Tensor:
        raise NotImplementedError

    @torch.no_grad()
    def find(self, echoes: Tensor, count: int | None = None) -> Tensor:
        """Echoes ``[batch, rf, snapshot]`` to ``[batch, target, 2]`` in degrees, by rising azimuth.

        With `count=None` it decides how many targets each scene has, and pads with NaN.
        """
        echoes = torch.as_tensor(echoes).detach().cpu()
        chains = self.system.rf_chains
        require(
            echoes.ndim == 3 and echoes.shape[1] == chains and echoes.numel(),
            f"The echoes are {list(echoes.shape)}; this network needs [sample, {chains}, snapshot].",
        )
        require(echoes.isfinite().all(), "The echoes hold NaN or infinity. Mend or remove those samples.")
        check_resolvable(1 if count is None else count, chains)
        peak = echoes.abs().amax((1, 2), keepdim=True)
        covariance = self.receiver.covariance((echoes / torch.where(peak > 0, peak, 1)).to(torch.complex64))
        return torch.cat([self.locate(part, echoes.shape[-1], count) for part in covariance.split(64)])

    def locate(self, covariance: Tensor, snapshots: int, count: int | None) -> Tensor:
        """`find`, from the whitened covariance."""
        device = self.response_parts.device
        scores = self.spectrum(covariance.to(device), torch.full((len(covariance),), snapshots, device=device))
        return self.targets_from(scores.cpu(), covariance.cpu(), snapshots, count)

    def targets_from(self, scores: Tensor, covariance: Tensor, snapshots: int, count: int | None) -> Tensor:
        """The highest peaks. Without a count, those that a likelihood-ratio test bears out."""
        if count is not None and not self.refines:
            return self.grid.peaks(scores, count)
        likelihood = Likelihood(self.receiver, self.grid)
        if self.refines:
            wanted = likelihood.most_targets + 1 if count is None else count + SPARE_CANDIDATES
            candidates, log_odds = self.grid.ranked_peaks(scores, min(wanted, self.system.rf_chains - 1))
            return likelihood.select(covariance, snapshots, candidates, count, BELIEF_WEIGHT * log_odds)
        return likelihood.select(covariance, snapshots, self.grid.peaks(scores, likelihood.most_targets), None)

    def untrained(self) -> Self:
        """It keeps the combiner, so that the two differ in their other weights alone."""
        network = super().untrained()
        network._set_combiner(torch.view_as_complex(self.combiner_parts.float().cpu()))
        network.combiner_turn = self.combiner_turn
        return network

    def hardware_files(self) -> dict[str, dict[str, Tensor]]:
        return {"combiner.npz": {"w": self.receiver.combiner, "setting": self.receiver.combiner.mH}}

    def hardware_files_on(self, array: RealArray) -> dict[str, dict[str, Tensor]]:
        setting = self.combiner_on(array)
        return {"combiner.npz": {"w": setting.mH, "setting": setting}}

    def combiner_on(self, array: RealArray) -> Tensor:
        """Wᴴ, as the setting to command."""
        array = replace(array, system=self.system)
        return array.setting(self.receiver.combiner.mH, array.remounting(self.grid.directions.flatten(0, 1)))

    def fixed_keys(self) -> tuple[str, ...]:
        return (*array_keys(self.system), "rf_chains")


def heat_map(grid: SearchGrid, targets: Tensor) -> Tensor:
    """A bump one cell wide on each target, ``[batch, direction]``."""
    offsets = grid.directions.flatten(0, 1).to(targets) - targets[:, :, None]
    widths = offsets.new_tensor(grid.steps) * offsets.new_tensor([1, 0.7])
    return torch.exp(-0.5 * (offsets / widths).square().sum(-1)).nan_to_num().amax(1)


def sense_and_design(
    echoes: Tensor, channel: Tensor, finder: SpectrumNetwork, beamformer: Beamformer, count: int = 3, eta: float = 0.5
) -> tuple[Tensor, Design]:
    """Echoes → `count` directions → F_R → F_RF and F_BB. Returns the directions and the design."""
    finder.check_system(beamformer.system)
    targets = reframed(finder.find(echoes, count), finder.system.orientation, beamformer.system.orientation)
    return targets, beamformer.design(Problem(beamformer.system, channel, targets, eta))
