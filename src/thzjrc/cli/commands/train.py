"""thzjrc-train."""

import inspect
import logging
import uuid
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import WandbLogger
from pytorch_lightning.utilities.exceptions import SIGTERMException

from thzjrc.cli.keys import suggestion
from thzjrc.cli.methods import locate
from thzjrc.cli.request import Request
from thzjrc.cli.tracking import Tracking
from thzjrc.data_gen import Dataset, DatasetConfig, Scenario, open_dataset
from thzjrc.data_gen.generation import matching_store
from thzjrc.errors import UserError, first_line, require
from thzjrc.models import Beamformer, Network, SpectrumNetwork, load_network
from thzjrc.models.data import Cases, DataSettings, Echoes, FreshBeams, StoredBeams
from thzjrc.models.distributed import is_main_process, local_processes, run_on_ranks
from thzjrc.models.memory import check_memory
from thzjrc.models.modules import BeamformerTask, DirectionTask, OptimizerSettings, Task
from thzjrc.models.training import Monitor, Run
from thzjrc.settings import differences, to_plain
from thzjrc.solvers.directions import check_resolvable

NOT_SETTINGS = ("out", "resume", "logger", "checkpoint_every")  # they do not change the weights


@dataclass(frozen=True)
class Options:
    resume: bool
    checkpoint_every: int
    init: Path | None


@dataclass(frozen=True)
class DataSource:
    path: Path | None
    generate: bool
    root: Path
    channels: int
    scenes: int
    seed: int


@dataclass(frozen=True)
class Job:
    """A checked run, ready to be sent to each DDP process."""

    run: Run
    build: Callable[[], Network]
    scenario: Scenario
    data: DataSettings
    dataset_path: Path | None
    optimizer: OptimizerSettings
    tracking: Tracking
    origin: dict[str, Any]


def run(request: Request) -> float:
    """Returns the best value of `monitor.metric`, for a sweeper."""
    _quieten_lightning()
    options = request.build(Options)
    job = _plan(request, options)
    folder, settings = job.run.folder, job.origin["settings"]
    if not is_main_process():  # SLURM or torchrun started this rank; rank 0 keeps the folder
        _fit(job)
        return 0.0

    job.run.check_free(settings, options.resume)
    if job.run.record.get("status") != "finished":
        try:
            with job.run.held():
                job.run.check_free(settings, options.resume)
                run_id = (options.resume and job.run.record.get("wandb_id")) or uuid.uuid4().hex[:8]
                job.run.note(status="running", model=job.run.name, settings=settings, wandb_id=run_id)
                run_on_ranks(partial(_fit, job), job.run.trainer)
        except SIGTERMException:
            print(f"\nStopped by SIGTERM. Add resume=true to go on from {folder}.")
            raise SystemExit(143) from None
    scores = job.run.record["scores"]
    require(job.run.result.exists(), f"{folder} is finished, but {job.run.result.name} is gone. Choose another out=.")
    shown = ", ".join(f"{name} {value:.4g}" for name, value in scores.items() if value is not None)
    print(f"{job.run.result}: {shown}")
    return float("nan") if scores[job.run.monitor.metric] is None else scores[job.run.monitor.metric]


def _plan(request: Request, options: Options) -> Job:
    """Check every setting, cheapest first, before anything is written."""
    data, source = request.build(DataSettings, "data"), request.build(DataSource, "data")
    optimizer, monitor = request.build(OptimizerSettings, "optimizer"), request.build(Monitor, "monitor")
    tracking, trainer = request.build(Tracking, "logger"), request.values["trainer"]
    name = Path(str((request.choices or {}).get("model"))).name
    run = Run(request.folder(f"runs/{name}"), name, monitor, options.checkpoint_every, trainer)
    for key in trainer:
        known = inspect.signature(pl.Trainer).parameters
        require(key in known, f"There is no key trainer.{key}.{suggestion(key, known)}")
    run.check_trainer()

    kind, model_options = locate("model", request.values["model"])
    require(
        isinstance(kind, type) and issubclass(kind, Beamformer | SpectrumNetwork),
        "model._target_ must be a subclass of thzjrc.models.Beamformer or thzjrc.models.SpectrumNetwork.",
    )
    initial = load_network(options.init) if options.init else None
    if initial:
        require(type(initial) is kind, f"init={options.init} holds a {initial.class_name()}. Set model= to match it.")
        model_options = initial.options
    is_beamformer = issubclass(kind, Beamformer)
    metrics = [f"val/{score}" for score in ("loss", *(BeamformerTask if is_beamformer else DirectionTask).SCORES)]
    require(monitor.metric in metrics, f"monitor.metric={monitor.metric} must be one of {', '.join(metrics)}.")

    dataset = open_dataset(source.path) if source.path else None
    if dataset:
        request = _inherit(request, dataset, is_beamformer)
    elif initial:
        request = request.inheriting({"system": to_plain(initial.system)})
    scenario = request.build(Scenario)
    if initial:
        initial.check_system(scenario.system)
    if "targets" in model_options and not initial and "model.targets" not in request.typed:
        model_options["targets"] = scenario.scene.count  # the dataset may have changed it
    build = partial(_build, kind, scenario, model_options, options.init)
    copies = 3 if optimizer.name == "sgd" else 4
    if trainer["accelerator"] == "cpu":
        check_memory(
            partial(_build, kind, scenario, model_options, None), copies, data.batch_size, local_processes(trainer)
        )

    if not is_beamformer:
        check_resolvable(scenario.scene.count, scenario.system.rf_chains)
        low, high = scenario.scene.elevation
        require(low == high, f"model={name} searches in azimuth alone. Give scene.elevation two equal ends.")
        dataset = None
    elif source.generate and not dataset:
        drawn = {key: getattr(scenario, key) for key in ("system", "propagation", "scene", "eta", "snr_db")}
        config = DatasetConfig(**drawn, seed=source.seed, channels=source.channels, scenes=source.scenes)
        dataset = open_dataset(matching_store(config, source.root))
    elif not dataset and kind.needs_labels:
        raise UserError(f"model={name} trains on labels. Give data.path= from thzjrc-generate, or data.generate=true.")

    settings = {key: value for key, value in request.values.items() if key not in NOT_SETTINGS}
    origin = {"model": name, "seed": scenario.seed, "settings": settings | {"dataset_hash": dataset and dataset.hash}}
    if dataset:
        origin["seen"] = dataset.seen_channels() | (initial.origin.get("seen", {}) if initial else {})
    return Job(run, build, scenario, data, dataset.store.path if dataset else None, optimizer, tracking, origin)


def _inherit(request: Request, dataset: Dataset, everything: bool) -> Request:
    keys = ("system", "propagation", "scene", "eta") if everything else ("system",)
    stored = {key: to_plain(dataset.config)[key] for key in keys}
    request = request.inheriting(stored)
    changed = differences(stored, {key: request.values[key] for key in keys})
    require(
        not changed, f"{dataset.store.path} was made otherwise: {changed}. Leave those keys out, or generate again."
    )
    return request


def _build(kind: type[Network], scenario: Scenario, options: dict[str, Any], init: Path | None) -> Network:
    torch.manual_seed(scenario.seed)
    try:
        network = kind(scenario.system, **options)
    except TypeError as error:
        raise UserError(f"The model's keys do not fit {kind.__name__}: {first_line(error)}") from error
    if init:
        network.load_state_dict(load_network(init).state_dict())
    return network


def _fit(job: Job) -> None:
    _quieten_lightning()
    network, seed = job.build(), job.scenario.seed
    network.origin = job.origin
    task: Task
    data: Cases
    if isinstance(network, SpectrumNetwork):
        task, data = DirectionTask(network, job.optimizer, seed), Echoes(job.scenario, job.data, network.receiver)
    else:
        task, dense = BeamformerTask(network, job.optimizer, seed), bool(network.needs_dense_channel)
        data = (
            StoredBeams(open_dataset(job.dataset_path), job.data, seed, dense)
            if job.dataset_path
            else FreshBeams(job.scenario, job.data, dense)
        )
    tracking = job.tracking if is_main_process() else replace(job.tracking, mode="disabled")
    with tracking.run("train", job.run.folder, job.origin["settings"], job.run.record.get("wandb_id")) as tracker:
        job.run.fit(task, data, [WandbLogger(experiment=tracker)] if tracker else [])


def _quieten_lightning() -> None:
    for package in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(package).setLevel(logging.WARNING)
    for message in ("is smaller than the logging interval", "LeafSpec", "exists and is not empty", "You're resuming"):
        warnings.filterwarnings("ignore", f".*{message}")
