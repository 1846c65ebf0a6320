"""What a job tells W&B, TensorBoard and MLflow. No failure of theirs reaches the job."""

import hashlib
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Self

from thzjrc.data_gen import Dataset
from thzjrc.errors import first_line
from thzjrc.notes import note

STEP = "trainer/global_step"
LOGGING_CALLS = ("log_metrics", "log_hyperparams", "log_graph", "log_image", "save", "finalize")


class Dashboards:
    """`wandb` is a W&B run or None, and `others` are Lightning's loggers."""

    def __init__(self, wandb: Any = None, others: Sequence[Any] = (), upload: bool = True) -> None:
        self.wandb = wandb
        self.others = list(others)
        self.upload = upload
        self._has_failed = False
        self._results: dict[str, float] = {}
        self._step = 0

    @contextmanager
    def open(self, settings: Mapping[str, Any], is_resumed: bool) -> Iterator[Self]:
        """Guard the loggers for the length of a job, and give them its settings."""
        plain = {key: value if isinstance(value, int | float) else str(value) for key, value in settings.items()}
        for logger in map(self._guard, self.others):
            if not (_is_tensorboard(logger) or (is_resumed and hasattr(logger, "run_id"))):
                logger.log_hyperparams(plain)
        status = "failed"
        try:
            yield self
            status = "success"
        finally:
            for logger in self.others:
                if _is_tensorboard(logger):  # its HParams tab shows only settings that come with numbers
                    logger.log_hyperparams(plain, self._results or {"finished": int(status == "success")}, self._step)
                logger.finalize(status)
                for name in LOGGING_CALLS:
                    vars(logger).pop(name, None)

    @property
    def mlflow_id(self) -> str | None:
        return next((logger.run_id for logger in self.others if hasattr(logger, "run_id")), None)

    def __bool__(self) -> bool:
        return bool(self.wandb or self.others)

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        """A cluster's signal ends W&B's helper process too, while the run still has its state to save."""
        try:
            yield
        except Exception as error:
            if not self._has_failed:
                note(f"a logger failed ({first_line(error)}). The job goes on without it.")
            self._has_failed = True

    def for_lightning(self) -> list[Any]:
        """W&B's curves are drawn over the trainer's step, which carries on across resumes."""
        if not self.wandb:
            return self.others
        from pytorch_lightning.loggers import WandbLogger

        with self.forgiving():
            self.wandb.define_metric(STEP)
            for stage in ("train", "val", "test"):
                self.wandb.define_metric(f"{stage}/*", step_metric=STEP)
        return [self._guard(WandbLogger(experiment=self.wandb)), *self.others]

    def log(self, numbers: Mapping[str, float]) -> None:
        if self.wandb:
            with self.forgiving():
                self.wandb.log(dict(numbers))
        self._results = dict(numbers)
        self._step = int(numbers.get("samples", 0))
        for logger in self.others:
            logger.log_metrics(numbers, self._step)

    def conclude(self, scores: Mapping[str, float], step: int) -> None:
        """The scores of the network that was kept, as the run's last word on each."""
        if self.wandb:
            with self.forgiving():
                self.wandb.summary.update(dict(scores))
        self._results = {f"kept/{name}": value for name, value in scores.items()}
        self._step = step
        for logger in self.others:
            logger.log_metrics(self._results, step)

    def show(self, tables: Mapping[str, Sequence[Mapping[str, Any]]], pictures: Sequence[Path]) -> None:
        if not self.wandb:
            return
        import wandb

        with self.forgiving():
            logged: dict[str, Any] = {path.stem: wandb.Image(str(path)) for path in pictures}
            for title, rows in tables.items():
                columns = list(dict.fromkeys(key for row in rows for key in row))
                logged[title] = wandb.Table(list(columns), [[row.get(key) for key in columns] for row in rows])
            self.wandb.log(logged)

    def dataset(self, dataset: Dataset, is_input: bool) -> None:
        """By reference to its header, which holds its hash. Nothing of it is uploaded."""
        if not self.wandb:
            return
        import wandb

        with self.forgiving():
            path = dataset.store.path.absolute()
            facts = {"hash": dataset.hash, "path": str(path), "samples": len(dataset)}
            artifact = wandb.Artifact(f"dataset-{dataset.hash}", "dataset", metadata=facts)
            artifact.add_reference((path / "zarr.json").as_uri())
            self._link(artifact, is_input)

    def network(self, checkpoint: Path, is_input: bool) -> None:
        """It is named after its content, so that each job that meets the file means the same artifact."""
        if not self.wandb:
            return
        import wandb

        with self.forgiving(), checkpoint.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()[:16]
            artifact = wandb.Artifact(f"network-{digest}", "model", metadata={"file": checkpoint.name})
            if self.upload:
                artifact.add_file(str(checkpoint.absolute()), "network.ckpt", skip_cache=True, policy="immutable")
            else:
                artifact.add_reference(checkpoint.absolute().as_uri(), "network.ckpt")
            self._link(artifact, is_input)

    def _link(self, artifact: Any, is_input: bool) -> None:
        if is_input:  # the record that use_artifact writes. That call fails offline, and online it waits with no limit
            self.wandb._log_artifact(artifact, is_user_created=True, use_after_commit=True)
        else:
            self.wandb.log_artifact(artifact)

    def _guard(self, logger: Any) -> Any:
        """A logger that has failed is left alone, as each further call could wait for a server that is down."""
        failed = threading.Event()

        def forgiven(call: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
            if failed.is_set():
                return
            with self.forgiving():
                try:
                    call(*args, **kwargs)
                except Exception:
                    failed.set()
                    raise

        for name in LOGGING_CALLS:
            if hasattr(logger, name):
                setattr(logger, name, partial(forgiven, getattr(logger, name)))
        return logger


def _is_tensorboard(logger: Any) -> bool:
    return any(kind.__name__ == "TensorBoardLogger" for kind in type(logger).__mro__)
