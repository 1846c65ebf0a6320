"""Lightning modules: the optimiser, the loss, and the scores that people care about."""

import math
import time
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.errors import UserError, require
from thzjrc.models.network import BeamBatch, Beamformer, EchoBatch, Network, SpectrumNetwork
from thzjrc.physics import azimuth_cut, beampattern
from thzjrc.solvers.directions import direction_errors


class Diverged(UserError):
    def __init__(self, step: int | str) -> None:
        super().__init__(step)

    def __str__(self) -> str:
        return f"Training diverged: the loss or a weight is not finite at step {self.args[0]}. Lower optimizer.lr."


@dataclass(frozen=True)
class OptimizerSettings:
    name: Literal["adam", "sgd"] = "adam"
    lr: float = 0.03
    momentum: float = 0.9
    weight_decay: float = 0.0
    schedule: Literal["cosine", "constant"] = "cosine"

    def __post_init__(self) -> None:
        require(0 < self.lr < math.inf, f"optimizer.lr={self.lr} must be positive.")
        require(0 <= self.momentum < 1, f"optimizer.momentum={self.momentum} must lie in [0, 1).")
        require(0 <= self.weight_decay < math.inf, f"optimizer.weight_decay={self.weight_decay} must be zero or more.")


class Task(pl.LightningModule):
    """Trains any network on its own `loss`. Subclasses add the held-out scores and a picture."""

    SCORES: tuple[str, ...] = ()

    def __init__(self, network: Network, optimizer: OptimizerSettings, seed: int) -> None:
        super().__init__()
        self.network: Any = network
        self.settings, self.seed = optimizer, seed
        self._last_step_time: float | None = None

    def scores(self, batch: Any) -> dict[str, Tensor]:
        """One value for each sample, under the names in `SCORES`."""
        raise NotImplementedError

    def picture(self, batch: Any) -> tuple[str, Figure]:
        raise NotImplementedError

    def configure_optimizers(self) -> Any:
        settings, steps = self.settings, max(1.0, self.trainer.estimated_stepping_batches)
        optimizer: torch.optim.Optimizer
        if settings.name == "sgd":
            optimizer = torch.optim.SGD(self.parameters(), settings.lr, settings.momentum, 0, settings.weight_decay)
        else:
            betas = (settings.momentum, 0.99)
            optimizer = torch.optim.AdamW(self.parameters(), settings.lr, betas, weight_decay=settings.weight_decay)

        def factor(step: int) -> float:
            return 1.0 if settings.schedule == "constant" else (1 + math.cos(math.pi * min(step / steps, 1))) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Any, index: int) -> Tensor:
        # Dropout then depends on the step alone, and a resumed run needs no saved random state.
        key = (self.global_step, index % self.trainer.accumulate_grad_batches, self.global_rank)
        torch.manual_seed(int(np.random.SeedSequence(self.seed, spawn_key=key).generate_state(1)[0]))
        loss = self._finite(lambda: self.network.loss(batch))
        self.log("train/loss", loss, prog_bar=True, batch_size=len(batch))
        self.log("train/lr", self.trainer.optimizers[0].param_groups[0]["lr"], batch_size=len(batch))
        previous, self._last_step_time = self._last_step_time, time.perf_counter()
        if previous is not None:
            speed = len(batch) * self.trainer.world_size / (self._last_step_time - previous)
            self.log("train/samples_per_second", speed, batch_size=len(batch))
        return loss

    def validation_step(self, batch: Any, index: int) -> None:
        self._held_out_step("val", batch)

    def test_step(self, batch: Any, index: int) -> None:
        self._held_out_step("test", batch)

    def _held_out_step(self, stage: str, batch: Any) -> None:
        self._last_step_time = None
        scores = {"loss": self._finite(lambda: self.network.loss(batch))} | self.scores(batch)
        means = {f"{stage}/{name}": values.float().mean().to(self.device) for name, values in scores.items()}
        self.log_dict(means, batch_size=len(batch), sync_dist=True)

    def _finite(self, compute: Any) -> Tensor:
        try:
            loss = compute()
        except torch.linalg.LinAlgError as error:  # how NaN first shows in an SVD or a solve
            raise Diverged(self.global_step) from error
        if not loss.isfinite():
            raise Diverged(self.global_step)
        return loss


class BeamformerTask(Task):
    SCORES = ("rate", "rate_share", "gain_db", "gain_gap_db")
    network: Beamformer

    def scores(self, batch: BeamBatch) -> dict[str, Tensor]:
        assert batch.label is not None
        truth, precoder = batch.truth, self.network.design(batch.known).precoder
        rate, gain = truth.rate(precoder), truth.gain_db(precoder)
        values = (rate, rate / truth.rate(batch.label), gain, gain - truth.gain_db(batch.label))
        return dict(zip(self.SCORES, values, strict=True))

    def picture(self, batch: BeamBatch) -> tuple[str, Figure]:
        assert batch.label is not None
        targets, azimuths = batch.truth.targets[0].cpu(), torch.linspace(-90, 90, 721)
        cut = azimuth_cut(azimuths, float(targets[0, 1]) if len(targets) else 90.0)
        precoders = {"solver": batch.label[0], "network": self.network.design(batch.known[:1]).precoder[0]}
        curves = {name: beampattern(batch.truth.system, f.cpu(), cut).clamp_min(-20) for name, f in precoders.items()}
        return "beampattern", _over_azimuth(azimuths, curves, targets, "gain (dB)")


class DirectionTask(Task):
    SCORES = ("direction_error_deg", "within_1deg")
    network: SpectrumNetwork

    def scores(self, batch: EchoBatch) -> dict[str, Tensor]:
        found = self.network.grid.peaks(self.network(batch.covariance), batch.targets.shape[1])
        errors = direction_errors(found, batch.targets)
        return dict(zip(self.SCORES, (errors.mean(-1), errors.amax(-1) <= 1), strict=True))

    def picture(self, batch: EchoBatch) -> tuple[str, Figure]:
        curves = {"network": self.network(batch.covariance[:1])[0].cpu()}
        return "spectrum", _over_azimuth(self.network.grid.directions[0, :, 0], curves, batch.targets[0].cpu(), "score")


def _over_azimuth(azimuths: Tensor, curves: dict[str, Tensor], targets: Tensor, ylabel: str) -> Figure:
    figure = Figure(figsize=(6, 3), layout="constrained")
    axes = figure.subplots()
    for name, values in curves.items():
        axes.plot(azimuths, values.float(), label=name, linewidth=1)
    for azimuth in targets[:, 0].tolist():
        axes.axvline(azimuth, color="grey", linestyle=":")
    axes.set(xlabel="azimuth (degrees); targets dotted", ylabel=ylabel)
    axes.legend()
    return figure
