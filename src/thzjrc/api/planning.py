"""From a training job's settings to a checked `Job`. Each setting takes effect, or is refused before any work."""

import inspect
import os
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from thzjrc.api.methods import locate
from thzjrc.api.settings import Settings
from thzjrc.data_gen import Dataset, DatasetConfig, Scenario, open_dataset
from thzjrc.data_gen.generation import matching_store
from thzjrc.errors import UserError, first_line, require
from thzjrc.estimation.directions import check_resolvable
from thzjrc.models import Beamformer, DeepBFPilots, Network, SpectrumNetwork, load_network
from thzjrc.models.modules import BeamformerTask, DirectionTask, OptimizerSettings
from thzjrc.models.precision import real_layers
from thzjrc.notes import note
from thzjrc.settings import as_plain, differences, fingerprint, flatten, to_plain
from thzjrc.training.data import DataSettings
from thzjrc.training.distributed import local_processes, on_cpu, world_size
from thzjrc.training.job import Job
from thzjrc.training.memory import check_memory
from thzjrc.training.monitor import Monitor, own_mode
from thzjrc.training.run import Run
from thzjrc.training.signals import slurm_job
from thzjrc.training.tracking import Tracking
from thzjrc.training.trainer_keys import fitted, has_own_limit, is_mixed

NOT_SETTINGS = ("out", "resume", "logger", "checkpoint_every")  # they do not change the weights
ECHO_KEYS = ("echo_snr_db", "snapshots", "coherent_share", "least_snapshots", "least_targets", "echo_spread_db")
STORE_KEYS = ("root", "channels", "scenes", "seed")
ERROR_KEYS = ("channel_error_db", "direction_error_deg")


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


def plan(settings: Settings) -> tuple[Job, bool]:
    """The job, and whether it resumes. Checks go cheapest first, and nothing is written but a dataset asked for."""
    options, data = settings.build(Options), settings.build(DataSettings, "data")
    source, optimizer = settings.build(DataSource, "data"), settings.build(OptimizerSettings, "optimizer")
    tracking, name = settings.build(Tracking, "logger"), Path(settings.choice("model")).name
    run = Run(
        _folder(settings, name),
        name,
        settings.build(Monitor, "monitor"),
        options.checkpoint_every,
        settings.values["trainer"],
    )
    run.check_trainer()
    kind, model_options = locate("model", settings.values["model"])
    require(
        isinstance(kind, type) and issubclass(kind, Beamformer | SpectrumNetwork),
        "model._target_ must be a subclass of thzjrc.models.Beamformer or thzjrc.models.SpectrumNetwork.",
    )
    is_beamformer = issubclass(kind, Beamformer)
    _check_monitor(settings, run, is_beamformer)
    _check_idle(settings, kind, source)
    initial = _initial(settings, options, kind, model_options)

    dataset = open_dataset(source.path) if source.path else None
    if dataset:
        settings = _inherit(settings, dataset, is_beamformer)
    elif initial:
        settings = settings.inheriting({"system": to_plain(initial.system)})
    scenario = settings.build(Scenario)
    if dataset and not settings.asked("snr_db"):
        scenario = replace(scenario, snr_db=dataset.config.snr_db)
    if initial:
        initial.check_system(scenario.system)
        model_options = initial.options
    elif "targets" in model_options and "model.targets" not in settings.typed:
        model_options["targets"] = scenario.scene.count  # the dataset may have changed it
    outline = _checked_outline(partial(_build, kind, scenario, model_options, None), run, scenario, data, optimizer)

    if not is_beamformer:
        dataset = None
    elif source.generate and not dataset:
        drawn = {key: getattr(scenario, key) for key in ("system", "propagation", "scene", "eta", "snr_db")}
        config = DatasetConfig(**drawn, seed=source.seed, channels=source.channels, scenes=source.scenes)
        dataset = open_dataset(matching_store(config, source.root))
    elif not dataset and (kind.needs_labels or issubclass(kind, DeepBFPilots)):
        what = "trains on labels" if kind.needs_labels else "learns one site"
        raise UserError(f"model={name} {what}. Give data.path= from thzjrc-generate, or data.generate=true.")

    build = partial(_build, kind, scenario, model_options, settings.objects.get("init", options.init))
    job = Job(run, build, scenario, data, dataset.store.path if dataset else None, optimizer, tracking, {})
    resume = options.resume or _was_requeued(run)
    run = _settled(settings, job, outline, resume)
    recorded = {key: value for key, value in settings.values.items() if key not in NOT_SETTINGS}
    recorded["monitor"] = recorded["monitor"] | {"mode": run.monitor.mode}
    recorded["trainer"] = recorded["trainer"] | {"max_epochs": run.trainer.get("max_epochs")}
    origin = {"model": name, "seed": scenario.seed, "settings": recorded | {"dataset_hash": dataset and dataset.hash}}
    if dataset:
        origin |= _provenance(dataset, data, initial, issubclass(kind, DeepBFPilots))
    return replace(job, run=run, origin=origin), resume


def _folder(settings: Settings, name: str) -> Path:
    out, root = settings.values["out"], settings.values["trainer"].get("default_root_dir")
    require(
        not (out and root) or Path(out) == Path(root),
        "out= and trainer.default_root_dir both name the run's folder. Keep out=.",
    )
    if not (out or root) and (job := slurm_job()):  # the same for every task, and after a requeue
        return Path(f"runs/{name}/slurm_{job}_{fingerprint(settings.values)[:6]}")
    return Path(str(root)) if root else settings.folder(f"runs/{name}")


def _was_requeued(run: Run) -> bool:
    record = run.record
    restarted = record.get("status") == "requeued" or os.environ.get("SLURM_RESTART_COUNT", "0") != "0"
    return restarted and slurm_job() is not None and record.get("slurm_job") == slurm_job()


def _check_monitor(settings: Settings, run: Run, is_beamformer: bool) -> None:
    monitor, trainer = run.monitor, run.trainer
    metrics = [f"val/{score}" for score in ("loss", *(BeamformerTask if is_beamformer else DirectionTask).SCORES)]
    require(monitor.metric in metrics, f"monitor.metric={monitor.metric} must be one of {', '.join(metrics)}.")
    if trainer.get("limit_val_batches") == 0:
        for key in ("monitor.metric", "monitor.mode", "monitor.patience", "trainer.val_check_interval"):
            require(not settings.chose(key), f"{key} needs validation, which trainer.limit_val_batches=0 turns off.")
    require(
        trainer.get("max_epochs") != -1 or has_own_limit(trainer) or monitor.patience,
        "trainer.max_epochs=-1 would never end. Add trainer.max_steps, trainer.max_time or monitor.patience.",
    )
    if trainer.get("enable_checkpointing") is False:
        require(
            not settings.values["resume"] and not settings.chose("checkpoint_every"),
            "trainer.enable_checkpointing=false leaves nothing to resume from. Leave out resume and checkpoint_every.",
        )


def _check_idle(settings: Settings, kind: type[Network], source: DataSource) -> None:
    """Refuse a typed key that this model, or this source of data, would never read."""
    model = f"model={settings.choice('model')}"
    if issubclass(kind, SpectrumNetwork):
        unread = ["generate", *STORE_KEYS, *ERROR_KEYS, "buffer_mb", "positions"]
        idle = dict.fromkeys(("eta", "snr_db", "propagation", "sounding", *(f"data.{key}" for key in unread)), model)
    else:
        from_pilots = issubclass(kind, DeepBFPilots)
        unread = [*ECHO_KEYS, *((*ERROR_KEYS, "buffer_mb") if from_pilots else ("positions",))]
        idle = dict.fromkeys([*["sounding"] * (not from_pilots), *(f"data.{key}" for key in unread)], model)
        if source.path:
            idle |= {f"data.{key}": "data.path" for key in (*STORE_KEYS, *["generate"] * source.generate)}
        elif not source.generate:
            idle |= {f"data.{key}": "data.generate=false" for key in (*STORE_KEYS, "buffer_mb")}
    for key in sorted(settings.typed):
        cause = idle.get(key) or idle.get(key.partition(".")[0])
        require(not cause, f"{key} has no effect with {cause}. Leave it out.")


def _initial(
    settings: Settings, options: Options, kind: type[Network], model_options: dict[str, Any]
) -> Network | None:
    if not options.init:
        return None
    initial = settings.objects["init"] if "init" in settings.objects else load_network(options.init)
    require(type(initial) is kind, f"init={options.init} holds a {type(initial).__name__}. Set model= to match it.")
    chosen = [key for key in model_options if settings.chose(f"model.{key}") or settings.chose(f"sounding.{key}")]
    stored, asked = ({key: as_plain(each.get(key)) for key in chosen} for each in (initial.options, model_options))
    changed = differences(stored, asked, "model.")
    require(not changed, f"init={options.init} brings its own architecture: {changed}. Leave those keys out.")
    return initial


def _inherit(settings: Settings, dataset: Dataset, everything: bool) -> Settings:
    keys = ("system", "propagation", "scene", "eta") if everything else ("system",)
    stored = {key: to_plain(dataset.config)[key] for key in keys}
    settings = settings.inheriting(stored)
    changed = differences(stored, {key: settings.values[key] for key in keys})
    require(
        not changed, f"{dataset.store.path} was made otherwise: {changed}. Leave those keys out, or generate again."
    )
    return settings


def _checked_outline(
    build: Any, run: Run, scenario: Scenario, data: DataSettings, optimizer: OptimizerSettings
) -> Network:
    """The network without its weights, once it is known to suit the machine and the scenes."""
    with torch.device("meta"):
        outline = build()
    if on_cpu(run.trainer):
        check_memory(
            lambda: outline, 3 if optimizer.name == "sgd" else 4, data.batch_size, local_processes(run.trainer)
        )
    require(
        not is_mixed(run.trainer) or real_layers(outline),
        f"trainer.precision={run.trainer.get('precision')} would change nothing: model={run.name} is all complex "
        "algebra, which needs single precision. Leave it out.",
    )
    if isinstance(outline, SpectrumNetwork):
        scene = scenario.scene
        check_resolvable(scene.count, scenario.system.rf_chains)
        require(
            (data.least_targets or 1) <= scene.count, f"data.least_targets must not pass scene.count={scene.count}."
        )
        require(
            outline.grid.angles == 2 or scene.elevation[0] == scene.elevation[1],
            f"model={run.name} searches in azimuth alone. Give scene.elevation two equal ends.",
        )
    return outline


def _settled(settings: Settings, job: Job, outline: Network, resume: bool) -> Run:
    """The run with its limits fitted to the data. One that resumes keeps the defaults that it began with."""
    run, ours = job.run, not settings.chose("trainer.max_epochs")
    trainer, monitor = dict(run.trainer), run.monitor
    if resume and run.has_work and (began := run.record.get("settings")):
        if ours and has_own_limit(trainer):
            trainer["max_epochs"], ours = began["trainer"].get("max_epochs"), False
        if settings.values["monitor"]["mode"] is None and began["monitor"]["metric"] == monitor.metric:
            monitor = replace(monitor, mode=began["monitor"]["mode"])
    if monitor.mode != own_mode(monitor.metric):
        better = "lower" if monitor.mode == "max" else "higher"
        note(f"{monitor.metric} is better when {better}, so monitor.mode={monitor.mode} keeps the worst network.")
    trainer = fitted(trainer, job.cases(outline).batch_counts(world_size(trainer)), ours)

    defaults = flatten(Settings.of("train", {}).values)
    added = {key: value for key, value in defaults.items() if not key.startswith(("model.", "trainer."))}
    added |= {
        f"model.{key}": each.default for key, each in inspect.signature(type(outline).__init__).parameters.items()
    }
    return replace(run, trainer=trainer, monitor=monitor, added_defaults=added)


def _provenance(dataset: Dataset, data: DataSettings, initial: Network | None, from_pilots: bool) -> dict[str, Any]:
    """What an evaluation must know: which rows of a file are spent, and for pilots, which site was learned."""
    seen = dict(initial.origin.get("seen", {})) if initial else {}
    seen |= {fingerprint: max(row, seen.get(fingerprint, 0)) for fingerprint, row in dataset.seen_channels().items()}
    if not from_pilots:
        return {"seen": seen}
    site = {"path": str(dataset.store.path.absolute()), "positions": len(dataset.training_positions(data.positions))}
    return {"seen": seen, "site": site | {"file": dataset.config.imported and dataset.config.imported.fingerprint}}


def _build(kind: type[Network], scenario: Scenario, options: dict[str, Any], init: Any, **settled: Any) -> Network:
    torch.manual_seed(scenario.seed)
    try:
        network = kind(scenario.system, **options | settled)
    except TypeError as error:
        raise UserError(f"The model's keys do not fit {kind.__name__}: {first_line(error)}") from error
    if init:
        network.load_state_dict((init if isinstance(init, Network) else load_network(init)).state_dict())
    return network
