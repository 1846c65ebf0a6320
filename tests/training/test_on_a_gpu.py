"""Training, scoring and labelling on the stand-in GPU."""

import multiprocessing
import runpy
import threading
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from stand_in import GPU, stand_in_gpu
from torch import nn

import thzjrc
from thzjrc.api.built_in_task import task_names
from thzjrc.data_gen import DatasetConfig, Purpose, Scenario
from thzjrc.data_gen.labelling import batch_size, label
from thzjrc.evaluation.scoring import scorer_of
from thzjrc.models import DeepMUSIC
from thzjrc.models.small import Small
from thzjrc.physics import System
from thzjrc.physics.linalg import complex_gaussian, polar_by_iteration, polar_factor
from thzjrc.physics.precoders import full_power
from thzjrc.solvers import Direct, MMOAltMin, to_hardware
from thzjrc.tasks.tracking.maps import SmallRecurrent
from thzjrc.training.ahead import DrawnAhead
from thzjrc.training.metrics import Metric
from thzjrc.training.setup import setup_of, with_run_settings

SYSTEM = System(tx=(8, 8), rx=(3, 3), rf_chains=8)
SMALL_ARRAY = {"system": {"tx": [8, 8], "rx": [3, 3], "rf_chains": 8}}
NETWORKS = {
    "paper_beams": ["deepbf", "deepbf_direct"],
    "partial_beams": [],
    "wideband_beams": ["deepbf_direct"],
    "four_users": ["deepbf_direct"],
    "noisy_channel": ["deepbf_paths", "deepbf_robust"],
    "faint_targets": ["deepmusic", "deepmusic_sector"],
    "room_pilots": ["deepbf_pilots"],
    "any_site_pilots": ["deepbf_any_site"],
    "ofdm_pilots": ["deepbf_ofdm"],
    "moving_user": ["deepbf_tracker"],
}


SURVEYED = {"any_site_pilots": "any_site", "ofdm_pilots": "ofdm", "moving_user": "tracker"}  # which takes a minute


def keys_of(name, folder):
    if name == "moving_user":
        return {"task": {"frames": 2}}
    if name in SURVEYED:
        return {"data": {"positions": 64}}
    has_store = name in ("paper_beams", "room_pilots")
    return {"data": {"channels": 40, "scenes": 1, "root": str(folder)}} if has_store else {}


def module_for(task):
    kind = SmallRecurrent if task.name == "tracking" else Small
    return kind(task.input_shape, task.output_shape, width=16)


class SecondStep(pl.Callback):
    def __init__(self, gpu):
        self.gpu = gpu

    def on_train_batch_start(self, *_):
        self.gpu.waits.clear()
        self.gpu.copies.clear()

    def on_after_backward(self, trainer, module):
        self.device, self.waits, self.copies = module.device, list(self.gpu.waits), list(self.gpu.copies)


def trained_on_gpu(model, task, out, **keys):
    trainer = {"accelerator": "gpu", "max_steps": 2, "deterministic": True, "limit_test_batches": 0}
    data = {"batch_size": 2, "validation_samples": 2, "epoch_samples": 4}
    with stand_in_gpu() as gpu:
        step = SecondStep(gpu)
        run = thzjrc.train(
            model, task=task, out=out, data=data, trainer=trainer, logger="csv", callbacks=[step], **keys
        )
    assert step.device == GPU
    assert len(step.waits) <= 2, step.waits
    assert not step.copies
    return run


def test_the_table_has_every_named_task():
    assert sorted(NETWORKS) == task_names()


@pytest.mark.parametrize("name", NETWORKS)
def test_a_named_task_trains_and_scores_on_a_gpu(name, tmp_path):
    task = thzjrc.task(name, **keys_of(name, tmp_path))
    for model in NETWORKS[name]:
        shallow = {"model.layers": 3} if model in ("deepbf_direct", "deepbf_paths", "deepbf_robust") else {}
        trained_on_gpu(model, task, tmp_path / model, init=SURVEYED.get(name), **shallow)
    trained_on_gpu(module := module_for(task), task, tmp_path / "module")

    few = with_run_settings(task, data=replace(task._run_settings.data, validation_samples=2))
    cases = next(iter(setup_of(few).batches("validation")))
    with torch.no_grad():
        on_cpu = scorer_of(task).scores(task.network(module.cpu()).eval(), cases)["score"]
        with stand_in_gpu():
            on_gpu = scorer_of(task).scores(task.network(module.to(GPU)).eval(), cases)["score"].cpu()
    torch.testing.assert_close(on_gpu, on_cpu, atol=0.3, rtol=0.01)


@pytest.mark.parametrize("loss", ["labels", "score", "cost"])
def test_the_host_solves_ahead_what_a_loss_needs(loss, tmp_path):
    trained_on_gpu("small", "channel", tmp_path, loss=loss, **SMALL_ARRAY)


class Doubling(thzjrc.Task):
    input_shape = output_shape = (3,)
    metrics = (Metric("fit", lambda answers, truth: -(answers - truth).square().mean(1)),)

    def draw(self, split, numbers, rng):
        known = torch.from_numpy(rng.standard_normal((len(numbers), 3))).float()
        return thzjrc.Cases(known, 2 * known)

    def run(self, method, cases):
        return method(cases.known)


def test_a_module_on_the_gpu_is_scored_on_a_users_task(tmp_path):
    module = nn.Linear(3, 3)
    on_cpu = thzjrc.evaluate({"mine": module}, task=Doubling(), out=tmp_path / "cpu", logger="csv")
    with stand_in_gpu():
        on_gpu = thzjrc.evaluate({"mine": module.to(GPU)}, task=Doubling(), out=tmp_path / "gpu", logger="csv")
    assert on_gpu.metrics["methods"]["mine"]["score"] == pytest.approx(on_cpu.metrics["methods"]["mine"]["score"])


@pytest.mark.parametrize("shape", [(3, 4), (4, 4), (5, 4), (1, 4)])
def test_the_iteration_gives_the_polar_factor(shape):
    matrices = complex_gaussian(np.random.default_rng(0), 50, *shape) * torch.logspace(-9, 9, 50)[:, None, None]
    torch.testing.assert_close(polar_by_iteration(matrices), polar_factor(matrices), atol=1e-4, rtol=0)
    of_rank_one = matrices[:, :, :1] * matrices[:, :1].sgn()
    for low in (of_rank_one, 0 * matrices):
        torch.testing.assert_close(torch.linalg.svdvals(polar_by_iteration(low)), torch.ones(50, min(shape)))


def test_fixed_rounds_project_nearly_as_well_as_the_kernel():
    problem = Scenario().problem(Purpose.TEST, range(4))
    precoder = full_power(Direct(17.5)(problem).precoder + 0.3 * problem.comm)
    converged = problem.rate(to_hardware(problem, precoder).precoder)
    with stand_in_gpu() as gpu:
        design = to_hardware(problem.to(GPU), precoder.to(GPU).requires_grad_())
        assert not gpu.waits
        design = design.to("cpu")
    torch.testing.assert_close(problem.rate(design.precoder), converged, atol=0.2, rtol=0)


@pytest.mark.parametrize("method", ["mmo", "direct"])
def test_labels_on_a_gpu_agree_with_the_cpus(method):
    floor = {"min_gain_db": 8.0} if method == "direct" else {}
    configs = [DatasetConfig(SYSTEM, method=method, solver=MMOAltMin(device=x), **floor) for x in (None, "cuda")]
    problem = configs[0].problem(Purpose.DATASET, range(6))
    on_cpu = label(configs[0], problem)
    with stand_in_gpu() as gpu:
        on_gpu = label(configs[1], problem)
        assert batch_size(System(), "cuda") > 4 * batch_size(System())
    assert len(gpu.waits) < 30
    name, tolerance = ("cost", 1e-3) if method == "mmo" else ("rate", 0.05)
    np.testing.assert_allclose(on_gpu[name], on_cpu[name], atol=tolerance)


def test_batches_are_drawn_ahead_once_each_and_from_any_position():
    drawn = []

    def batch_at(position):
        drawn.append((position, threading.current_thread()))
        return position

    ahead = DrawnAhead(batch_at, workers=2)
    assert [ahead(position) for position in (0, 1, 2, 50, 51)] == [0, 1, 2, 50, 51]
    positions, threads = zip(*drawn, strict=True)
    assert len(set(positions)) == len(positions)
    assert 3 in positions
    assert threading.main_thread() not in threads


def test_make_gpu_checks_and_times_a_gpu(tmp_path, monkeypatch):
    """One check of each kind. The test above has every task."""
    monkeypatch.chdir(tmp_path)
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/gpu.py"))
    checks = {title: rest for title, *rest in script["checks"]()}
    with stand_in_gpu():
        for title in ("mmo on partial", "partial_beams", "bf16-mixed", "stop and resume"):
            check, *arguments = checks[title]
            assert check(*arguments)
        speeds = script["speeds"](channels=(10, 1), scenes=2, steps=6, batch_size=2)
    assert np.array(list(speeds.values())).shape == (4, 2)


def test_a_worker_process_draws_the_same_echoes():
    data = setup_of(thzjrc.task("directions", system="tiny", scene={"count": 1})).data(
        DeepMUSIC(System(tx=(4, 4), rf_chains=4))
    )
    served = list(islice(loader := data.train_dataloader(), 3))
    assert loader and multiprocessing.active_children()
    for position, batch in enumerate(served):
        assert torch.equal(batch.covariance, data.batch(Purpose.TRAINING, data._cases_at(position)).covariance)
