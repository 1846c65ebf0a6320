"""From a training job's settings to a checked `Job`. Each setting takes effect, or is refused before any work."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field
from torch import nn

from thzjrc.api.built_in_task import check_keys_are_read, with_default_loss, with_sounding_of
from thzjrc.api.callbacks import check_directions, own_callbacks
from thzjrc.api.loggers import tracking_of
from thzjrc.api.model import Model
from thzjrc.api.model_keys import model_of, suited_model, task_kind_for
from thzjrc.api.named import as_named
from thzjrc.api.optimizers import check_optimizer, optimizer_settings, with_plain_defaults
from thzjrc.api.resuming import implied_settings, with_first_defaults
from thzjrc.api.task import open_task
from thzjrc.config.compose import CONF
from thzjrc.config.settings import Settings, command_line
from thzjrc.errors import require
from thzjrc.models import Network
from thzjrc.models.weights import parameter_count
from thzjrc.notes import note
from thzjrc.settings import fingerprint, flatten, from_plain, shareable
from thzjrc.tasks.harness import Harness
from thzjrc.training.averaging import check_averaging
from thzjrc.training.distributed import world_size
from thzjrc.training.job import Job
from thzjrc.training.monitor import Monitor, own_mode, usual_metric
from thzjrc.training.record import upgrade_run_record
from thzjrc.training.run import Run
from thzjrc.training.signals import slurm_job
from thzjrc.training.trainer_keys import fitted, has_own_limit

# A resumed run may change these.
NOT_SETTINGS = ("out", "resume", "logger", "checkpoint_every", "callbacks", "report_trials")


@dataclass(frozen=True)
class TrainKeys:
    resume: bool
    checkpoint_every: int
    init: Path | None
    report_trials: Annotated[int, Field(ge=0, le=10**4)]


def resolve(settings: Settings) -> tuple[Job, Model]:
    """Checks go cheapest first, and nothing is written but a dataset that was asked for."""
    settings = as_named(settings)
    options = settings.build(TrainKeys)
    tracking = tracking_of(settings)
    run = _checked_run(settings, options)
    callbacks = own_callbacks(settings)
    resume = options.resume or run.was_requeued
    model = model_of(settings)
    settings = with_plain_defaults(settings, not model.network_kind)
    if resume and run.has_work:
        settings = with_first_defaults(settings, upgrade_run_record(run.record))
    run = replace(run, trainer=settings.values["trainer"])
    optimizer = optimizer_settings(settings)

    kind = task_kind_for(model, settings)
    check_keys_are_read(settings, kind, is_plain=not model.network_kind)
    settings, task = open_task(settings, kind, model.system)
    settings = with_default_loss(settings, task)
    if settings.values["monitor"]["metric"] is None:
        settings = settings.changed({"monitor.metric": usual_metric(task.is_scored)})
    run = _with_monitor(run, settings, task)
    check_optimizer(optimizer, run.monitor)
    check_directions(callbacks, task)

    # A plain module takes its shapes from the data. Any other network is checked before a dataset is made.
    if not model.network_kind:
        task = task.with_dataset(None, f"task={task.name}")
    model = suited_model(model, task, settings)
    meta_network = model.checked_meta_network(task, run, optimizer)
    settings, task = with_sounding_of(meta_network, settings, task)
    task.check(meta_network)
    if model.network_kind:
        task = task.with_dataset(model.network_kind, f"model={run.name}")

    run = _with_limits(run, settings, task, meta_network)
    check_averaging(callbacks, run.trainer)
    origin = _origin(settings, run, task, model, meta_network)
    if resume:
        run = replace(run, implied=implied_settings(origin["settings"], task, meta_network))
    build = partial(model.build, task)
    return Job(task, build, run, optimizer, tracking, origin, callbacks, not model.starts_from_seed, resume), model


def _monitor(settings: Settings) -> Monitor:
    return from_plain(Monitor, {key: x for key, x in settings.values["monitor"].items() if x is not None}, "monitor")


def _checked_run(settings: Settings, options: TrainKeys) -> Run:
    name = settings.objects.get("name") or Path(settings.choice("model")).name
    monitor = _monitor(settings)
    run = Run(_folder(settings, name), name, monitor, options.checkpoint_every, settings.values["trainer"])
    run.check_trainer()
    return replace(run, draws_curves=settings.values["effort"] != "quick")


def _origin(settings: Settings, run: Run, task: Harness, model: Model, meta_network: Network) -> dict[str, Any]:
    recorded = {key: value for key, value in settings.values.items() if key not in NOT_SETTINGS}
    recorded["monitor"] = recorded["monitor"] | {"mode": run.monitor.mode}
    recorded["trainer"] = recorded["trainer"] | {"max_epochs": run.trainer.get("max_epochs")}
    recorded["dataset_hash"] = task.dataset and task.dataset.hash
    if model.is_instance:  # so that another module cannot resume this one's run
        layers = {
            "layers": fingerprint({"repr": repr(meta_network)}),
            "parameters": parameter_count(meta_network),
            "architecture": ", ".join(_layer(each) for each in model.target.modules() if not list(each.children())),
        }
        recorded["model"] = recorded["model"] | layers
    is_packaged = run.name == settings.choice("model") and (CONF / f"model/{run.name}.yaml").is_file()
    origin = {"model": run.name, "name": model.class_name if is_packaged else run.name, "seed": task.seed}
    # A checkpoint keeps only the names of the files that it came from, which need not tell two of them apart.
    origin["inputs"] = fingerprint({key: x for key, x in flatten(recorded).items() if shareable(x) != x})
    origin["command"] = command_line(settings, "train")
    return (
        origin | {"settings": recorded} | task.provenance(meta_network, model.initial.origin if model.initial else None)
    )


def _layer(layer: nn.Module) -> str:
    sizes = next((list(each.shape) for each in layer.parameters()), [])
    return f"{type(layer).__name__} {'×'.join(map(str, sizes))}".strip()


def _folder(settings: Settings, name: str) -> Path:
    out = settings.values["out"]
    root = settings.values["trainer"].get("default_root_dir")
    require(
        not (out and root) or Path(out) == Path(root),
        "out= and trainer.default_root_dir both name the run's folder. Keep out=.",
    )
    if not (out or root) and (job := slurm_job()):  # the same for every task, and after a requeue
        return Path(f"runs/{name}/slurm_{job}_{fingerprint(settings.values)[:6]}")
    return Path(str(root)) if root else settings.folder(f"runs/{name}")


def _with_monitor(run: Run, settings: Settings, task: Harness) -> Run:
    """The run, watching one of the task's metrics in its own direction."""
    monitor = _monitor(settings)
    trainer = run.trainer
    names = ["val/loss", *(f"val/{metric.name}" for metric in task.all_metrics)]
    require(monitor.metric in names, f"monitor.metric={monitor.metric} must be one of {', '.join(names)}.")
    if trainer.get("limit_val_batches") == 0:
        for key in ("monitor.metric", "monitor.mode", "monitor.patience", "trainer.val_check_interval"):
            require(not settings.is_given(key), f"{key} needs validation, which trainer.limit_val_batches=0 turns off.")
    require(
        trainer.get("max_epochs") != -1 or has_own_limit(trainer) or monitor.patience,
        "trainer.max_epochs=-1 would never end. Add trainer.max_steps, trainer.max_time or monitor.patience.",
    )
    if trainer.get("enable_checkpointing") is False:
        require(
            not settings.values["resume"] and not settings.is_given("checkpoint_every"),
            "trainer.enable_checkpointing=false leaves nothing to resume from. Leave out resume and checkpoint_every.",
        )
    mode = settings.values["monitor"]["mode"] or own_mode(monitor.metric, task.all_metrics)
    return replace(run, monitor=replace(monitor, mode=mode))


def _with_limits(run: Run, settings: Settings, task: Harness, meta_network: Network) -> Run:
    """The run with its limits fitted to the data."""
    monitor = run.monitor
    if monitor.mode != own_mode(monitor.metric, task.all_metrics):
        better = "lower" if monitor.mode == "max" else "higher"
        note(f"{monitor.metric} is better when {better}, so monitor.mode={monitor.mode} keeps the worst network.")
    counts = task.training_data(meta_network).batch_counts(world_size(run.trainer))
    epochs_are_ours = not settings.is_given("trainer.max_epochs") and "trainer.max_epochs" not in settings.stated
    return replace(run, trainer=fitted(run.trainer, counts, epochs_are_ours))
