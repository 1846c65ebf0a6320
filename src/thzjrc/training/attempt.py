"""One attempt at a run: Lightning's trainer with our callbacks, from the saved state to the saved network."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, ProgressBar, TQDMProgressBar
from pytorch_lightning.loggers import CSVLogger, Logger
from pytorch_lightning.utilities.model_summary import ModelSummary

from thzjrc.files import remove, write_npz
from thzjrc.folders import own
from thzjrc.models.checkpoint import save_network
from thzjrc.notes import report_progress
from thzjrc.solvers.real_array import RealArray
from thzjrc.training.averaging import FinalWeights, usable_callbacks
from thzjrc.training.callbacks import Checkpoints, Pictures
from thzjrc.training.curves import write_curves
from thzjrc.training.data import TaskData
from thzjrc.training.health import Health
from thzjrc.training.lit_network import LitNetwork
from thzjrc.training.run import STATE_FILES, Run, determinism_restored
from thzjrc.training.signals import in_lightning


class Attempt:
    def __init__(
        self,
        run: Run,
        module: LitNetwork,
        data: TaskData,
        loggers: Sequence[Logger],
        own_callbacks: Sequence[pl.Callback],
    ) -> None:
        self.run, self.module, self.data = run, module, data
        monitor = run.monitor
        theirs = usable_callbacks(own_callbacks, run.trainer)
        best, last = (run.state_folder(theirs) / name for name in STATE_FILES)
        on_disk = run.trainer.get("enable_checkpointing") is not False
        self.checkpoints = Checkpoints(best, last, run.checkpoint_every, monitor.metric, monitor.mode, on_disk)
        self.health = Health(monitor.metric)
        self.final_weights = FinalWeights(theirs)
        callbacks = [self.final_weights, *theirs, self.health, Pictures(run.folder), self.checkpoints]
        if monitor.patience:
            options: Any = {"patience": monitor.patience, "mode": monitor.mode, "check_on_train_epoch_end": False}
            callbacks.insert(0, EarlyStopping(monitor.metric, **options))
        switches = {"enable_checkpointing": any(isinstance(each, ModelCheckpoint) for each in theirs)}
        if any(isinstance(each, ProgressBar) for each in theirs):
            switches["enable_progress_bar"] = True
        elif run.trainer.get("enable_progress_bar") is not False:
            callbacks.append(TQDMProgressBar(refresh_rate=1 if os.isatty(1) else 20))
        self.trainer = run.make_trainer(
            logger=[CSVLogger(run.folder, "logs"), *loggers], callbacks=callbacks, **switches
        )

    def fit(self) -> None:
        if self.run.trainer.get("enable_model_summary"):
            report_progress(str(ModelSummary(self.module, max_depth=2)))
        last = self.checkpoints.last
        with in_lightning(saves_on_sigterm=self.trainer.world_size == 1):
            self.trainer.fit(self.module, self.data, ckpt_path=last if last.exists() else None, weights_only=True)
        self.module.network.origin["training_s"] = round(self.checkpoints.seconds, 1)
        self.trainer.optimizers = []
        self.module.zero_grad()

    def keep_best(self) -> dict[str, float]:
        """Leaves the weights to keep in the network, and returns their validation scores. A wrecked run fails here."""
        trainer, checkpoints = self.trainer, self.checkpoints
        # Where a callback has made the final weights, they are the result, whatever scored best before.
        is_reworked = self.final_weights.are_reworked(self.module)
        if trainer.limit_val_batches and (is_reworked or checkpoints.validated_step != trainer.global_step):
            trainer.validate(self.module, self.data, verbose=False)  # the last weights always get their score
        trainer.strategy.barrier()
        scores = checkpoints.last_scores
        if self.run.monitor.keep == "best" and not is_reworked:
            checkpoints.restore_best(self.module.network)
            scores = checkpoints.best_scores
        self.health.check(self.module, scores)
        return {self.run.monitor.metric: checkpoints.best_score} | scores

    def test(self) -> dict[str, float]:
        return (
            dict(self.trainer.test(self.module, self.data, verbose=False)[0]) if self.trainer.limit_test_batches else {}
        )

    def save(self, scores: dict[str, float], array: RealArray | None) -> None:
        """The network, its files for the hardware, and last the record that calls the run finished."""
        if not self.trainer.is_global_zero:
            return
        run, network = self.run, self.module.network
        self.data.conclude(network)
        count = self.data.sample_count()
        report_progress(f"The run saw {count}.")
        facts = {"samples": count._asdict(), "scores": scores, "conditions": self.data.conditions}
        network.origin |= facts
        hardware_files = network.hardware_files_on(array) if array and array.calibration else network.hardware_files()
        own(run.folder, "train", hardware_files)
        for name, arrays in hardware_files.items():
            write_npz(run.folder / name, arrays)
        save_network(network, run.result)
        run.note(status="finished", steps=self.trainer.global_step, reason=None, **facts)
        remove(self.checkpoints.last.parent, STATE_FILES)


@contextmanager
def attempt_at(
    run: Run, module: LitNetwork, data: TaskData, loggers: Sequence[Logger], callbacks: Sequence[pl.Callback]
) -> Iterator[Attempt]:
    """However it ends, the run's curves are written."""
    with determinism_restored(), in_lightning(saves_on_sigterm=False):
        attempt = Attempt(run, module, data, loggers, callbacks)
        try:
            yield attempt
        finally:
            if attempt.trainer.is_global_zero:
                write_curves(run.folder, run.draws_curves)
