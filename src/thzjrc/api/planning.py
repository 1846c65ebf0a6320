"""From a training job's settings to a checked `Job`. Each setting takes effect, or is refused before any work."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from thzjrc.api.callbacks import own_callbacks
from thzjrc.api.loggers import tracking_of
from thzjrc.api.model import Model
from thzjrc.api.named import as_named
from thzjrc.api.optimizers import optimizer_settings, with_plain_defaults
from thzjrc.api.task import check_keys_are_read, open_task, with_store
from thzjrc.config.compose import CONF
from thzjrc.config.settings import Settings, command_line
from thzjrc.errors import require
from thzjrc.models import Network
from thzjrc.models.precision import real_layers
from thzjrc.models.recipes import parameters_of
from thzjrc.notes import note
from thzjrc.physics import Sounding
from thzjrc.settings import fingerprint, flatten, from_plain, to_plain
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.tasks.contract import Task
from thzjrc.training.data import DataSettings
from thzjrc.training.distributed import local_processes, on_cpu, world_size
from thzjrc.training.job import Job
from thzjrc.training.memory import check_memory, outline_of
from thzjrc.training.monitor import Monitor, own_mode, usual_metric
from thzjrc.training.optimizers import OptimizerSettings
from thzjrc.training.run import Run
from thzjrc.training.signals import slurm_job
from thzjrc.training.trainer_keys import fitted, has_own_limit, is_mixed

NOT_SETTINGS = ("out", "resume", "logger", "checkpoint_every", "callbacks")  # a resumed run may change them


@dataclass(frozen=True)
class Options:
    resume: bool
    checkpoint_every: int
    init: Path | None


@dataclass(frozen=True)
class Plan:
    job: Job
    resume: bool
    model: Model
    task: Task


def plan(settings: Settings) -> Plan:
    """Checks go cheapest first, and nothing is written but a dataset that was asked for."""
    settings = as_named(settings)
    options = settings.build(Options)
    tracking = tracking_of(settings)
    run = _checked_run(settings, options)
    callbacks = own_callbacks(settings)
    resume = options.resume or _was_requeued(run)
    began = run.record.get("settings") if resume and run.has_work else None
    settings = _as_begun(settings, began) if began else settings
    model = Model.of(settings)
    settings = with_plain_defaults(settings, not model.network_kind, began)
    run = replace(run, trainer=settings.values["trainer"])
    optimizer = optimizer_settings(settings)
    kind = model.task_kind(settings)
    check_keys_are_read(settings, kind, is_plain=not model.network_kind)
    settings, task = open_task(settings, kind, model.system)
    settings, task = _with_usual_aims(settings, task, began)
    run = _monitoring(run, settings, task)
    settings, task, model, outline = _fitted_together(settings, task, model, run, optimizer)

    run = _settled(settings, run, task, outline, began)
    origin = _origin(settings, run, task, model, outline)
    job = Job(task, partial(model.build, task), run, optimizer, tracking, origin, callbacks, not model.starts_from_seed)
    return Plan(job, resume, model, task)


def _as_begun(settings: Settings, began: dict[str, Any]) -> Settings:
    """A run that began before a model's entry had a range of pilot SNRs goes on without one."""
    if "pilot_snr_db" not in began["data"] and not settings.chose("data.pilot_snr_db"):
        return settings.changed({"data.pilot_snr_db": None})
    return settings


def _with_usual_aims(settings: Settings, task: Task, began: dict[str, Any] | None) -> tuple[Settings, Task]:
    """With the monitor and the loss that the user left open. A run that resumes keeps those that it began with."""
    if settings.values["monitor"]["metric"] is None:
        usual = usual_metric(is_scored=bool(task.benchmark) or not isinstance(task, BuiltInTask))
        settings = settings.changed({"monitor.metric": began["monitor"]["metric"] if began else usual})
    if not (isinstance(task, BuiltInTask) and task.objective.name == "score" and task.own_loss is None):
        return settings, task
    if settings.chose("model.learns_from") or (began and began["loss"] is None):
        return settings, task.changed(own_loss="own")
    return settings.changed({"loss": "score"}), task


def _monitor(settings: Settings) -> Monitor:
    return from_plain(Monitor, {key: x for key, x in settings.values["monitor"].items() if x is not None}, "monitor")


def _checked_run(settings: Settings, options: Options) -> Run:
    name = settings.objects.get("name") or Path(settings.choice("model")).name
    monitor = _monitor(settings)
    run = Run(_folder(settings, name), name, monitor, options.checkpoint_every, settings.values["trainer"])
    run.check_trainer()
    return replace(run, draws_curves=settings.values["effort"] != "quick")


def _fitted_together(
    settings: Settings, task: Task, model: Model, run: Run, optimizer: OptimizerSettings
) -> tuple[Settings, Task, Model, Network]:
    """A network that knows its shapes is checked before any dataset is made. A plain module needs the data first."""
    if isinstance(task, BuiltInTask) and not model.network_kind:
        task = with_store(task, settings, None, f"task={task.name}")
    model = model.suited_to(task, settings)
    outline = _checked_outline(partial(model.build, task), run, task.data, optimizer, not model.is_instance)
    settings, task = _following(settings, task, outline)
    task.check(outline)
    if isinstance(task, BuiltInTask) and model.network_kind:
        task = with_store(task, settings, model.network_kind, f"model={run.name}")
    return settings, task, model, outline


def _following(settings: Settings, task: Task, network: Network) -> tuple[Settings, Task]:
    """Where the user left the sounding alone, the network's own counts, and is what the run records."""
    if not isinstance(own := getattr(network, "sounding", None), Sounding):
        return settings, task
    left = {key: value for key, value in to_plain(own).items() if not settings.chose(f"sounding.{key}")}
    settings = settings.changed({"sounding": left})
    return settings, task.changed(sounding=settings.build(Sounding, "sounding"))


def _origin(settings: Settings, run: Run, task: Task, model: Model, outline: Network) -> dict[str, Any]:
    recorded = {key: value for key, value in settings.values.items() if key not in NOT_SETTINGS}
    recorded["monitor"] = recorded["monitor"] | {"mode": run.monitor.mode}
    recorded["trainer"] = recorded["trainer"] | {"max_epochs": run.trainer.get("max_epochs")}
    recorded["dataset_hash"] = task.dataset and task.dataset.hash
    if model.is_instance:  # so that another module cannot resume this one's run
        layers = {
            "layers": fingerprint({"repr": repr(outline)}),
            "parameters": outline.parameter_count,
        }
        recorded["model"] = recorded["model"] | layers
    is_packaged = run.name == settings.choice("model") and (CONF / f"model/{run.name}.yaml").is_file()
    origin = {"model": run.name, "name": model.class_name if is_packaged else run.name, "seed": task.seed}
    origin["command"] = command_line(settings, "train")
    return origin | {"settings": recorded} | task.provenance(outline, model.initial and model.initial.origin)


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


def _monitoring(run: Run, settings: Settings, task: Task) -> Run:
    """The run, watching one of the task's metrics in its own direction."""
    monitor = _monitor(settings)
    trainer = run.trainer
    names = ["val/loss", *(f"val/{metric.name}" for metric in task.all_metrics)]
    require(monitor.metric in names, f"monitor.metric={monitor.metric} must be one of {', '.join(names)}.")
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
    mode = settings.values["monitor"]["mode"] or own_mode(monitor.metric, task.all_metrics)
    return replace(run, monitor=replace(monitor, mode=mode))  # type: ignore[arg-type]


def _checked_outline(
    build: Callable[[], Network], run: Run, data: DataSettings, optimizer: OptimizerSettings, may_be_huge: bool
) -> Network:
    """The network, if possible without its weights, once it is known to suit the machine."""
    outline = outline_of(build) if may_be_huge else build()
    require(any(each.requires_grad for each in outline.parameters()), f"model={run.name} has no parameter to train.")
    if on_cpu(run.trainer):
        copies = 3 if optimizer.name == "sgd" else 4
        check_memory(lambda: outline, copies, data.batch_size, local_processes(run.trainer))
    require(
        not is_mixed(run.trainer) or real_layers(outline),
        f"trainer.precision={run.trainer.get('precision')} would change nothing: model={run.name} is all complex "
        "algebra, which needs single precision. Leave it out.",
    )
    return outline


def _settled(settings: Settings, run: Run, task: Task, outline: Network, began: dict[str, Any] | None) -> Run:
    """The run with its limits fitted to the data. One that resumes keeps the defaults that it began with."""
    trainer, monitor, epochs_are_ours = dict(run.trainer), run.monitor, not settings.chose("trainer.max_epochs")
    if began:
        if epochs_are_ours and has_own_limit(trainer):
            trainer["max_epochs"], epochs_are_ours = began["trainer"].get("max_epochs"), False
        if settings.values["monitor"]["mode"] is None and began["monitor"]["metric"] == monitor.metric:
            monitor = replace(monitor, mode=began["monitor"]["mode"])
    if monitor.mode != own_mode(monitor.metric, task.all_metrics):
        better = "lower" if monitor.mode == "max" else "higher"
        note(f"{monitor.metric} is better when {better}, so monitor.mode={monitor.mode} keeps the worst network.")
    trainer = fitted(trainer, task.training_data(outline).batch_counts(world_size(trainer)), epochs_are_ours)
    return replace(run, trainer=trainer, monitor=monitor, added_defaults=_defaults(task, outline))


def _defaults(task: Task, network: Network) -> dict[str, Any]:
    """What an older run's record means by a key that it lacks."""
    ours = flatten(Settings.of("train", {}).values)
    if isinstance(task, BuiltInTask) and task.system.users and task.scenario.propagation.room and not task.dataset:
        ours["user_power"] = "equal"
    own = {f"model.{key}": each.default for key, each in parameters_of(type(network)).items()}
    return {key: value for key, value in ours.items() if not key.startswith(("model.", "trainer."))} | own
