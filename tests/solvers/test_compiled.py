from dataclasses import replace
from pathlib import Path

import climb
import numpy as np
import pytest
import torch
from helpers import DESK, QUICK, ROOT, cases, succeed

import thzjrc
from thzjrc.data_gen import wideband
from thzjrc.models import DeepBF, DeepBFDirect, DeepBFRobust
from thzjrc.physics import System, steering
from thzjrc.physics.linalg import energy
from thzjrc.physics.power import PowerModel
from thzjrc.solvers import BeamSplitCorrected, CarrierOnly, MMOAltMin
from thzjrc.solvers.variants import _stretched
from thzjrc.tasks.reports.speed import Measured, verdict

SYSTEMS = [
    DESK,
    replace(DESK, structure="partial", subcarriers=3),
    replace(DESK, structure="full"),
    replace(DESK, tx=(7, 5), rf_chains=5, span=11),
    replace(DESK, users=3),
]


@pytest.mark.parametrize("kind", [DeepBF, DeepBFDirect, DeepBFRobust])
@pytest.mark.parametrize("system", SYSTEMS, ids=range(5))
def test_the_kernels_give_what_the_layers_give(kind, system):
    torch.manual_seed(0)
    system = replace(DESK, streams=3) if kind is DeepBFRobust and system.users else system
    network, problem = kind(system, layers=4), cases(system, dense=True)
    for parameter in network.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    assert energy(network.compiled(problem).precoder - network.precoder(problem)).max() < 1e-3


def test_a_subclass_with_other_layers_is_not_run_as_ours():
    class Mirrored(DeepBF):
        def iterate(self, problem):
            return super().iterate(replace(problem, targets=-problem.targets))

    network, problem = Mirrored(DESK), cases()
    assert energy(network.design(problem).precoder - network.precoder(problem)).max() < 1e-6


def test_trained_on_j_its_steps_beat_as_many_of_the_solvers(store):
    succeed(
        "train", "experiment=deepbf_fast", *QUICK, "model.layers=3", "model.steps=2", f"data.path={store}", "out=run"
    )
    network = thzjrc.load_network("run")
    problem = cases(network.system, 32)
    methods = network.design, network.untrained().design, MMOAltMin(outer=3, inner=2, tolerance=0)
    trained, *others = (problem.cost(each(problem).precoder).mean() for each in methods)
    assert trained < min(others)
    thzjrc.evaluate(network, trials=2, out="report", logger="csv")
    assert "DeepBF, untrained" in Path("report/speed.csv").read_text()
    assert "Quality against time" in Path("report/report.html").read_text()


def test_the_verdict_takes_the_fastest_budget_that_is_as_good():
    solver = {"poor": Measured(1, 0.7, 0, 0), "good": Measured(3, 0.6, 0, 0), "slow": Measured(9, 0.5, 0, 0)}
    said = verdict("it", Measured(2, 0.6, 50, 18), {"MMO-AltMin": solver, "Direct": {"dark": Measured(1, 1, 60, 10)}})
    assert "MMO-AltMin needs 1.5 times" in said and "No budget of Direct" in said


@pytest.mark.parametrize("keys", [{}, {"eta": 1}, {"eta": 0, "system.structure": "partial", "scene.count": 5}], ids=str)
def test_shared_wideband_labels_are_the_solvers_and_score_as_they_are_read(keys, monkeypatch):
    keys = {
        "system": "desk",
        "system.subcarriers": 16,
        "channels": 2,
        "scenes": 5,
        "shard_size": 3,
        "workers": 1,
    } | keys
    shared = thzjrc.generate("shared", **keys)
    assert wideband.suits(shared.config)
    rows = shared.store.read("samples", range(10))
    problem, label = shared.problem(rows), shared.labels(rows)
    for name in ("cost", "rate", "gain_db"):
        assert rows[name] == pytest.approx(getattr(problem, name)(label).numpy(), rel=2e-4, abs=2e-3)
    with monkeypatch.context() as patch:
        patch.setattr(wideband, "LEAST_SCENES", 100)
        plain = thzjrc.generate("plain", **keys)
    assert rows["cost"] == pytest.approx(plain.store.read("samples", range(10))["cost"], rel=3e-3)
    assert "Verified" in succeed("inspect", "plain", "verify=true")
    assert np.array_equal(thzjrc.generate("whole", **keys | {"shard_size": 10})[7].f_bb, shared[7].f_bb)


def test_scaling_directions_points_a_beam_as_at_the_carrier():
    system, target = System(subcarriers=2, bandwidth_ghz=60), torch.tensor([[30.0, 40.0]])
    high = steering(system, target, wideband=True)[1]
    stretched = _stretched(steering(system, target)[None], system, system.frequencies_ghz[1] / 300)[0]
    assert (high.mH @ steering(system, target)).abs() < 0.8 < 0.95 < (high.mH @ stretched).abs() / stretched.norm()


def test_only_the_reading_that_scales_directions_wins_rate_back():
    problem = cases(System(subcarriers=9, bandwidth_ghz=60, structure="full"), 4)
    flat = CarrierOnly(refit=False)(problem)
    gains = [
        (problem.rate(BeamSplitCorrected.correct(flat, problem, each).precoder) - problem.rate(flat.precoder)).mean()
        for each in ("phases", "directions")
    ]
    assert abs(gains[0]) < 0.1 < 0.5 < gains[1]


def test_bits_per_joule_is_throughput_over_the_parts_that_draw():
    power = {"shifter_mw": 1000, "chain_mw": 2000, "amplifier_mw": 0, "common_mw": 0}
    keys = {"system": "tiny", "system.structure": "partial", "methods": ["mmo", "digital"], "logger": "csv"}
    rows = thzjrc.evaluate(trials=2, power=power, **keys).metrics["methods"]
    assert rows["mmo"]["bits_per_joule"] == pytest.approx(rows["mmo"]["rate"] * 15e9 / (16 + 4 * 2))
    assert rows["digital"]["bits_per_joule"] == pytest.approx(rows["digital"]["rate"] * 15e9 / (16 * 2))
    assert PowerModel().watts(System(array="aosa")) > 8 * PowerModel().watts(System())


def test_the_process_that_compiled_the_climb_rounded_as_one_that_loads_it():
    """In a fresh checkout, `make kernels` is that process."""
    saved = ROOT / "build/kernels/climb.npy"
    assert saved.exists(), "run `make kernels` first"
    np.testing.assert_array_equal(np.load(saved), climb.costs())
