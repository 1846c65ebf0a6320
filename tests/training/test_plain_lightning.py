"""A user's module ends with the weights that a bare `Trainer` gives it on the task's loader."""

from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from helpers import QUIET, record
from pytorch_lightning.callbacks import (
    GradientAccumulationScheduler,
    ModelPruning,
    StochasticWeightAveraging,
    WeightAveraging,
)
from torch import nn, optim

import thzjrc
from thzjrc.models import save_network

pytestmark = pytest.mark.usefixtures("no_pictures")

EPOCHS = 3


def dense():
    return nn.Sequential(nn.Linear(8, 6), nn.Tanh(), nn.Linear(6, 4))


def closure():
    module, layers = nn.Module(), dense()
    module.layers = layers
    module.forward = lambda inputs: layers(inputs)
    return module


def compiled_forward():
    module = dense()
    module.forward = torch.compile(module.forward, backend="eager")
    return module


def compiled():
    return torch.compile(dense(), backend="eager")


def normed():
    return nn.Sequential(nn.Flatten(), nn.Linear(128, 6), nn.BatchNorm1d(6), nn.Linear(6, 64))


def weight_normed():
    return nn.Sequential(nn.utils.weight_norm(nn.Linear(8, 6)), nn.utils.parametrizations.weight_norm(nn.Linear(6, 4)))


class Complex(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(4, 2, dtype=torch.cfloat)

    def forward(self, inputs):
        return torch.view_as_real(self.layer(torch.view_as_complex(inputs.unflatten(-1, (4, 2))))).flatten(-2)


def partly_frozen():
    module = dense()
    module[0].requires_grad_(False)
    return module


def sgd(module):
    return partial(optim.SGD, lr=0.2, momentum=0.5)


def in_groups(module):
    return optim.Adam([{"params": module[0].parameters(), "lr": 0.1}, {"params": module[2].parameters()}], lr=0.01)


class OwnAverage(pl.Callback):
    """As people wrote it before Lightning had one."""

    def on_train_start(self, trainer, module):
        self.means = [each.detach().clone() for each in module.parameters()]

    def on_train_batch_end(self, trainer, module, *_):
        self.means = [mean.lerp(each.detach(), 0.1) for mean, each in zip(self.means, module.parameters(), strict=True)]

    def on_train_end(self, trainer, module):
        for mean, each in zip(self.means, module.parameters(), strict=True):
            each.data.copy_(mean)


CASES = {
    "sgd": (dense, sgd, list),
    "adamw": (dense, lambda _: partial(optim.AdamW, lr=0.02), list),
    "lbfgs": (dense, lambda _: partial(optim.LBFGS, max_iter=3, line_search_fn="strong_wolfe"), list),
    "groups": (dense, in_groups, list),
    "closure": (closure, sgd, list),
    "compiled_forward": (compiled_forward, sgd, list),
    "compiled": (compiled, sgd, list),
    "batch_norm": (normed, sgd, list),
    "weight_norm": (weight_normed, sgd, list),
    "complex": (Complex, sgd, list),
    "frozen": (partly_frozen, sgd, list),
    "averaging": (dense, sgd, lambda: [WeightAveraging()]),
    "swa": (dense, sgd, lambda: [StochasticWeightAveraging(0.1, 1)]),
    "swa_batch_norm": (normed, sgd, lambda: [StochasticWeightAveraging(0.1, 1)]),
    "own_average": (dense, sgd, lambda: [OwnAverage()]),
    "pruning": (dense, sgd, lambda: [ModelPruning("l1_unstructured", amount=0.2)]),
    "accumulation": (dense, sgd, lambda: [GradientAccumulationScheduler({1: 2})]),
}


class Bare(pl.LightningModule):
    def __init__(self, module, loss, optimizer):
        super().__init__()
        self.module, self.loss, self.make = module, lambda *pair: loss(*pair), lambda: optimizer

    def training_step(self, batch, index):
        return self.loss(self.module(batch[0]), batch[1])

    def validation_step(self, batch, index):
        self.module(batch[0])

    def transfer_batch_to_device(self, batch, *_):
        return batch

    def configure_optimizers(self):
        return self.make() if isinstance(self.make(), optim.Optimizer) else self.make()(self.parameters())


def seeded(make):
    torch.manual_seed(1)
    return make()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("make, optimizer, callbacks", CASES.values(), ids=CASES)
def test_it_ends_with_the_weights_of_a_bare_trainer(store, make, optimizer, callbacks):
    task = thzjrc.task(
        "channel",
        data=store,
        **QUIET | {"trainer.max_epochs": EPOCHS, "monitor.keep": "best" if callbacks() else "last"},
    )
    theirs, ours, inputs = seeded(make), seeded(make), next(iter(task.loader("test")))[0]
    before = seeded(make).eval()(inputs).flatten(1)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = pl.Trainer(max_epochs=EPOCHS, callbacks=callbacks(), **quiet)
    trainer.fit(Bare(theirs, task.loss, optimizer(theirs)), task.loader("train"), task.loader("validation"))

    network = thzjrc.train(ours, task=task, optimizer=optimizer(ours), callbacks=callbacks(), out="run")
    assert network.module is ours
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())
    outputs = theirs.eval()(inputs).flatten(1)
    torch.testing.assert_close(thzjrc.load_network("run", module=make())(inputs).flatten(1), outputs)
    torch.testing.assert_close(network.untrained()(inputs).flatten(1), before)
    assert not torch.allclose(outputs, before)
    losses = [task.loss(theirs(each), truth).item() for each, truth in task.loader("validation")]
    assert record("run")["scores"]["val/loss"] == pytest.approx(losses[0], rel=1e-4)


@pytest.mark.parametrize("make", [dense, closure])
def test_training_a_module_again_leaves_the_earlier_result_as_it_was(store, make):
    task, module = thzjrc.task("channel", data=store, **QUIET), make()
    inputs = next(iter(task.loader("test")))[0]
    first = thzjrc.train(module, task=task)
    outputs = first(inputs)
    second = thzjrc.train(module, task=task)
    third = thzjrc.train(second, task=task)
    assert (
        torch.equal(first(inputs), outputs) and len({each(inputs).sum().item() for each in (first, second, third)}) == 3
    )


def test_a_run_that_diverges_leaves_the_module_as_it_was(store):
    module = seeded(dense)
    with pytest.raises(thzjrc.UserError):
        thzjrc.train(module, task="channel", data=store, optimizer=partial(optim.SGD, lr=1e20), **QUIET)
    torch.testing.assert_close(module.state_dict(), seeded(dense).state_dict())


@pytest.mark.parametrize(
    "loss", [lambda outputs, truth: outputs.detach().sum(), lambda outputs, truth: 0 * outputs.sum()]
)
def test_a_loss_that_reaches_no_weight_is_refused(store, loss):
    with pytest.raises(thzjrc.UserError, match="reaches none"):
        thzjrc.train(dense(), task="channel", data=store, loss=loss, out="run", **QUIET)
    assert record("run")["status"] == "failed"


@pytest.mark.parametrize("first, second", [(dense, compiled), (compiled, dense)])
def test_a_checkpoint_loads_whether_or_not_the_module_is_compiled(store, first, second):
    task = thzjrc.task("channel", data=store, **QUIET)
    inputs = next(iter(task.loader("test")))[0]
    trained = thzjrc.train(first(), task=task, out="run")
    loaded = thzjrc.load_network("run", module=second())
    assert torch.equal(loaded(inputs), trained(inputs)) and torch.equal(
        loaded.untrained()(inputs), trained.untrained()(inputs)
    )
    thzjrc.train(second(), task=task, init="run", out="tuned")


def test_batch_norm_trains_when_one_sample_is_left_for_the_last_batch(store):
    thzjrc.train(normed(), task="channel", data={"path": store, "batch_size": 21}, out="run", **QUIET)
    assert record("run")["steps"] == 4


def test_complex_weights_are_saved_whole_among_eight_bit_ones(store):
    network = thzjrc.task("channel", data=store).network(Complex())
    save_network(network, "small.ckpt", int8=True)
    assert torch.equal(
        thzjrc.load_network("small.ckpt", module=Complex()).module.layer.weight, network.module.layer.weight
    )


def test_pruning_that_would_leave_its_masks_in_the_checkpoint_is_refused(store):
    pruning = ModelPruning("l1_unstructured", make_pruning_permanent=False)
    with pytest.raises(thzjrc.UserError, match="make_pruning_permanent"):
        thzjrc.train(dense(), task="channel", data=store, callbacks=[pruning], **QUIET)
