import base64
import math
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from helpers import QUIET
from own_networks import OnTracker
from PIL import Image

import thzjrc
from thzjrc import UserError
from thzjrc.estimation.listening import Listening
from thzjrc.evaluation.scoring import scorer_of
from thzjrc.physics import Probes, dense_channel
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.tasks.tracking import TrackingTask
from thzjrc.tasks.tracking.link import RouteLink
from thzjrc.tasks.tracking.loop import blockages, frames_of, frames_to_recover
from thzjrc.tasks.tracking.maps import SmallRecurrent
from thzjrc.tasks.tracking.routes import FRAME_S, drawn_routes

TASK = TrackingTask()
SYSTEM = TASK.system
ENVIRONMENT = "thzjrc.gym:thzjrc/Tracking-v0"


def links(count, frames):
    rng = np.random.default_rng(0)
    rays = drawn_routes(SYSTEM, count, frames, rng)
    return rays, RouteLink.of(TASK.maps.aperture, rays, 17.5, rng)


def write_routes(frames=6):
    """Two users with two paths each. The first user's stronger path is blocked from frame 3 on."""
    a = np.tile([1e-5, 2e-6j], (2, frames, 1))
    a[0, 3:, 0] = 0
    level = np.ones(a.shape)
    angles = {"phi_t": level * [0.2, -0.6], "theta_t": 1.7 * level, "phi_r": level * [3, 2], "theta_r": 1.4 * level}
    np.savez("routes.npz", a=a * np.exp(1j), tau=level * [1e-7, 2e-7], **angles)


def test_users_walk_in_straight_lines_at_their_speed():
    steps = links(8, 5)[0].position.diff(dim=1)
    speeds = steps.norm(dim=-1) / FRAME_S
    assert ((speeds > 0.49) & (speeds < 10.01)).all()
    assert steps.diff(dim=1).abs().max() < 1e-3


def test_the_loop_hears_what_the_pilots_task_would():
    rays, link = links(3, 1)
    probes = Probes.from_phases(SYSTEM, 2 * math.pi * torch.rand(1, 16, SYSTEM.chain_span), snr_db=60)
    expected = probes.sound(dense_channel(SYSTEM, rays[:, 0].on(SYSTEM)), np.random.default_rng(0))[:, 0] / 1e3
    link.noise.zero_()
    heard = link.hear(Listening.towards(SYSTEM, probes.w.mT.expand(3, -1, -1)), 0)
    assert (heard - expected).abs().max() < 2e-3 * expected.abs().max()


@torch.no_grad()
def test_the_tracker_beats_its_untrained_twin_and_gains_with_time():
    network, link = thzjrc.load_network("tracker"), links(24, 16)[1]

    def rates(method):
        frames = frames_of(method.follow(len(link)), link)
        return torch.stack([link.beam_rate(beams, frame).mean() for frame, (_, beams) in enumerate(frames)])

    trained = rates(network)
    assert trained[8:].mean() > trained[:2].mean() + 3
    assert trained.mean() > rates(network.untrained()).mean() + 1
    assert network.file.stat().st_size < 1e6


def test_a_live_tracker_follows_a_real_wave_and_survives_lost_pilots():
    tracker = thzjrc.load_network("tracker").start(targets=[[-30, 90], [40, 90]], wave="physical")
    rng = np.random.default_rng(0)
    for frame in range(10):
        # A plane wave's phase rises towards its source, whatever the simulator's convention.
        y, z = np.meshgrid(np.arange(32), np.arange(32), indexing="ij")
        azimuth, zenith = np.radians([10 + 0.3 * frame, 98])
        wave = np.exp(1j * np.pi * (y * np.sin(azimuth) * np.sin(zenith) + z * np.cos(zenith))).ravel()
        pilots = tracker.probes.T @ (wave + complex_gaussian(rng, 1024).numpy())
        beams = tracker.step({6: None, 7: np.nan * pilots}.get(frame, pilots))
        sent = np.linalg.norm(wave @ beams.f_rf @ beams.f_bb[0]) ** 2
        assert frame < 4 or sent > 200  # of 1,024 for each stream that points there
    assert beams.f_rf.shape == (1024, 16) and beams.gain_db > 15
    with pytest.raises(UserError, match=r"needs \[3, 16\]"):
        thzjrc.load_network("tracker").start(users=3, wave="physical").step(pilots)


def test_a_method_cannot_listen_for_longer():
    follower = TASK.follower(thzjrc.load_network("tracker"), 1)
    follower.slots *= 2
    with pytest.raises(UserError, match="more than one slot"):
        next(frames_of(follower, links(1, 2)[1]))


@pytest.mark.draws
def test_a_files_routes_are_scored_with_a_report_in_time():
    write_routes()
    task = thzjrc.task("moving_user", **{"task.routes": "routes.npz"})
    blocked = blockages(next(iter(scorer_of(task).batches())).truth)
    assert blocked.nonzero().tolist() == [[0, 3]]
    assert frames_to_recover(torch.tensor([[0, 0, 1, 9, 5, 3]]), blocked[:1]) == [2]
    methods = ["any_site_averaged", "refining_sweep", "direct_true"]
    report = thzjrc.evaluate({"ours": "tracker"}, task=task, methods=methods, controls=False, out="out", logger="csv")
    rows = report.metrics["methods"]
    assert rows["direct_true"]["score"] > rows["ours"]["score"] > 0 and "routes" in rows["ours"]["differs"]
    assert all(row["gain_db"] == pytest.approx(17.5, abs=0.3) or row["gain_db"] > 17.5 for row in rows.values())
    picture = Path("out/report.html").read_text().rpartition("base64,")[2].partition('"')[0]
    Path("route.png").write_bytes(base64.b64decode(picture))
    assert Image.open("route.png").n_frames == 6


def test_a_recurrent_module_keeps_the_contract_and_trains():
    keys = {"task.frames": 2, "task.listens": True, "data.batch_size": 2, "data.epoch_samples": 4}
    task = TrackingTask(TrackingTask.Config(frames=2, listens=True))
    task.baselines = lambda: {"sweep": TrackingTask.baselines(task)["refining_sweep"]}
    thzjrc.check_task(task)
    network = thzjrc.train(SmallRecurrent, task=thzjrc.task("moving_user", **keys), out="run", **QUIET)
    assert not torch.equal(network.module.head.weight, network.untrained().module.head.weight)


def test_the_tracker_trains_on_its_own_tracks():
    keys = {"task.frames": 2, "model.width": 8, "model.layers": 1, "data.batch_size": 4, "data.epoch_samples": 8}
    network = thzjrc.train("deepbf_tracker", out="run", **keys, **QUIET)
    assert network.prior.std() > 0 and not torch.equal(network.hedge.mix, network.untrained().hedge.mix)


def test_a_users_network_on_the_tracker_gets_the_same_prior_and_lessons():
    keys = {"task.frames": 2, "data.batch_size": 4, "data.epoch_samples": 12}
    network = thzjrc.train(OnTracker, task="moving_user", out="run", **keys, **QUIET)
    assert network.prior.std() > 0 and not torch.equal(network.mix, network.untrained().mix)
    assert network.origin["samples"]["seen"] == 8  # one block of routes serves all three steps


def test_the_environment_passes_gymnasiums_checker_and_trains_an_agent():
    from stable_baselines3 import PPO

    check_env(gymnasium.make(ENVIRONMENT, frames=4).unwrapped, skip_render_check=True)
    agent = PPO("MlpPolicy", gymnasium.make(ENVIRONMENT, frames=4, solver=False), n_steps=8, batch_size=8, n_epochs=1)
    before = agent.policy.action_net.weight.clone()
    assert not torch.equal(agent.learn(16).policy.action_net.weight, before)


def test_the_batched_environment_rewards_sending_where_it_hears():
    routes = gymnasium.make_vec(ENVIRONMENT, 8, frames=2, solver=False)
    heard, _ = routes.reset(seed=0)
    _, blind, *_ = routes.step(np.zeros(routes.action_space.shape, np.float32))
    routes.reset(seed=0)
    aimed = (2 * heard / heard.max((2, 3), keepdims=True) - 1).reshape(8, -1)
    assert routes.step(aimed)[1].mean() > blind.mean() + 3
    assert routes.step(aimed)[3].all() and not routes.step(aimed)[3].any()


def test_a_tasks_own_keys_count_as_a_dict_too():
    assert thzjrc.task("moving_user", task={"frames": 2}).config.frames == 2
    with pytest.raises(thzjrc.UserError, match="no key task.frame"):
        thzjrc.task("moving_user", task={"frame": 2})
