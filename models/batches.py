"""What a network is given in a step of training."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from thzjrc.physics import RadarReceiver
from thzjrc.physics.as_built import ArrayErrors
from thzjrc.solvers import Problem


@dataclass
class BeamBatch:
    """`known` is what the network is told, `truth` what it is scored on, `label` the solver's F for the truth.

    A design meets the array's `errors` on its way to the truth. An evaluation adds the `trial` behind the batch, its
    `number` among the batches, and each case's `group`.
    """

    known: Problem
    truth: Problem
    label: Tensor | None
    errors: ArrayErrors | None = None
    trial: Any = None
    number: int = 0
    group: Any = None

    def __len__(self) -> int:
        return len(self.truth)

    def to(self, device: torch.device) -> "BeamBatch":
        truth = self.truth.to(device)
        known = truth if self.known is self.truth else self.known.to(device)
        return BeamBatch(known, truth, None if self.label is None else self.label.to(device), self.errors)


@dataclass
class EchoBatch:
    """Whitened sample covariances ``[batch, rf, rf]``, and the targets behind them, padded with NaN.

    `sources` is the joint sample covariance of the targets' waveforms and the whitened noise, from which the same
    scenes can be heard through another combiner.
    """

    covariance: Tensor
    targets: Tensor
    snapshots: Tensor | None = None
    sources: Tensor | None = None
    errors: ArrayErrors | None = None

    @staticmethod
    def heard(
        receiver: RadarReceiver,
        targets: Tensor,
        snapshots: Tensor | None,
        sources: Tensor,
        errors: ArrayErrors | None = None,
    ) -> "EchoBatch":
        real = (
            RadarReceiver(errors.mounted(receiver.system), errors.realised(receiver.combiner.mH).mH)
            if errors
            else receiver
        )
        responses = real.response(targets.nan_to_num())
        mixing = torch.cat([responses, torch.eye(responses.shape[1]).to(responses).expand(len(targets), -1, -1)], -1)
        if errors:  # the network whitens as if the array were perfect
            mixing = receiver.whiten(real.colouring) @ mixing
        return EchoBatch(mixing @ sources @ mixing.mH, targets, snapshots, sources, errors)

    @property
    def truth(self) -> Tensor:
        return self.targets

    def __len__(self) -> int:
        return len(self.targets)
