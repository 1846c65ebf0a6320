"""Weights & Biases, offline unless asked."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from thzjrc import __version__
from thzjrc.errors import UserError, first_line


@dataclass(frozen=True)
class Tracking:
    """Without a `mode` it is offline, except inside a W&B sweep, whose agent is waiting for the scores."""

    mode: Literal["offline", "online", "disabled"] | None = None
    project: str = "thzjrc"
    entity: str | None = None
    group: str | None = None
    name: str | None = None

    @contextmanager
    def run(self, job: str, folder: Path, config: dict[str, Any], run_id: str | None = None) -> Iterator[Any]:
        """Yield a W&B run, or None if tracking is off. It is always finished, so a sweep's runs stay apart."""
        mode = self.mode or ("online" if "WANDB_SWEEP_ID" in os.environ else "offline")
        if mode == "disabled":
            yield None
            return
        if mode == "offline":
            os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
        import wandb

        folder.mkdir(parents=True, exist_ok=True)
        try:
            run = wandb.init(
                mode=mode,
                project=self.project or "thzjrc",
                entity=self.entity or None,
                group=self.group or None,
                name=self.name or folder.absolute().name,
                job_type=job,
                dir=folder.absolute(),
                id=run_id,
                resume="allow" if run_id and mode == "online" else None,
                config=config | {"package_version": __version__},
                settings=wandb.Settings(silent=mode == "offline", console="off", x_disable_meta=mode == "offline"),
            )
        except wandb.Error as error:
            raise UserError(
                f"W&B did not start ({first_line(error)}). Run wandb login, or logger.mode=offline."
            ) from error
        status = 1
        try:
            yield run
            status = 0
        finally:
            run.finish(status)
