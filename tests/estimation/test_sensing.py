"""Combiners, the count, precision off the grid, and users' own echoes."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DESK, QUICK, cases, refuse, results, succeed

import thzjrc
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.estimation import MaximumLikelihood, Music, SearchGrid, all_found, cramer_rao_bound, direction_errors
from thzjrc.estimation.combiner import separating_receiver
from thzjrc.models import DeepMUSIC, SectorMUSIC
from thzjrc.models.batches import EchoBatch
from thzjrc.physics import RadarReceiver, Scene, System
from thzjrc.physics.linalg import energy

GRID = SearchGrid(step=0.25)
MATCHED = RadarReceiver.matched(System(), GRID.directions[0])
FINDERS = {
    "network": lambda: SectorMUSIC(System()).eval().find,
    "music": lambda: Music(MATCHED, GRID, refine=True),
    "ml": lambda: MaximumLikelihood(MATCHED, GRID, refine=True),
}


def scenes(scenes, count=3, **ranges):
    scenario = Scenario(scene=Scene(count, resolution=0, separation=4, **ranges))
    return scenario.targets(Purpose.EVALUATION, ((case, 0) for case in range(scenes)))


def listen(receiver, targets, snr_db=10, snapshots=100, coherent=False):
    return receiver.listen(targets, snr_db, snapshots, coherent, np.random.default_rng(0))


def with_receiver(name):
    find = FINDERS[name]()
    return find, getattr(find, "__self__", find).receiver


@pytest.mark.quick
def test_a_matched_combiner_keeps_array_gain_that_a_random_one_throws_away():
    random, matched = (energy(each.response(GRID.directions[0])) for each in (RadarReceiver.seeded(System()), MATCHED))
    assert random / GRID.directions.shape[1] == pytest.approx(16, rel=0.1)  # one port's worth for each chain
    assert 10 * math.log10(matched / random) > 10 and (MATCHED.combiner.abs() - 1).abs().max() < 1e-6


def test_a_separating_combiner_has_no_blind_spot_and_finds_more_than_the_matched_one():
    with torch.inference_mode():
        separating = separating_receiver(System(), GRID.azimuth, GRID.elevation)
    assert (separating.combiner.abs() - 1).abs().max() < 1e-6
    targets, weakest, found = scenes(100), [], []
    for receiver in (separating, MATCHED):
        weakest.append(receiver.response(GRID.directions[0]).abs().square().sum(0).min())
        echoes = receiver.listen(targets, -29, 100, False, np.random.default_rng(0))
        found.append(all_found(MaximumLikelihood(receiver, GRID, refine=True)(echoes, 3), targets).sum())
    assert weakest[0] > 4 * weakest[1] and found[0] > found[1] + 15


@pytest.mark.parametrize("name", FINDERS)
def test_refinement_comes_close_to_the_bound(name):
    (find, receiver), targets = with_receiver(name), scenes(60)
    errors = direction_errors(find(listen(receiver, targets), 3), targets)
    assert 0.7 < (errors.square().mean() / cramer_rao_bound(receiver, targets, 10, 100).mean()).sqrt() < 1.5


@pytest.mark.parametrize("name", FINDERS)
def test_the_count_is_decided_and_noise_alone_gives_none(name):
    find, receiver = with_receiver(name)
    for count in (1, 4):
        found = find(listen(receiver, targets := scenes(20, count), 0), None)
        assert all_found(found, targets).sum() >= 18 and found.shape[1] > count
        assert (found[..., 0].nan_to_num(99).diff() >= 0).all()
    assert find(listen(receiver, scenes(60), -200), None)[:, 0, 0].isfinite().sum() <= 1


@pytest.mark.quick
def test_a_scene_with_no_target_is_the_combiners_noise():
    covariance = MATCHED.covariance(listen(MATCHED, torch.zeros(8, 0, 2), snapshots=2000)).mean(0)
    assert (covariance - torch.eye(16)).abs().max() < 0.05


def test_one_snapshot_and_coherent_echoes_are_enough():
    (find, receiver), targets = with_receiver("network"), scenes(30)
    for echoes in (listen(receiver, targets, snapshots=1), listen(receiver, targets, coherent=True)):
        assert all_found(find(echoes, 3), targets).sum() >= 26


def test_both_angles_are_found_together():
    ranges = {"azimuth": (30, 150), "elevation": (60, 85)}
    network, targets = SectorMUSIC(System(), **ranges, step=1.0).eval(), scenes(12, 2, **ranges)
    rival = MaximumLikelihood(network.receiver, network.grid, refine=True)
    for find in (network.find, rival):
        assert all_found(find(listen(network.receiver, targets), 2), targets).sum() >= 10


def test_the_scale_of_the_echoes_does_not_matter():
    find, receiver = with_receiver("network")
    echoes = listen(receiver, scenes(3))
    torch.testing.assert_close(find(echoes * 1e-20), find(echoes), atol=1e-2, rtol=0, equal_nan=True)


def test_a_learned_combiner_starts_matched_stays_phase_shifters_and_is_written(sector):
    network = thzjrc.load_network(sector)
    start, learned = SectorMUSIC(DESK, **network.options).receiver.combiner, network.receiver.combiner
    assert torch.equal(start, RadarReceiver.matched(DESK, network.grid.directions[0]).combiner)
    assert (learned.abs() - 1).abs().max() < 1e-5 and (learned - start).abs().max() > 1e-2
    assert np.array_equal(np.load(sector.with_name("combiner.npz"))["w"], learned)
    assert [file.name for file in sector.parent.rglob("*.ckpt")] == [sector.name]


def test_training_gives_a_better_heat_map_of_unseen_scenes_behind_either_combiner(sector):
    trained = thzjrc.load_network(sector)
    start, scenario = (
        SectorMUSIC(DESK, **trained.options).eval(),
        Scenario(DESK, scene=Scene(2, resolution=0, separation=15)),
    )
    targets, losses = scenario.targets(Purpose.EVALUATION, ((case, 0) for case in range(200))), []
    for network in (trained, trained.untrained(), start):
        covariance = network.receiver.covariance(listen(network.receiver, targets, -8))
        losses.append(network.loss(EchoBatch(covariance, targets, torch.full((200,), 100))).item())
    assert losses[0] < 0.8 * min(losses[1:])


def test_the_released_network_keeps_its_random_combiner_and_can_take_another():
    assert torch.equal(DeepMUSIC(DESK).receiver.combiner, RadarReceiver.seeded(DESK).combiner)
    job = ("model=deepmusic", "system=tiny", "model.combiner=learned", "data.epoch_samples=64", "out=run")
    succeed("train", *QUICK, *job)
    assert thzjrc.load_network("run/deepmusic.ckpt").combiner_turn.any()


def test_a_users_echoes_give_the_targets_to_design_for(sector):
    network, channel = thzjrc.load_network(sector), cases(count=3, dense=True).channel[:, 0] / 4
    targets = torch.tensor([[-30.0, 90], [25, 90]]).expand(3, -1, -1)
    np.save("echoes.npy", listen(network.receiver, targets, torch.tensor([[10, 10], [-200, -200], [-200, 10]])))
    np.save("H.npy", channel)
    job = (
        "channel=H.npy",
        "echoes=echoes.npy",
        "wave=conjugate",
        f"deepmusic={sector}",
        "method=direct",
        "min_gain_db=8",
    )
    assert "found no target in 1 scene(s) (sample 1)" in succeed("design", *job)
    beams, nothing = np.load("beams.npz"), [math.nan] * 2
    expected = [[[-30, 90], [25, 90]], [nothing, nothing], [[25, 90], nothing]]
    np.testing.assert_allclose(beams["targets"], expected, atol=0.3)
    alone = thzjrc.design(channel[1:2], system=DESK, eta=1, method="direct")
    assert beams["rate"][1] == pytest.approx(alone.rate[0]) and (beams["gain_db"][[0, 2]] >= 8).all()
    called = thzjrc.design(
        channel, echoes=np.load("echoes.npy"), wave="conjugate", deepmusic=network, method="direct", min_gain_db=8
    )
    assert np.array_equal(called.f_rf, beams["f_rf"])

    np.save("turned.npy", np.load("echoes.npy").transpose(0, 2, 1))
    np.save("short.npy", np.load("echoes.npy")[:2])
    assert "[any,8,any]" in refuse("design", *job, "echoes=turned.npy", "out=other.npz")
    with pytest.raises(thzjrc.UserError, match="echoes has 2"):
        thzjrc.design(channel, echoes="short.npy", wave="conjugate", deepmusic=sector)


@pytest.mark.draws
def test_the_report_shows_what_comes_from_the_combiner_and_what_from_training(sector):
    job = ("scene.separation=15", "count_known=false", "trials=4", "curve_trials=1", "methods=[mmo]", "logger=csv")
    succeed("evaluate", f"deepmusic={sector}", *job, "out=report")
    rows = results()["directions"]
    assert set(rows) == {"deepmusic", "deepmusic_untrained", "music", "ml", "ml_separating", "ml_matched", "ml_random"}
    assert all(row["time_ms"] > 0 for row in rows.values()) and rows["ml"]["bound_deg"] < rows["ml_random"]["bound_deg"]
    assert Path("report/found.png").exists() and Path("report/scene.png").exists()
