"""One training run in one folder."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment
from pytorch_lightning.profilers import AdvancedProfiler, PyTorchProfiler, SimpleProfiler
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from thzjrc.errors import UserError, first_line, require
from thzjrc.files import PARTIAL_SUFFIX, write_json
from thzjrc.folders import claimed
from thzjrc.schema import Bounded, Count, differences, flatten
from thzjrc.training.callbacks import WholeFiles
from thzjrc.training.distributed import check_launch, on_cpu, world_size
from thzjrc.training.metrics import Monitor
from thzjrc.training.record import read_run_record, upgrade_run_record
from thzjrc.training.signals import Requeue, slurm_job, was_terminated
from thzjrc.training.trainer_keys import check_trainer_keys

# These describe a named task's board, which a later release may extend. They do not touch a run.
BOARD_KEYS = tuple(f"_benchmark.{key}" for key in ("about", "classical", "network", "reference", "shipped"))
FREE_ON_RESUME = ("trainer.enable_progress_bar", "trainer.log_every_n_steps", "model.architecture")
PROFILERS = {"simple": SimpleProfiler, "advanced": AdvancedProfiler, "pytorch": PyTorchProfiler}
FILES = ("run.json", "metrics.csv", "curves.png", "beampattern.png", "spectrum.png", "probe.npz", "combiner.npz")
LOGS = ("logs/version_*/metrics.csv", "fit-profile*.txt", "test-profile*.txt", "validate-profile*.txt")
STATE_FILES = ("best.ckpt", "last.ckpt")


class FolderTaken(UserError):
    """The folder holds a run with other settings."""


@dataclass(frozen=True)
class Run(Bounded):
    """A run's folder. `run.json` holds its settings, its W&B id and its status."""

    folder: Path
    name: str
    monitor: Monitor = Monitor()
    checkpoint_every: Count = 50
    trainer: dict[str, Any] = field(default_factory=dict)
    implied: dict[str, Any] = field(default_factory=dict)  # for keys that an older run's record lacks
    draws_curves: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(Path(self.name).name == self.name, f"model.name={self.name} must be a plain file name.")

    @property
    def result(self) -> Path:
        return self.folder / f"{self.name}.ckpt"

    @property
    def record(self) -> dict[str, Any]:
        return read_run_record(self.folder)

    @property
    def has_work(self) -> bool:
        has_state = any((self.state_folder() / name).exists() for name in STATE_FILES)
        return self.record.get("status") == "finished" or has_state

    @property
    def was_requeued(self) -> bool:
        """Whether SLURM has started the job of this very run again."""
        record = self.record
        restarted = record.get("status") == "requeued" or os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
        return restarted and slurm_job() is not None and record.get("slurm_job") == slurm_job()

    def state_folder(self, callbacks: Sequence[pl.Callback] = ()) -> Path:
        """Where the state to resume from is kept: `checkpoints`, unless the user's files could have the same names."""
        usual = self.folder / "checkpoints"
        if record := self.record:
            return self.folder / Path(record.get("state_folder", usual)).name
        theirs = [
            Path(each.dirpath).resolve() for each in callbacks if isinstance(each, ModelCheckpoint) and each.dirpath
        ]
        is_taken = usual.resolve() in theirs or any((usual / name).exists() for name in STATE_FILES)
        return self.folder / "thzjrc-checkpoints" if is_taken else usual

    def note(self, **changes: Any) -> None:
        write_json(self.folder / "run.json", self.record | changes)

    def check_free(self, settings: dict[str, Any], resume: bool) -> None:
        """Refuse to overwrite a run, or to resume it with other settings."""
        record = self.record
        if not self.has_work:
            return
        require(
            resume,
            f"{self.folder} holds a run that is {record.get('status')}. Choose another out=, or add resume=true.",
        )
        free = dict.fromkeys((*FREE_ON_RESUME, *BOARD_KEYS))
        stored = upgrade_run_record(record)
        changed = differences(self.implied | stored | free, flatten(settings) | free)
        if changed:
            raise FolderTaken(f"{self.folder} was started with other settings: {changed}. Match them, or change out=.")

    @contextmanager
    def held(self) -> Iterator[None]:
        """Keep other jobs out, and record a failure or an interruption."""
        with claimed(self.folder, "train", (*FILES, *LOGS, glob.escape(self.result.name))):
            for partial in self.folder.rglob(f".*{PARTIAL_SUFFIX}"):
                partial.unlink()
            try:
                yield
            except BaseException as error:
                failed = isinstance(error, Exception) and not was_terminated()
                status = "failed" if failed else "requeued" if isinstance(error, Requeue) else "interrupted"
                if self.record.get("status") != "finished":
                    self.note(status=status, reason=first_line(error) if failed else None)
                raise

    def check_trainer(self) -> None:
        """Refuse bad trainer settings before any work is done."""
        check_trainer_keys(self.trainer, on_cpu(self.trainer))
        check_launch(self.trainer)
        with determinism_restored():
            self.make_trainer(logger=False, profiler=None)

    def make_trainer(self, **parts: Any) -> pl.Trainer:
        defaults: dict[str, Any] = {"num_sanity_val_steps": 0, "inference_mode": False}
        # Our callbacks keep the checkpoints and show the summary. Under SLURM Lightning would load any hpc_ckpt that it
        # finds in its root folder over the network, so it gets one that never holds any.
        fixed: Any = {"enable_checkpointing": False, "enable_model_summary": False, "use_distributed_sampler": False}
        fixed["default_root_dir"] = self.folder / "checkpoints"
        if name := self.trainer.get("profiler"):
            fixed["profiler"] = PROFILERS[name](self.folder, "profile")
        if on_cpu(self.trainer):  # auto would take Apple's GPU
            fixed["accelerator"] = "cpu"
        plugins: list[Any] = [WholeFiles()]
        try:
            if world_size(self.trainer) == 1:  # nothing to coordinate, whatever cluster the job happens to run in
                fixed["strategy"] = "auto"
                plugins.append(LightningEnvironment())
            elif SLURMEnvironment.detect() and "TORCHELASTIC_RUN_ID" not in os.environ:
                plugins.append(SLURMEnvironment(auto_requeue=False))
            trainer = pl.Trainer(**(defaults | self.trainer | fixed | parts | {"plugins": plugins}))
            if isinstance(environment := plugins[-1], SLURMEnvironment):
                environment.validate_settings(trainer.num_devices, trainer.num_nodes)
        except (MisconfigurationException, TypeError, ValueError, RuntimeError, AttributeError, ImportError) as error:
            raise UserError(f"The trainer settings cannot be used: {first_line(error)}") from error
        if trainer.world_size > 1:
            # Lightning's SIGTERM handler starts a broadcast wherever the signal finds it, and the ranks then deadlock.
            trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
        return trainer


@contextmanager
def determinism_restored() -> Iterator[None]:
    """`trainer.deterministic` sets a flag for the whole process, which may be a notebook's."""
    before = torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(before[0], warn_only=before[1])
