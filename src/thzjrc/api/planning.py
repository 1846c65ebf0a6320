"""From a training job's settings to a checked `Job`. Each setting takes effect, or is refused before any work."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from thzjrc.api.built_in_task import check_keys_are_read, with_default_loss, with_sounding_of
from thzjrc.api.callbacks import check_directions, own_callbacks
from thzjrc.api.loggers import tracking_of
from thzjrc.api.model import Model
from thzjrc.api.model_keys import model_of, suited_model, task_kind_for
from thzjrc.api.named import as_named
from thzjrc.api.optimizers import check_optimizer, optimizer_settings, with_plain_defaults
from thzjrc.api.task import open_task
from thzjrc.config.compose import CONF
from thzjrc.config.settings import Settings, command_line
from thzjrc.errors import require
from thzjrc.models import Network
from thzjrc.models.recipes import parameters_of
from thzjrc.models.weights import parameter_count
from thzjrc.notes import note
from thzjrc.settings import fingerprint, flatten, from_plain, shareable
from thzjrc.tasks.contract import Task
from thzjrc.training.averaging import check_averaging
from thzjrc.training.distributed import world_size
from thzjrc.training.job import Job
from thzjrc.training.monitor import Monitor, own_mode
from thzjrc.training.run import Run
from thzjrc.training.signals import slurm_job
from thzjrc.training.trainer_keys import fitted, has_own_limit

NOT_SETTINGS = ("out", "resume", "logger", "checkpoint_every", "callbacks")  # a resumed run may change them


@dataclass(frozen=True)
class Options:
    resume: bool
    checkpoint_every: int
    init: Path | None


def plan(settings: Settings) -> tuple[Job, Model]:
    """Checks go cheapest first, and nothing is written but a dataset that was asked for."""
    settings = as_named(settings)
    options = settings.build(Options)
    tracking = tracking_of(settings)
    run = _checked_run(settings, options)
    callbacks = own_callbacks(settings)
    resume = options.resume or run.was_requeued
    began = run.record.get("settings") if resume and run.has_work else None
    if began and "pilot_snr_db" not in began["data"] and not settings.is_given("data.pilot_snr_db"):
        settings = settings.changed({"data.pilot_snr_db": None})  # it began before models had a range of pilot SNRs

    model = model_of(settings)
    settings = with_plain_defaults(settings, not model.network_kind, began)
    run = replace(run, trainer=settings.values["trainer"])
    optimizer = optimizer_settings(settings)

    kind = task_kind_for(model, settings)
    check_keys_are_read(settings, kind, is_plain=not model.network_kind)
    settings, task = open_task(settings, kind, model.system)
    settings, task = with_default_loss(settings, task, began)
    if settings.values["monitor"]["metric"] is None:
        settings = settings.changed({"monitor.metric": began["monitor"]["metric"] if began else task.default_monitor})
    run = _with_monitor(run, settings, task)
    check_optimizer(optimizer, run.monitor)
    check_directions(callbacks, task)

    # A plain module takes its shapes from the data. Any other network is checked before a dataset is made.
    if not model.network_kind:
        task = task.with_dataset(None, f"task={task.name}")
    model = suited_model(model, task, settings)
    outline = model.checked_outline(task, run, optimizer)
    settings, task = with_sounding_of(outline, settings, task)
    task.check(outline)
    if model.network_kind:
        task = task.with_dataset(model.network_kind, f"model={run.name}")

    run = _with_limits(run, settings, task, outline, began)
    check_averaging(callbacks, run.trainer)
    origin = _origin(settings, run, task, model, outline)
    build = partial(model.build, task)
    return Job(task, build, run, optimizer, tracking, origin, callbacks, not model.starts_from_seed, resume), model


def _monitor(settings: Settings) -> Monitor:
    return from_plain(Monitor, {key: x for key, x in settings.values["monitor"].items() if x is not None}, "monitor")


def _checked_run(settings: Settings, options: Options) -> Run:
    name = settings.objects.get("name") or Path(settings.choice("model")).name
    monitor = _monitor(settings)
    run = Run(_folder(settings, name), name, monitor, options.checkpoint_every, settings.values["trainer"])
    run.check_trainer()
    return replace(run, draws_curves=settings.values["effort"] != "quick")


def _origin(settings: Settings, run: Run, task: Task, model: Model, outline: Network) -> dict[str, Any]:
    recorded = {key: value for key, value in settings.values.items() if key not in NOT_SETTINGS}
    recorded["monitor"] = recorded["monitor"] | {"mode": run.monitor.mode}
    recorded["trainer"] = recorded["trainer"] | {"max_epochs": run.trainer.get("max_epochs")}
    recorded["dataset_hash"] = task.dataset and task.dataset.hash
    if model.is_instance:  # so that another module cannot resume this one's run
        layers = {
            "layers": fingerprint({"repr": repr(outline)}),
            "parameters": parameter_count(outline),
        }
        recorded["model"] = recorded["model"] | layers
    is_packaged = run.name == settings.choice("model") and (CONF / f"model/{run.name}.yaml").is_file()
    origin = {"model": run.name, "name": model.class_name if is_packaged else run.name, "seed": task.seed}
    # A checkpoint keeps only the names of the files that it came from, which need not tell two of them apart.
    origin["inputs"] = fingerprint({key: x for key, x in flatten(recorded).items() if shareable(x) != x})
    origin["command"] = command_line(settings, "train")
    return origin | {"settings": recorded} | task.provenance(outline, model.initial.origin if model.initial else None)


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


def _with_monitor(run: Run, settings: Settings, task: Task) -> Run:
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
    return replace(run, monitor=replace(monitor, mode=mode))  # type: ignore[arg-type]


def _with_limits(run: Run, settings: Settings, task: Task, outline: Network, began: dict[str, Any] | None) -> Run:
    """The run with its limits fitted to the data. One that resumes keeps the defaults that it began with."""
    trainer = dict(run.trainer)
    monitor = run.monitor
    epochs_are_ours = not settings.is_given("trainer.max_epochs")
    if began:
        if epochs_are_ours and has_own_limit(trainer):
            trainer["max_epochs"] = began["trainer"].get("max_epochs")
            epochs_are_ours = False
        if settings.values["monitor"]["mode"] is None and began["monitor"]["metric"] == monitor.metric:
            monitor = replace(monitor, mode=began["monitor"]["mode"])
    if monitor.mode != own_mode(monitor.metric, task.all_metrics):
        better = "lower" if monitor.mode == "max" else "higher"
        note(f"{monitor.metric} is better when {better}, so monitor.mode={monitor.mode} keeps the worst network.")
    trainer = fitted(trainer, task.training_data(outline).batch_counts(world_size(trainer)), epochs_are_ours)
    return replace(run, trainer=trainer, monitor=monitor, added_defaults=_defaults(task, outline))


def _defaults(task: Task, network: Network) -> dict[str, Any]:
    """What an older run's record means by a key that it lacks."""
    ours = flatten(Settings.of("train", {}).values) | task.keys_of_older_runs()
    own = {f"model.{key}": each.default for key, each in parameters_of(type(network)).items()}
    return {key: value for key, value in ours.items() if not key.startswith(("model.", "trainer."))} | own
