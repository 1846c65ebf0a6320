"""The keys of ``conf/logger``. W&B is offline unless asked, and the others write local files."""

import logging
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from thzjrc import __version__
from thzjrc.errors import UserError, first_line, import_extra, require
from thzjrc.notes import note
from thzjrc.schema import Positive, flatten
from thzjrc.training.dashboards import Dashboards

LONGEST_TAG = 64  # W&B's limit
OLD_MODES = {"dryrun": "offline", "run": "online"}
# By default MLflow tries a server that is down for minutes.
MLFLOW_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_ALLOW_FILE_STORE": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
}


@dataclass(frozen=True)
class LoggerSettings:
    """Without a `mode` W&B is offline, except inside a W&B sweep, whose agent is waiting for the scores."""

    mode: Literal["offline", "online", "disabled", "dryrun", "run", "shared"] | None = None
    project: str = "thzjrc"
    entity: str | None = None
    group: str | None = None
    name: str | None = None
    tags: tuple[str | int | float, ...] | str = ()
    notes: str | None = None
    others: Annotated[tuple[Literal["tensorboard", "mlflow"], ...], Field(alias="_others")] = ()
    mlflow_uri: str | None = None
    id: str | int | None = None
    dir: Path | None = None
    upload: bool = True
    timeout_s: Positive = 300.0
    given: tuple[Any, ...] = ()  # Lightning's loggers, as the caller built them

    def __post_init__(self) -> None:
        for each in self.given:
            require(
                hasattr(each, "log_metrics"), f"logger={each!r} is not a logger. Give wandb, csv or one of Lightning's."
            )
        with _environment(MLFLOW_DEFAULTS):
            for name in self.others:
                import_extra(name, name)
        tags = self._tags or [tag for tag in os.environ.get("WANDB_TAGS", "").split(",") if tag]
        for tag in tags if self.mode != "disabled" else ():
            require(0 < len(tag) <= LONGEST_TAG, f"W&B takes tags of 1 to {LONGEST_TAG} characters. Change {tag!r}.")

    @contextmanager
    def dashboards(
        self, job: str, folder: Path, config: dict[str, Any], run_id: str | None = None, mlflow_id: str | None = None
    ) -> Iterator[Dashboards]:
        """The two ids are those of an earlier attempt, whose runs then go on."""
        with ExitStack() as stack:
            if "mlflow" in self.others:
                stack.enter_context(_mlflow_settings_restored())
            run = stack.enter_context(self.run(job, folder, config, run_id))
            own = [self._logger(name, job, folder, mlflow_id) for name in self.others]
            dashboards = Dashboards(run, [*filter(None, own), *self.given], self.upload)
            yield stack.enter_context(dashboards.open(flatten(config), is_resumed=bool(mlflow_id)))

    @contextmanager
    def run(self, job: str, folder: Path, config: dict[str, Any], run_id: str | None = None) -> Iterator[Any]:
        """Yield a W&B run, or None if that is off. Our own is always finished, so a sweep's runs stay apart."""
        mode = OLD_MODES.get(str(self.mode), self.mode) or ("online" if "WANDB_SWEEP_ID" in os.environ else "offline")
        config = config | {"package_version": __version__}
        if mode == "disabled":
            yield None
        elif theirs := getattr(sys.modules.get("wandb"), "run", None):
            note(f"logging to your open W&B run {theirs.name or theirs.id}, with the settings under thzjrc_{job}.")
            theirs.config.update({f"thzjrc_{job}": config}, allow_val_change=True)
            yield theirs
        else:
            run = None
            status = 1
            # On a full disk, each line that W&B fails to write to its own log would print a traceback.
            printed_errors = logging.raiseExceptions
            logging.raiseExceptions = False
            try:
                run = self._started(mode, job, folder, config, run_id or (self.id and str(self.id)) or None)
                yield run
                status = 0
            finally:
                if run:
                    _finish(run, status)
                logging.raiseExceptions = printed_errors

    @property
    def _tags(self) -> list[str]:
        return [self.tags] if isinstance(self.tags, str) else list(map(str, self.tags))

    def _started(self, mode: Any, job: str, folder: Path, config: dict[str, Any], run_id: str | None) -> Any:
        if mode == "offline":
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        (self.dir or folder).mkdir(parents=True, exist_ok=True)
        options: dict[str, Any] = {"silent": mode == "offline", "console": "off", "x_disable_meta": mode == "offline"}
        if "finish_timeout" in wandb.Settings.model_fields:  # older releases have no such limit
            options["finish_timeout"] = self.timeout_s
        try:
            return wandb.init(
                mode=mode,
                project=self.project or "thzjrc",
                entity=self.entity or None,
                group=self.group or None,
                name=self.name or folder.absolute().name,
                tags=self._tags or None,
                notes=self.notes or None,
                job_type=job,
                dir=(self.dir or folder).absolute(),
                id=run_id,
                resume="allow" if run_id else None,
                config=config,
                settings=wandb.Settings(**options),
            )
        except Exception as error:
            if mode == "offline":  # nothing to log in to: it is the disk, or a value that W&B refuses
                note(f"W&B did not start ({first_line(error)}). The job goes on without it.")
                return None
            raise UserError(
                f"W&B did not start ({first_line(error)}). Run wandb login, or logger.mode=offline."
            ) from error

    def _logger(self, kind: str, job: str, folder: Path, mlflow_id: str | None) -> Any:
        from pytorch_lightning.loggers import MLFlowLogger, TensorBoardLogger

        if kind == "tensorboard":  # one folder for every attempt, so that a resumed run's curves carry on
            return TensorBoardLogger(folder, "tensorboard", version=job, default_hp_metric=False)
        described = {"job": job, "group": self.group, "mlflow.note.content": self.notes}
        tags = dict.fromkeys(self._tags, "true") | {key: text for key, text in described.items() if text}
        uri = self.mlflow_uri or (folder.absolute() / "mlruns").as_uri()
        try:
            logger = MLFlowLogger(
                self.project or "thzjrc", self.name or folder.absolute().name, uri, tags, run_id=mlflow_id
            )
        except Exception as error:
            raise UserError(f"MLflow did not start ({first_line(error)}). Check logger.mlflow_uri.") from error
        try:
            return logger.experiment and logger  # or Lightning would first reach the server where nothing guards it
        except Exception as error:
            note(f"MLflow did not answer ({first_line(error)[:120]}). The job goes on without it.")
            return None


@contextmanager
def _environment(defaults: Mapping[str, str]) -> Iterator[None]:
    added = {name: value for name, value in defaults.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


@contextmanager
def _mlflow_settings_restored() -> Iterator[None]:
    """Lightning's logger sets the tracking address for the whole process, and in its environment."""
    import mlflow

    variable = os.environ.get("MLFLOW_TRACKING_URI")
    address = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
    try:
        with _environment(MLFLOW_DEFAULTS):
            yield
    finally:
        mlflow.set_tracking_uri(None if address == variable else address)
        os.environ.pop("MLFLOW_TRACKING_URI", None)
        if variable is not None:
            os.environ["MLFLOW_TRACKING_URI"] = variable


def _finish(run: Any, status: int) -> None:
    import wandb

    try:
        run.finish(status)
    except Exception as error:
        note(f"W&B could not close its run ({first_line(error)}). The job's status does not depend on it.")
        with suppress(Exception):  # or it would try again at exit, and the next run would find this one open
            wandb.teardown()
        wandb.run = None
