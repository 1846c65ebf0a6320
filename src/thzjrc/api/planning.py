"""From a training job's settings to a checked `Job`. Each setting takes effect, or is refused before any work."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field
from torch import nn

from thzjrc.api.array import real_array
from thzjrc.api.built_in_task import as_named, check_keys_are_read
from thzjrc.api.lightning_parts import check_optimizer, optimizer_settings, own_callbacks, with_plain_defaults
from thzjrc.api.model import Model, model_of, suited_model, task_kind_for
from thzjrc.api.task import open_task
from thzjrc.config.compose import CONF
from thzjrc.config.settings import Settings, command_line
from thzjrc.errors import require
from thzjrc.models import Network
from thzjrc.models.recipes import parameters_of
from thzjrc.models.weights import parameter_count
from thzjrc.notes import note
from thzjrc.physics import Sounding
from thzjrc.schema import fingerprint, flatten, from_plain, shareable, to_plain
from thzjrc.tasks.built_in import BuiltInTask
from thzjrc.training.averaging import check_callbacks
from thzjrc.training.distributed import world_size
from thzjrc.training.job import Job
from thzjrc.training.loggers import LoggerSettings
from thzjrc.training.metrics import Monitor, all_metrics, modes_of, usual_metric
from thzjrc.training.record import upgrade_run_record
from thzjrc.training.run import Run
from thzjrc.training.setup import TrainingSetup, setup_of, system_of
from thzjrc.training.signals import slurm_job
from thzjrc.training.trainer_keys import fitted, has_own_limit

# A resumed run may change these.
NOT_SETTINGS = ("out", "resume", "logger", "checkpoint_every", "callbacks", "report_trials")
# Their defaults are worked out from other keys, by rules that a release may change.
DERIVED = ("data.pilot_snr_db", "trainer.gradient_clip_val", "optimizer.schedule", "monitor.metric", "loss")


@dataclass(frozen=True)
class TrainKeys:
    resume: bool
    checkpoint_every: int
    init: Path | None
    effort: Literal["full", "quick"]
    report_trials: Annotated[int, Field(ge=0, le=10**4)]


def resolve(settings: Settings) -> tuple[Job, Model]:
    """Checks go cheapest first, and nothing is written but a dataset that was asked for."""
    settings = as_named(settings)
    keys = settings.build(TrainKeys)
    loggers = settings.build(LoggerSettings, "logger")
    name = settings.objects.get("name") or Path(settings.choice("model")).name
    run = Run(_folder(settings, name), name, Monitor(), keys.checkpoint_every, settings.values["trainer"])
    run.check_trainer()
    callbacks = own_callbacks(settings)
    model = model_of(settings)
    settings = with_plain_defaults(settings, not model.network_kind)
    resume = keys.resume or run.was_requeued
    if resume and run.has_work:
        settings = _with_first_defaults(settings, upgrade_run_record(run.record))
    optimizer = optimizer_settings(settings)
    kind = task_kind_for(model, settings)
    check_keys_are_read(settings, kind, is_plain=not model.network_kind)
    settings, task = open_task(settings, kind, model.system)
    setup = setup_of(task)
    monitor = _monitor(settings, setup)
    run = replace(run, monitor=monitor, trainer=settings.values["trainer"], draws_curves=keys.effort != "quick")
    check_optimizer(optimizer, monitor)

    # A plain module takes its shapes from the data. Any other network is checked before a dataset is made.
    if not model.network_kind:
        setup = setup.with_dataset(None, f"task={task.name}")
    model = suited_model(model, setup.task, settings)
    meta_network = model.checked_meta_network(setup.task, run, optimizer)
    if isinstance(setup.task, BuiltInTask) and isinstance(own := getattr(meta_network, "sounding", None), Sounding):
        settings = settings.with_defaults(flatten(to_plain(own), "sounding."))
        setup = setup_of(replace(setup.task, sounding=settings.build(Sounding, "sounding")))
    setup.check(meta_network)
    if model.network_kind:
        setup = setup.with_dataset(model.network_kind, f"model={name}")

    counts = setup.data(meta_network).batch_counts(world_size(run.trainer))
    run = replace(run, trainer=fitted(run.trainer, counts, not settings.is_given("trainer.max_epochs")))
    earlier = model.earlier_origin()
    if setup.has_seen_test(earlier):
        note("the network was trained before on channels of this store's test split, so the run has no test scores.")
        run = replace(run, trainer=run.trainer | {"limit_test_batches": 0})
    check_callbacks(callbacks, run.trainer, all_metrics(task))
    origin = _origin(settings, run, setup, model, meta_network, earlier)
    if resume:
        run = replace(run, implied=_implied_settings(origin["settings"], setup, meta_network))
    build, array = partial(model.build, setup.task), real_array(settings, system_of(task))
    return Job(
        setup, build, run, optimizer, loggers, origin, callbacks, not model.starts_from_seed, resume, array
    ), model


def _monitor(settings: Settings, setup: TrainingSetup) -> Monitor:
    """One of the task's metrics, by default in its own direction."""
    keys, trainer, modes = settings.values["monitor"], settings.values["trainer"], modes_of(all_metrics(setup.task))
    metric = keys["metric"] or usual_metric(setup.is_scored)
    require(metric in modes, f"monitor.metric={metric} must be one of {', '.join(modes)}.")
    monitor = from_plain(Monitor, keys | {"metric": metric, "mode": keys["mode"] or modes[metric]}, "monitor")
    if monitor.mode != modes[metric]:
        better = "lower" if monitor.mode == "max" else "higher"
        note(f"{metric} is better when {better}, so monitor.mode={monitor.mode} keeps the worst network.")
    if trainer.get("limit_val_batches") == 0:
        watched = ("monitor.metric", "monitor.mode", "monitor.patience", "trainer.val_check_interval")
        settings.refuse(watched, "with trainer.limit_val_batches=0, which turns validation off")
    require(
        trainer.get("max_epochs") != -1 or has_own_limit(trainer) or monitor.patience,
        "trainer.max_epochs=-1 would never end. Add trainer.max_steps, trainer.max_time or monitor.patience.",
    )
    if trainer.get("enable_checkpointing") is False:
        unread = ["checkpoint_every", "resume"] if settings.values["resume"] else ["checkpoint_every"]
        settings.refuse(unread, "with trainer.enable_checkpointing=false, which leaves nothing to resume from")
    return monitor


def _origin(
    settings: Settings, run: Run, setup: TrainingSetup, model: Model, meta_network: Network, earlier: Mapping[str, Any]
) -> dict[str, Any]:
    recorded = {key: value for key, value in settings.values.items() if key not in NOT_SETTINGS}
    recorded["monitor"] = to_plain(run.monitor)
    recorded["trainer"] = recorded["trainer"] | {"max_epochs": run.trainer.get("max_epochs")}
    recorded["dataset_hash"] = setup.dataset and setup.dataset.hash
    if model.is_instance:  # so that another module cannot resume this one's run
        layers = {
            "layers": fingerprint({"repr": repr(meta_network)}),
            "parameters": parameter_count(meta_network),
            "architecture": ", ".join(_layer(each) for each in model.target.modules() if not list(each.children())),
        }
        recorded["model"] = recorded["model"] | layers
    is_packaged = run.name == settings.choice("model") and (CONF / f"model/{run.name}.yaml").is_file()
    origin = {
        "model": run.name,
        "name": model.class_name if is_packaged else run.name,
        "seed": setup.task._run_settings.seed,
    }
    # A checkpoint keeps only the names of the files that it came from, which need not tell two of them apart.
    origin["inputs"] = fingerprint({key: x for key, x in flatten(recorded).items() if shareable(x) != x})
    origin["is_tuned"] = bool(earlier)
    origin["command"] = command_line(settings, "train")
    return origin | {"settings": recorded} | setup.provenance(meta_network, earlier)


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


def _with_first_defaults(settings: Settings, stored: Mapping[str, Any]) -> Settings:
    """What the user left alone in a run that resumes stays as it was when the run started."""
    keys = [key for key in DERIVED if key in stored]
    if settings.values["monitor"]["metric"] in (None, stored["monitor.metric"]):
        keys.append("monitor.mode")
    settings = settings.with_defaults({key: stored.get(key) for key in keys})
    if stored.get("trainer.max_steps", -1) == -1 and not stored.get("trainer.max_time"):
        return settings
    settings = settings.with_defaults({"trainer.max_epochs": stored.get("trainer.max_epochs")})
    return replace(settings, configured=settings.configured | {"trainer.max_epochs"})  # so it does not give way


def _implied_settings(asked: Mapping[str, Any], setup: TrainingSetup, network: Network) -> dict[str, Any]:
    """What a record means by those of the `asked` keys that it lacks."""
    defaults = flatten(Settings.of("train", {}).values)
    defaults = {key: each for key, each in defaults.items() if not key.startswith(("model.", "trainer."))}
    defaults |= {f"model.{key}": each.default for key, each in parameters_of(type(network)).items()}
    if system_of(setup.task).users and asked["propagation"].get("room") and not setup.dataset:
        defaults["user_power"] = "equal"
    return {key: defaults[key] for key in flatten(asked) if key in defaults}
