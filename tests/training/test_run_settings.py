"""Every setting of a run takes effect, or is refused in one line before work starts."""

import inspect
import os
from functools import cached_property
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from helpers import contents, logged, record, refuse, succeed

from thzjrc.config.keys import command_keys
from thzjrc.models import load_network
from thzjrc.training import run as runs

pytestmark = pytest.mark.usefixtures("no_pictures")

BASE = "trainer.enable_progress_bar=false trainer.log_every_n_steps=1 data.validation_samples=8 logger=csv out=run"
MODELS = {
    "": "model.layers=1 data.path={store}",  # four steps to an epoch
    "cnn": "model=deepbf_paper model.width=2 model.hidden=8 data.path={store}",
    "fresh": "model=deepbf_direct model.layers=1 system=tiny data.epoch_samples=8 trainer.max_epochs=1",
    "made": "model.layers=1 system=tiny data.generate=true data.channels=3 data.scenes=2 trainer.max_epochs=1",
    "echoes": "model=deepmusic model.stages=1 system=desk data.epoch_samples=8 data.batch_size=4 trainer.max_epochs=1",
    "plain": "task=directions model=module model._target_=own_networks.Dense system=tiny data.epoch_samples=64",
    "pilots": "model=deepbf_pilots model.filters=8 model.width=8 data.path={store} data.epoch_samples=512",
}


def other_weights(run):
    return not all(map(torch.equal, run.weights, run.usual.weights))


def same_weights(run):
    return not other_weights(run)


def steps(count):
    return lambda run: run.record["steps"] == count


def validations(count):
    return lambda run: len(logged(run.folder, "val/loss")) == count


def on_trainer(name, value):
    return lambda run: getattr(run.trainer, name) == value


# The model, what is typed, and either what must then hold or a part of the refusal.
TABLE = [
    ("", "trainer.accelerator=auto", same_weights),
    ("", "trainer.accelerator=tpu", "cannot be used"),
    ("", "trainer.strategy=ddp", same_weights),
    ("", "trainer.strategy=ddp_spawn trainer.devices=2", "We start the processes ourselves"),
    ("", "trainer.strategy=fsdp", "Choose from"),
    ("", "trainer.devices=auto", same_weights),
    ("", "trainer.devices=0", "cannot be used"),
    ("", "trainer.devices=two", "a count"),
    ("", "trainer.num_nodes=2", "needs a launcher"),
    *(("cnn", f"trainer.precision={each}", "single precision") for each in ("64", "bf16-true", "16-true")),
    ("cnn", "trainer.precision=16-mixed", "needs a GPU"),
    ("", "trainer.precision=bf16-mixed", "would change nothing"),
    *((model, "trainer.precision=bf16-mixed", other_weights) for model in ("cnn", "echoes", "pilots")),
    ("", "trainer.logger=false", "logger=csv"),
    ("", "trainer.callbacks=[a]", "monitor.patience"),
    ("", "trainer.fast_dev_run=true", steps(1)),
    ("", "trainer.max_epochs=2", steps(8)),
    ("", "trainer.max_epochs=-1", "never end"),
    ("", "trainer.max_epochs=1.5", "valid integer"),
    ("", "trainer.min_epochs=4", steps(16)),
    ("", "trainer.min_epochs=4 trainer.max_epochs=2", "before trainer.min_steps"),
    ("", "trainer.max_steps=22", lambda run: steps(22)(run) and 0 < logged(run.folder, "train/lr")[-1] < 3e-4),
    ("", "trainer.max_steps=100 trainer.max_epochs=1", steps(4)),
    ("", "trainer.min_steps=14", steps(16)),
    ("", "trainer.max_time=00:00:00:01", lambda run: run.trainer.max_epochs == -1 and run.record["steps"]),
    ("", "trainer.max_time=soon", "cannot be used"),
    ("", "trainer.limit_train_batches=0.5", steps(6)),
    ("", "trainer.limit_train_batches=0.001", "leaves none"),
    ("", "trainer.limit_val_batches=0.01", "leaves none"),
    ("", "trainer.limit_val_batches=0", lambda run: run.record["scores"]["val/loss"] is None),
    ("", "trainer.limit_val_batches=0 monitor.patience=2", "turns validation off"),
    ("", "trainer.limit_test_batches=0", lambda run: "test/rate" not in run.record["scores"]),
    ("", "trainer.limit_predict_batches=1", "never predicts"),
    ("", "trainer.overfit_batches=1", "small store"),
    ("", "trainer.val_check_interval=2", validations(6)),
    ("", "trainer.val_check_interval=0.5", validations(6)),
    ("", "trainer.val_check_interval=6", validations(2)),
    ("", "trainer.val_check_interval=999", "the run's 12 batches"),
    ("", "trainer.check_val_every_n_epoch=10", lambda run: validations(1)(run) and run.record["scores"]["val/loss"]),
    ("", "trainer.num_sanity_val_steps=1", on_trainer("num_sanity_val_steps", 1)),
    ("", "trainer.log_every_n_steps=4", lambda run: len(logged(run.folder, "train/loss")) == 3),
    ("", "trainer.enable_checkpointing=false", lambda run: same_weights(run) and not run.saved_states),
    ("", "trainer.enable_checkpointing=false resume=true", "nothing to resume"),
    ("", "trainer.enable_progress_bar=true", lambda run: "Epoch 2" in run.printed),
    ("", "trainer.enable_model_summary=true", lambda run: "Trainable params" in run.printed),
    ("", "trainer.accumulate_grad_batches=2", steps(6)),
    ("", "trainer.gradient_clip_val=1e-9", other_weights),
    ("", "trainer.gradient_clip_algorithm=value", on_trainer("gradient_clip_algorithm", "value")),
    ("", "trainer.deterministic=true", lambda run: not torch.are_deterministic_algorithms_enabled()),
    ("", "trainer.benchmark=true", "GPUs alone"),
    ("", "trainer.inference_mode=true", lambda run: run.trainer.test_loop.inference_mode and same_weights(run)),
    ("", "trainer.use_distributed_sampler=true", "deal out"),
    ("", "trainer.profiler=simple", lambda run: list(run.folder.glob("*profile*"))),
    ("", "trainer.detect_anomaly=true", on_trainer("_detect_anomaly", True)),
    ("", "trainer.barebones=true", "needs its logs"),
    ("", "trainer.plugins=[a]", "chooses its own"),
    ("", "trainer.sync_batchnorm=true", "GPUs alone"),
    ("", "trainer.reload_dataloaders_every_n_epochs=1", same_weights),
    ("", "trainer.default_root_dir=elsewhere", "both name"),
    ("", "trainer.default_root_dir=run out=null", same_weights),
    ("", "trainer.enable_autolog_hparams=false", "always go"),
    ("", "trainer.model_registry=mine", "stay in out="),
    ("", "seed=1", other_weights),
    ("", "effort=some", "'full' or 'quick'"),
    ("", "data.samples=16", lambda run: run.record["samples"] == {"seen": 16, "available": 64}),
    ("", "eta=0.9", "made with other settings"),
    ("fresh", "eta=0.9", other_weights),
    ("", "snr_db=0", lambda run: run.record["scores"]["test/rate"] < run.usual.record["scores"]["test/rate"] - 3),
    ("", "checkpoint_every=1", lambda run: run.saved_states == 12 > run.usual.saved_states),
    ("", "report_trials=-1", "report_trials"),
    ("", "init=nothing.ckpt", "no checkpoint"),
    ("", "sounding.slots=2", "no effect"),
    ("pilots", "sounding.slots=2", lambda run: run.network.probes.w.shape[0] == 2),
    ("pilots", "sounding.snr_db=-10", other_weights),
    ("pilots", "sounding.probes=matched", "not a plain module"),
    ("echoes", "sensing.step=2", "not a plain module"),
    ("plain", "sensing.combiner=random", other_weights),
    ("plain", "sensing.step=2", lambda run: run.network.output_shape == (53,)),
    ("plain", "sensing.elevation_step=5 scene.elevation=[70,80]", lambda run: run.network.output_shape[0] == 3),
    ("plain", "loss=labels", "not a loss of task=directions"),
    ("plain", "scheduler=cosine", "needs a _target_"),
    ("plain", "metrics=peak", "metrics.NAME._target_"),
    ("echoes", "user_power=equal", "no effect"),
    ("", "optimizer.name=sgd", other_weights),
    ("", "optimizer.lr=0.01", other_weights),
    ("", "optimizer.momentum=0.5", other_weights),
    ("", "optimizer.weight_decay=0.1", other_weights),
    ("", "optimizer.schedule=constant", lambda run: len(set(logged(run.folder, "train/lr"))) == 1),
    *(
        (
            "",
            f"monitor.metric={name}",
            lambda run, name=name: run.record["scores"][name] == pytest.approx(max(logged(run.folder, name))),
        )
        for name in ("val/gain_db", "val/rate")
    ),
    ("", "monitor.metric=val/gain_db monitor.mode=min", lambda run: "keeps the worst" in run.printed),
    ("", "monitor.patience=1 monitor.mode=max", steps(8)),
    ("", "monitor.keep=last monitor.mode=max", same_weights),
    ("", "loss=cost", other_weights),
    ("pilots", "data.pilot_snr_db=[5,6]", other_weights),
    ("", "callbacks=learning_rate", lambda run: any(hasattr(each, "lrs") for each in run.trainer.callbacks)),
    ("", "calibration=nowhere.npz", "nowhere.npz"),
    ("", "model.steps=1", lambda run: run.network.options["steps"] == 1),
    ("", "data.batch_size=32", steps(6)),
    ("", "data.epoch_samples=32", steps(6)),
    ("fresh", "data.validation_samples=2", lambda run: run.record["scores"] != run.usual.record["scores"]),
    ("", "data.buffer_mb=0.001", "Raise data.buffer_mb"),
    ("", "data.channel_error_db=[0,10]", other_weights),
    ("", "data.direction_error_deg=3", other_weights),
    ("pilots", "data.positions=4", other_weights),
    ("made", "data.root=mine", lambda run: list(Path("mine").glob("*/zarr.json"))),
    *(("made", typed, other_weights) for typed in ("data.seed=1", "data.channels=4", "data.scenes=3")),
    *(
        ("echoes", f"data.{typed}", other_weights)
        for typed in (
            "echo_snr_db=[0,1]",
            "snapshots=9",
            "coherent_share=1",
            "least_snapshots=2",
            "least_targets=1",
            "echo_spread_db=9",
        )
    ),
    *(
        ("", typed, "no effect")
        for typed in ("data.snapshots=9", "data.positions=4", "data.scenes=3", "data.generate=true")
    ),
    *(("echoes", typed, "no effect") for typed in ("eta=0.9", "data.channel_error_db=[0,1]", "propagation=room")),
]


class Finished:
    """One run in the current folder, with the trainer that it used."""

    def __init__(self, arguments, folder="run", usual=None):
        self.folder, self._usual, self.saved_states = Path(folder).absolute(), usual, 0
        make, save = runs.Run.make_trainer, pl.Trainer.save_checkpoint

        def watched_make(*arguments, **parts):
            self.trainer = make(*arguments, **parts)
            return self.trainer

        def watched_save(*arguments, **options):
            self.saved_states += 1
            save(*arguments, **options)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(runs.Run, "make_trainer", watched_make)
            patch.setattr(pl.Trainer, "save_checkpoint", watched_save)
            self.printed = succeed("train", *arguments)
        self.record = record(self.folder)
        self.network = load_network(self.folder / f"{self.record['model']}.ckpt")
        self.weights = list(self.network.parameters())

    @cached_property
    def usual(self):
        return self._usual()


USUAL = {}


@pytest.mark.parametrize("model, typed, outcome", TABLE, ids=[f"{model} {typed}".strip() for model, typed, _ in TABLE])
def test_a_setting_takes_effect_or_is_refused(store, model, typed, outcome):
    base = [*BASE.split(), *(word.format(store=store) for word in MODELS[model].split())]
    arguments = {word.partition("=")[0]: word for word in (*base, *typed.split())}.values()

    def usual():
        return USUAL.get(model) or USUAL.setdefault(model, Finished([*base, "out=usual"], "usual"))

    if isinstance(outcome, str):
        assert outcome in refuse("train", *arguments) and not os.listdir()
    else:
        assert outcome(Finished(arguments, usual=usual))


def test_the_table_has_every_argument_of_the_trainer_and_every_key_of_a_run():
    tried = {
        word.partition("=")[0] for text in (BASE, *MODELS.values(), *(row[1] for row in TABLE)) for word in text.split()
    }
    own_tests = ("system.", "scene", "propagation.", "logger.", "errors")
    ours = {key for key in command_keys("train") if not key.startswith(own_tests)}
    theirs = {f"trainer.{name}" for name in inspect.signature(pl.Trainer).parameters}
    assert (ours | theirs) - tried == {"data", "trainer", "experiment"}  # the groups


def test_a_model_key_that_contradicts_the_checkpoint_is_refused(store, deepbf):
    job = (*BASE.split(), f"data.path={store}", f"init={deepbf}", "trainer.max_epochs=1")
    assert "model.layers is 6, not 2" in refuse("train", *job, "model.layers=2") and not contents(".")
    succeed("train", *job, "model.layers=6")
