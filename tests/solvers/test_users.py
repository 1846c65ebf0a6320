"""Several single-antenna users."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr
from helpers import DESK, QUICK, TINY, assert_obeys_the_hardware, cases, record, refuse, results, succeed
from test_sites import SYSTEM, traced

import thzjrc
from thzjrc.models.batches import BeamBatch
from thzjrc.physics import spectral_efficiency, user_rates
from thzjrc.physics.linalg import abs2, complex_gaussian
from thzjrc.physics.system import STRUCTURES
from thzjrc.solvers import WMMSE, Direct, MMOAltMin, Problem, ZeroForcing

THREE = replace(DESK, users=3)
BY_USER = {"system": "desk", "axes": ["sample", "user", "tx"]}


@pytest.mark.quick
def test_the_sum_rate_has_its_closed_forms():
    beams = torch.eye(8, 4, dtype=torch.cfloat)[None]
    strengths = torch.tensor([1.0, 2, 3, 4])
    torch.testing.assert_close(
        user_rates(strengths[:, None] * beams.mH, beams, 10).float(), torch.log2(1 + 2.5 * strengths**2)
    )
    identical = torch.ones(1, 4, 8, dtype=torch.cfloat)
    assert user_rates(identical, beams, 10).tolist() == pytest.approx([math.log2(1 + 2.5 / (3 * 2.5 + 1))] * 4)
    rng = np.random.default_rng(0)
    channel, precoder = complex_gaussian(rng, 3, 1, 8), complex_gaussian(rng, 3, 8, 1)
    assert user_rates(channel, precoder, 10).item() == pytest.approx(spectral_efficiency(channel, precoder, 10).item())


@pytest.mark.parametrize("method", ["digital", "mmo", "direct"])
def test_one_user_gets_the_rate_of_one_receiver(method):
    channel = cases(replace(DESK, users=1)).channel[:, 0]
    user = thzjrc.design(channel, [[30, 90]], method=method, **BY_USER)
    receiver = thzjrc.design(channel, [[30, 90]], method=method, system=replace(DESK, rx=(1, 1), streams=1))
    np.testing.assert_allclose(user.rate, receiver.rate, atol=0.03)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("subcarriers, targets", [(1, 1), (2, 6)])
def test_direct_climbs_the_sum_rate_above_its_floor(structure, subcarriers, targets):
    problem = cases(replace(THREE, structure=structure, subcarriers=subcarriers), targets=targets)
    design, rival = Direct(6)(problem), ZeroForcing(6, hybrid=True).search(problem)
    assert_obeys_the_hardware(design, problem.system)
    assert_obeys_the_hardware(rival, problem.system)
    assert (problem.gain_db(design.precoder) >= 6).all()
    assert WMMSE(6)(problem).precoder.shape == design.precoder.shape
    assert problem.rate(design.precoder).mean() > problem.rate(rival.precoder).mean()


def test_the_compiled_climb_follows_the_plain_one():
    problem = cases(THREE)
    fast, plain = (Direct(8, 60, MMOAltMin(device=device), 0, weights=(1, 2, 1))(problem) for device in (None, "cpu"))
    torch.testing.assert_close(problem.rate(fast.precoder), problem.rate(plain.precoder), atol=0.15, rtol=0)


@pytest.mark.parametrize("hybrid", [False, True])
def test_zero_forcing_leaks_nothing_and_meets_its_floor(hybrid):
    problem = cases(THREE)
    precoder = ZeroForcing(8, hybrid)(problem).precoder
    power = abs2(problem.channel @ precoder)
    assert (power * (1 - torch.eye(3))).max() < 1e-6 * power.max()
    assert (problem.gain_db(precoder) >= 8).all() and problem.gain_db(precoder).min() < 8.1


def test_wmmse_water_fills_orthogonal_users_and_tops_the_hybrid_designs():
    channel = torch.tensor([1.0, 0.5])[:, None] * torch.eye(2, 64)
    problem = Problem(replace(DESK, users=2), channel, eta=1)
    assert problem.rate(WMMSE()(problem).precoder).item() == pytest.approx(math.log2(5 * 1.5 * 1.25 * 1.5), abs=1e-3)
    problem = cases(THREE)
    best, *others = (problem.rate(m(problem).precoder).mean() for m in (WMMSE(8), ZeroForcing(8), Direct(8)))
    assert best > max(others)


@pytest.mark.parametrize("method", ["direct", "wmmse"])
def test_a_weight_keeps_a_weak_user_from_starving(method):
    channel = cases(THREE).channel[:, 0] * torch.tensor([1, 1, 0.002])[:, None]
    keys = BY_USER | {"targets": [[30, 90]], "method": method, "min_gain_db": 6, "normalize": False}
    plain, weighted = (thzjrc.design(channel, user_weights=weights, **keys) for weights in (None, [1, 1, 30]))
    assert (
        weighted.user_rate[:, 2].mean() > 2 * plain.user_rate[:, 2].mean() and weighted.rate.mean() < plain.rate.mean()
    )


def test_a_user_axis_gives_each_users_rate_and_their_sum():
    channel = cases(replace(THREE, subcarriers=2), 4).channel.numpy()
    np.save("H.npy", channel.transpose(0, 2, 3, 1))
    job = ("system=desk", "channel=H.npy", "targets=[[30,90]]", "method=direct")
    assert "the weakest has" in succeed("design", *job, "axes=[sample,user,tx,subcarrier]", "subcarrier_order=rising")
    beams = np.load("beams.npz")
    power = 10 / 3 * np.abs(channel @ beams["f_rf"][:, None] @ beams["f_bb"]) ** 2
    own = np.einsum("smuu->smu", power)
    np.testing.assert_allclose(beams["user_rate"], np.log2(1 + own / (power.sum(-1) - own + 1)).mean(1), atol=2e-3)
    np.testing.assert_allclose(beams["rate"], beams["user_rate"].sum(1), rtol=1e-6)
    with pytest.raises(thzjrc.UserError, match="user"):
        thzjrc.read_channels(channel[:, 0], system={"tx": [8, 8]})


@pytest.mark.parametrize(
    "keys, cause",
    [
        ({"system.rf_chains": 2, "system.streams": 2}, "3 users, but each needs an RF chain"),
        ({"method": "covariance"}, "several users"),
        ({"method": "path_fit"}, "one receiver"),
        ({"combiner": True}, "no combiner"),
        ({"method": "direct", "user_weights": [1, 2]}, "3 positive numbers"),
        ({"method": "zf", "axes": ["sample", "rx", "tx"], "system": {"tx": [8, 8]}}, "needs several users"),
    ],
)
def test_what_makes_no_sense_for_these_users_is_refused(keys, cause):
    with pytest.raises(thzjrc.UserError, match=cause):
        thzjrc.design(cases(THREE, 4).channel[:, 0], eta=1, **BY_USER | keys)


@pytest.mark.parametrize("propagation", ["paper", "room"])
def test_our_own_channels_hold_several_users(propagation):
    dataset = thzjrc.generate(
        "data", system=THREE, propagation=propagation, method="direct", channels=4, scenes=2, workers=1
    )
    sample = dataset[5]
    assert sample.channel.shape == (1, 3, 64) and np.linalg.matrix_rank(sample.channel[0]) == 3
    rates = user_rates(torch.tensor(sample.channel), torch.tensor(sample.label), 10)
    assert rates.sum().item() == pytest.approx(sample.rate, rel=1e-4)
    succeed("inspect", "data", "verify=true")


def test_a_position_of_a_path_list_is_never_in_two_splits():
    paths = traced(32)
    dataset = thzjrc.generate("data", channel=paths, system=replace(SYSTEM, users=3), scenes=2, workers=1)
    positions = zarr.open("data")["channels/position"][:]
    assert positions.shape == (10, 3, 3) and len(np.unique(positions[..., 0])) == 30
    assert [len(dataset.channel_indices(name)) for name in ("train", "validation", "test")] == [8, 1, 1]
    assert np.float32(paths["position"][2, 0]) not in positions  # blocked


@pytest.mark.draws
def test_deepbf_direct_trains_on_the_sum_rate_and_is_reported_beside_the_rivals():
    job = ("system=tiny", "system.users=2", "model=deepbf_direct", "model.layers=2", "data.epoch_samples=640")
    succeed("train", *QUICK, *job, "optimizer.lr=0.03", "out=run")
    network, unseen = thzjrc.load_network("run"), cases(replace(TINY, users=2), 100)
    trained, untrained = (each.loss(BeamBatch(unseen, unseen, None)) for each in (network, network.untrained()))
    assert trained < untrained - 0.1
    assert record("run")["scores"]["test/rate_share"] > 1
    out = succeed("evaluate", "deepbf=run", "trials=3", "curve_trials=1", "logger=csv", "out=report")
    assert {"deepbf", "deepbf_untrained", "direct", "wmmse", "zf", "hybrid_zf", "mmo"} <= set(results()["methods"])
    curves = Path("report/users.csv").read_text()
    assert "Weakest user" in out and all(f"rate {axis}" in curves for axis in ("floor", "snr", "users"))
    assert Path("report/user_beams.png").exists()
    assert "system.users" in refuse("evaluate", "deepbf=run", "system.users=3")
