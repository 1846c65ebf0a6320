"""No GPU runs these: fake tensors have a device and a shape, and complain when two devices meet."""

from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT, TINY, cases
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode

import thzjrc
from thzjrc import models
from thzjrc.api.methods import named_method
from thzjrc.config.settings import Settings
from thzjrc.estimation import path_fit
from thzjrc.solvers import users
from thzjrc.tasks.reports.beams import link_scores

GPU = torch.device("meta")  # a build for the CPU cannot index even a fake tensor on cuda
FOR_USERS = ("zf", "hybrid_zf", "wmmse")
METHODS = sorted({file.stem for file in (ROOT / "conf/method").iterdir()} - {"deepbf"})


class MadeUpValues(TorchFunctionMode):
    """Where code asks a fake tensor for its values."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, first = getattr(function, "__name__", ""), args[0] if args else None
        if isinstance(first, FakeTensor) and name in ("__bool__", "__float__", "__int__", "item", "numpy", "tolist"):
            assert name != "numpy" or kwargs or first.device.type == "cpu"
            values = np.random.default_rng(0).uniform(1, 2, first.shape).astype(str(first.dtype).removeprefix("torch."))
            return values if name == "numpy" else getattr(values, name)()
        if name == "new_tensor":  # torch cannot build a fake one on this device directly
            return torch.tensor(args[1], dtype=first.dtype).to(first.device)
        if name == "tensor" and (device := (kwargs or {}).get("device")):
            return torch.tensor(*args, **kwargs | {"device": None}).to(device)
        return function(*args, **kwargs or {})


@contextmanager
def fake_gpu():
    with FakeTensorMode(allow_non_fake_inputs=True) as mode, MadeUpValues():
        yield mode


def moved(network, mode):
    for layer in network.modules():
        for held in (layer._parameters, layer._buffers):
            held.update({key: mode.from_tensor(x).detach().to(GPU) for key, x in held.items() if x is not None})
    return network


@pytest.mark.parametrize(("name", "device"), [*((name, None) for name in METHODS), ("mmo", "meta"), ("direct", "meta")])
def test_each_method_and_its_scores_stay_on_the_problems_device(name, device, monkeypatch):
    monkeypatch.setattr(path_fit, "_fit", lambda grid, *_: [grid + torch.zeros(grid.shape)])  # it needs values
    monkeypatch.setattr(users, "HALVINGS", 1)
    monkeypatch.setattr(users, "BALANCING_STEPS", 1)
    problem = cases(replace(TINY, users=2) if name in FOR_USERS else TINY, 2, targets=2, dense=True)
    methods = [
        named_method(name, Settings.of("design", {"solver.outer": 2, "device": each})) for each in (None, device)
    ]
    methods = [replace(each, steps=2) if hasattr(each, "steps") else each for each in methods]
    methods = [replace(each, outer=2) if hasattr(each, "outer") else each for each in methods]
    methods[0](problem)  # so that no cache is first filled with fakes
    with fake_gpu():
        there = replace(problem).to(GPU)
        design = methods[1](there)
        assert design.f_rf.device == design.f_bb.device == GPU
        assert {each.device for each in link_scores(there, design.precoder).values()} == {GPU}


def plain_on_channel():
    task = thzjrc.task("channel", system=TINY)
    return task.network(torch.nn.Linear(task.input_shape[-1], task.output_shape[-1]))


@pytest.mark.parametrize(
    "build",
    [
        lambda: models.DeepBF(TINY, 1),
        lambda: models.DeepBFDirect(TINY, 1),
        lambda: models.DeepBFRobust(TINY, 1),
        lambda: models.PaperDeepBF(TINY, targets=2, width=2, hidden=4),
        lambda: models.DeepBFPilots(TINY, filters=4, width=4),
        lambda: models.DeepBFAnySite(TINY, width=8, layers=1),
        plain_on_channel,
    ],
)
def test_a_network_on_a_gpu_designs_for_cases_on_the_cpu(build):
    network, problem = build().eval(), cases(TINY, 2, targets=2, dense=True)
    network.design(problem)
    with fake_gpu() as mode:
        assert moved(network, mode).design(replace(problem)).f_rf.device.type == "cpu"


@pytest.mark.parametrize("kind", [models.DeepMUSIC, models.PaperDeepMUSIC, models.SectorMUSIC])
def test_a_finder_on_a_gpu_scores_there(kind):
    network, covariance = kind(replace(TINY, tx=(8, 8), rf_chains=16)).eval(), torch.eye(16)[None] + 0j
    network.spectrum(covariance, torch.tensor([100]))
    with fake_gpu() as mode:
        assert moved(network, mode).spectrum(covariance.to(GPU), torch.tensor([100]).to(GPU)).device == GPU
