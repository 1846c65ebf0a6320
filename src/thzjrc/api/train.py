"""Train a network in a run's folder."""

import uuid
from collections.abc import Mapping
from typing import Any

from pytorch_lightning.utilities.exceptions import SIGTERMException

from thzjrc.api.planning import plan
from thzjrc.api.settings import Settings
from thzjrc.data_gen import Dataset
from thzjrc.errors import require
from thzjrc.models import load_network
from thzjrc.training.distributed import is_main_process, run_on_ranks
from thzjrc.training.job import Job, quieten_lightning
from thzjrc.training.run import Run
from thzjrc.training.signals import Requeue, Stopped, listening_for_requeue, requeue, slurm_job


def train(model: str | None = None, /, data: Any = None, **keys: Any) -> Any:
    """Train a network, and return it. Its run's folder is `out`, or a new one under ``runs/``.

    Args:
        model: such as ``"deepbf"``, ``"deepbf_pilots"`` or ``"deepmusic"``. The keyword `model` takes its keys.
        data: a dataset or its path, or a dict of the `data` keys.
        keys: any key of ``thzjrc-train``, such as ``trainer={"max_epochs": 1}``. `init` may be a network.
    """
    if data is not None:
        data = data if isinstance(data, Mapping) else {"path": data}
        keys["data"] = {key: each.store.path if isinstance(each, Dataset) else each for key, each in data.items()}
    finished = train_with(Settings.of("train", keys, model=model))
    return finished and load_network(finished.result)


def train_with(settings: Settings) -> Run | None:
    """The finished run; None in the further processes that SLURM or torchrun started."""
    quieten_lightning()
    with listening_for_requeue():
        job, resume = plan(settings)
        run, folder = job.run, job.run.folder
        try:
            if not is_main_process():
                run_on_ranks(job.fit, run.trainer)
                return None
            run.check_free(job.origin["settings"], resume)
            if run.record.get("status") != "finished":
                _lead(job, resume)
        except SIGTERMException:
            raise Stopped(143, f"Stopped by SIGTERM. Add resume=true to go on from {folder}.") from None
        except Requeue:
            if not is_main_process() or requeue():
                raise Stopped(0, f"Requeued job {slurm_job()}. It will go on from {folder}.") from None
            raise Stopped(1, f"scontrol could not requeue the job. Add resume=true to go on from {folder}.") from None
    require(run.result.exists(), f"{folder} is finished, but {run.result.name} is gone. Choose another out=.")
    return run


def _lead(job: Job, resume: bool) -> None:
    """The first process keeps the folder."""
    run, settings = job.run, job.origin["settings"]
    with run.held():
        run.check_free(settings, resume)
        run_id = (resume and run.record.get("wandb_id")) or uuid.uuid4().hex[:8]
        run.note(status="running", model=run.name, settings=settings, wandb_id=run_id, slurm_job=slurm_job())
        run_on_ranks(job.fit, run.trainer)
