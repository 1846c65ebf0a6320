"""Each argument of Lightning's `Trainer` takes effect here, or is refused before any work."""

import inspect
import math
from collections.abc import Mapping
from typing import Annotated, Any

import pytorch_lightning as pl
import torch
from pydantic import Field, StrictBool, StrictFloat, StrictInt

from thzjrc.errors import UserError, require, suggestion
from thzjrc.schema import from_plain
from thzjrc.solvers.mmo import NO_MPS

REFUSED = {
    "logger": "Choose with logger=csv, wandb, tensorboard or mlflow.",
    "callbacks": "Give callbacks.NAME._target_=, or in Python callbacks=[…]. To stop early, use monitor.patience.",
    "plugins": "The run chooses its own, to keep its checkpoints whole.",
    "overfit_batches": "Every step draws new samples. To overfit, generate a small store.",
    "limit_predict_batches": "A run never predicts.",
    "use_distributed_sampler": "The loaders deal out the samples themselves.",
    "barebones": "A run needs its logs and checkpoints.",
    "enable_autolog_hparams": "The settings always go to run.json and W&B.",
    "model_registry": "Checkpoints stay in out=.",
}
LIMITS = {"limit_train_batches": "training", "limit_val_batches": "validation", "limit_test_batches": "test"}
FromMinusOne, FromZero, FromOne = (Annotated[StrictInt, Field(ge=least)] for least in (-1, 0, 1))
# Lightning takes other values of these, and fails or misreads them only once the run is under way.
KINDS: dict[Any, tuple[str, ...]] = {
    FromMinusOne: ("max_steps",),
    FromMinusOne | None: ("max_epochs", "num_sanity_val_steps"),
    FromZero: ("reload_dataloaders_every_n_epochs",),
    FromZero | None: ("min_epochs", "min_steps", "log_every_n_steps"),
    FromOne: ("num_nodes", "accumulate_grad_batches"),
    FromOne | None: ("check_val_every_n_epoch",),
    Annotated[StrictFloat, Field(ge=0)] | None: (*LIMITS, "gradient_clip_val"),
    StrictBool | None: ("enable_checkpointing", "enable_progress_bar", "enable_model_summary", "benchmark",
                        "inference_mode", "detect_anomaly", "sync_batchnorm"),
}  # fmt: skip
CHOICES = {
    "precision": ("32", "32-true", "bf16-mixed", "bf16", "16-mixed", "16"),
    "strategy": ("auto", "ddp", "ddp_find_unused_parameters_true", "ddp_find_unused_parameters_false"),
    "profiler": ("simple", "advanced", "pytorch"),
    "deterministic": ("True", "False", "warn"),
}
WHY = {"precision": " Complex weights need single precision.", "strategy": " We start the processes ourselves."}


def check_trainer_keys(trainer: Mapping[str, Any], on_cpu: bool) -> None:
    known = inspect.signature(pl.Trainer).parameters
    for kind, keys in KINDS.items():
        for key in trainer.keys() & keys:
            from_plain(kind, trainer[key], f"trainer.{key}")
    for key, value in trainer.items():
        require(key in known, f"There is no key trainer.{key}.{suggestion(key, known)}")
        if value is None:
            continue
        given = f"trainer.{key}={value}"
        if key in REFUSED and (value or key in ("logger", "enable_autolog_hparams", "limit_predict_batches")):
            raise UserError(f"{given} would have no effect. {REFUSED[key]}")
        if key in CHOICES and str(value) not in CHOICES[key]:
            raise UserError(f"{given} cannot be used.{WHY.get(key, '')} Choose from {', '.join(CHOICES[key])}.")
    accelerator = trainer.get("accelerator")
    is_apples = accelerator == "mps" or (accelerator == "gpu" and torch.backends.mps.is_available())
    require(not is_apples, f"{NO_MPS} Use trainer.accelerator=cpu.")
    if on_cpu:
        for key in ("benchmark", "sync_batchnorm"):
            require(not trainer.get(key), f"trainer.{key} works on GPUs alone. Leave it out.")
        require(
            str(trainer.get("precision")) not in ("16-mixed", "16"),
            "trainer.precision=16-mixed needs a GPU. Use bf16-mixed.",
        )
    require(
        not trainer.get("gradient_clip_algorithm") or trainer.get("gradient_clip_val"),
        "trainer.gradient_clip_algorithm needs a trainer.gradient_clip_val.",
    )
    for key in (*LIMITS, "max_steps", "max_time", "val_check_interval") if trainer.get("fast_dev_run") else ():
        require(key not in trainer, f"trainer.fast_dev_run overrules trainer.{key}. Leave one out.")


def is_mixed(trainer: Mapping[str, Any]) -> bool:
    return "16" in str(trainer.get("precision"))


def has_own_limit(trainer: Mapping[str, Any]) -> bool:
    return trainer.get("max_steps", -1) != -1 or trainer.get("max_time") is not None


def fitted(trainer: Mapping[str, Any], batches: Mapping[str, int], epochs_are_ours: bool) -> dict[str, Any]:
    """The same keys, made to hold for loaders of these lengths. Our own `max_epochs` gives way to the user's limits."""
    trainer = dict(trainer)
    counts = dict(batches)
    for key, stage in LIMITS.items():
        if (limit := trainer.get(key)) is not None:
            counts[stage] = min(limit, batches[stage]) if isinstance(limit, int) else int(limit * batches[stage])
            require(
                counts[stage] or not limit,
                f"trainer.{key}={limit} leaves none of the {batches[stage]} {stage} batch(es). Give a whole number.",
            )
    steps = max(1, math.ceil(counts["training"] / trainer.get("accumulate_grad_batches", 1)))
    needed = max(trainer.get("min_epochs") or 0, math.ceil((trainer.get("min_steps") or 0) / steps))
    if epochs_are_ours:
        trainer["max_epochs"] = -1 if has_own_limit(trainer) else max(trainer.get("max_epochs") or 0, needed)
    epochs = trainer.get("max_epochs")
    most_steps = trainer.get("max_steps", -1)
    total = min(math.inf if epochs in (None, -1) else epochs * steps, math.inf if most_steps == -1 else most_steps)
    require(
        total >= max((trainer.get("min_epochs") or 0) * steps, trainer.get("min_steps") or 0),
        f"The run would end after {total} steps, before trainer.min_steps or min_epochs. Raise its limit.",
    )
    if isinstance(interval := trainer.get("val_check_interval"), int):
        most = total * counts["training"] / steps
        require(
            1 <= interval <= most,
            f"trainer.val_check_interval={interval} must lie between 1 and the run's {most:.0f} batches.",
        )
        if interval > counts["training"]:  # it can only be meant across epochs
            require(
                trainer.setdefault("check_val_every_n_epoch", None) is None,
                f"trainer.val_check_interval={interval} is longer than an epoch. Leave out check_val_every_n_epoch.",
            )
    return trainer
