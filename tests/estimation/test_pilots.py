"""Designs from pilots: the measurement, the classical rivals, the network, and users' own pilots."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DESK, QUICK, SMALL_PILOTS, assert_obeys_the_hardware, cases, refuse, results, succeed

import thzjrc
from thzjrc import effort
from thzjrc.data_gen import Purpose
from thzjrc.data_gen.sampling import misjudged
from thzjrc.estimation import MatchingPursuit, fit_paths
from thzjrc.estimation.path_fit import strongest_waves
from thzjrc.evaluation.rivals import PathFit
from thzjrc.models import DeepBFPaths
from thzjrc.models.batches import BeamBatch
from thzjrc.physics import Probes, Propagation, Sounding, System, comm_precoder, connection_mask
from thzjrc.physics.linalg import complex_gaussian, energy
from thzjrc.solvers import Design, Direct, FromPilots
from thzjrc.tasks.pilot_rivals import RIVALS, Rivals, any_site

TARGETS = [[-20, 90], [31, 90]]


@pytest.fixture(scope="module")
def unseen(room):
    return thzjrc.open_dataset(room).config.problem(Purpose.EVALUATION, range(100), dense=True)


def digital_rate(problem, estimator):
    estimate = estimator(FromPilots(estimator).sound(problem))
    return problem.rate(comm_precoder(estimate[:, None], problem.system.streams)).mean()


def assert_are_phase_shifters(w, system):
    mask = connection_mask(system)
    assert (w[:, ~mask] == 0).all() and (w[:, mask].abs() * system.tx_ports**0.5 - 1).abs().max() < 1e-5


@pytest.mark.quick
def test_the_measurement_and_its_adjoint_agree():
    rng, measurement = np.random.default_rng(0), Probes.random(DESK, Sounding(3)).measurement
    x, y = complex_gaussian(rng, 64, 1), complex_gaussian(rng, 24, 1)
    torch.testing.assert_close(y.mH @ measurement(x), measurement.adjoint(y).mH @ x)


@pytest.mark.quick
def test_pilots_have_the_mean_and_the_noise_of_the_model():
    probes, channel = Probes.random(DESK, Sounding(2, 6)), 7 * cases(count=1, dense=True).channel
    pilots = probes.sound(channel.expand(4000, -1, -1, -1), np.random.default_rng(0))
    h = channel[0, 0, 0].conj() / channel.abs().square().mean().sqrt()
    mean = 10**0.3 * probes.w.mH @ h
    assert (pilots.mean(0) - mean).abs().max() < 0.05
    noise = (pilots - mean).flatten(1)
    expected = torch.block_diag(*(probes.w.mH @ probes.w))
    assert (noise.T @ noise.conj() / 4000 - expected).abs().max() < 0.04
    assert_are_phase_shifters(probes.w, DESK)


def test_matching_pursuit_finds_a_lone_path_from_loud_pilots():
    system = replace(DESK, streams=1)
    problem = cases(system, 20, dense=True, propagation=Propagation(clusters=0))
    estimator = MatchingPursuit(system, Probes.random(system, Sounding(4, 20)))
    assert digital_rate(problem, estimator) > problem.rate(problem.comm).mean() - 0.5


def test_knowing_the_site_pays_and_every_rival_uses_phase_shifters(room, unseen):
    site = thzjrc.open_dataset(room).site()
    makers = Rivals(unseen.system, any_site(unseen.system, 10), Sounding(), lambda: site, effort.QUICK)
    rivals = {name: makers.named(name) for name in RIVALS if RIVALS[name].needs_store or name == "omp_random"}
    rates = {name: digital_rate(unseen, each) for name, each in rivals.items()}
    assert unseen.rate(unseen.comm).mean() > rates["lookup"] > rates["omp_site"] > rates["omp_random"]
    for rival in rivals.values():
        assert_are_phase_shifters(rival.probes.w, unseen.system)


def test_training_on_a_site_pays_on_positions_that_it_never_saw(deepbf_pilots, unseen):
    network = thzjrc.load_network(deepbf_pilots)
    trained, untrained = network.design(unseen), network.untrained().design(unseen)
    assert_obeys_the_hardware(trained, unseen.system)
    assert unseen.rate(trained.precoder).mean() > unseen.rate(untrained.precoder).mean() + 3
    assert unseen.gain_db(trained.precoder).mean() > unseen.gain_db(Direct()(unseen).precoder).mean() - 0.5
    w = torch.from_numpy(np.load(deepbf_pilots.with_name("probe.npz"))["w"])
    assert_are_phase_shifters(w, unseen.system)
    assert torch.equal(w, network.probes.w) and not torch.equal(w, network.untrained().probes.w)


def test_the_network_sees_nothing_of_the_channel_but_its_pilots(deepbf_pilots, unseen):
    network, problem = thzjrc.load_network(deepbf_pilots), unseen[:3]
    mirrored = problem.channel * torch.tensor([1, *[-1] * 15])[:, None]  # the same first port, and the same power
    assert torch.equal(network.design(problem).f_rf, network.design(replace(problem, channel=mirrored)).f_rf)


def test_a_users_own_pilots_give_a_design_for_any_targets_and_floor(deepbf_pilots, unseen):
    w, truth = np.load(deepbf_pilots.with_name("probe.npz"))["w"], unseen.channel[:20, 0].numpy()
    noise = complex_gaussian(np.random.default_rng(1), 20, 1, 64).numpy()
    np.save("y.npy", np.einsum("tnr,stn->str", w.conj(), truth[:, :1].conj() + noise))
    np.save("H.npy", truth)
    job = (
        "pilots=y.npy",
        "wave=conjugate",
        "method=deepbf",
        f"checkpoint={deepbf_pilots}",
        f"targets={TARGETS}",
        "min_gain_db=9",
    )
    out = succeed("design", *job)
    blind = np.load("beams.npz")
    assert "no rate to state" in out and "unlike" not in out and "rate" not in blind and (blind["gain_db"] >= 9).all()
    assert_obeys_the_hardware(Design(torch.tensor(blind["f_rf"]), torch.tensor(blind["f_bb"])), unseen.system)

    keys = {"wave": "conjugate", "checkpoint": thzjrc.load_network(deepbf_pilots), "min_gain_db": 9}
    scored = thzjrc.design(pilots=np.load("y.npy"), targets=TARGETS, true_channel="H.npy", **keys)
    shuffled = thzjrc.design(pilots=np.load("y.npy")[::-1], targets=TARGETS, true_channel="H.npy", **keys)
    assert np.array_equal(scored.f_rf, blind["f_rf"]) and scored.rate.mean() > shuffled.rate.mean() + 3


@pytest.mark.parametrize("shape, kind", [((5, 7), "c8"), ((5, 8, 1), "c8"), ((5, 2, 8), "c8"), ((5, 1, 8), "f4")])
def test_pilots_of_the_wrong_shape_are_refused(deepbf_pilots, shape, kind):
    np.save("y.npy", np.ones(shape, kind))
    job = ("pilots=y.npy", "wave=conjugate", "method=deepbf", f"checkpoint={deepbf_pilots}", "eta=1")
    assert ("[sample,slot,rf] = [any,1,8]" if kind == "c8" else "are real") in refuse("design", *job)


def test_pilots_from_another_site_get_a_warning(deepbf_pilots, unseen):
    network = thzjrc.load_network(deepbf_pilots)
    own, foreign = (network.method().sound(each) for each in (unseen, cases(unseen.system, 100, dense=True)))
    assert network.unlike_site(own).sum() <= 5 and network.unlike_site(foreign).sum() > 20
    np.save("y.npy", foreign)
    assert "look unlike the site" in succeed(
        "design", "pilots=y.npy", "wave=conjugate", "method=deepbf", f"checkpoint={deepbf_pilots}", "eta=1"
    )


def test_a_sites_network_takes_out_the_receivers_gain_and_offset(room, unseen):
    succeed(
        "train", *QUICK, *SMALL_PILOTS, f"data.path={room}", "sounding.slots=3", "data.epoch_samples=128", "out=run"
    )
    clean = thzjrc.load_network("run/deepbf_pilots.ckpt").method().sound(unseen).numpy()[:40]
    job = ("pilots=y.npy", "wave=conjugate", "method=deepbf", "checkpoint=run/deepbf_pilots.ckpt", "eta=1")
    for gain_db, offset_deg in ((0, 0), (400, 0), (-60, 60), (0, -120)):
        np.save("y.npy", clean * 10 ** (gain_db / 20) * np.exp(1j * np.radians(offset_deg) * np.arange(3))[:, None])
        printed = succeed("design", *job, f"out={gain_db}{offset_deg}.npz")
        beams = np.load(f"{gain_db}{offset_deg}.npz")
        assert "unlike" not in printed and ("receiver's gain" in printed) == (gain_db != 0)
        assert beams["pilot_gain_db"] == pytest.approx(gain_db, abs=1)
        assert beams["carrier_offset_deg"] == pytest.approx(offset_deg, abs=5.1)
    np.save("y.npy", 0 * clean)
    assert "all zero" in succeed("design", *job)


def test_any_store_serves_and_a_checkpoint_moves_to_another_site(deepbf_pilots, unseen):
    system, small = unseen.system, (*QUICK, *SMALL_PILOTS, "data.epoch_samples=1280")
    thzjrc.generate("dense", channel=unseen.channel, system=system, scenes=1, workers=1)
    thzjrc.generate("drawn", system=replace(system, phase_bits=2), channels=20, scenes=1, workers=1)
    succeed("train", *small, "data.path=drawn", "sounding.slots=2", "out=bits")
    steps = np.angle(np.load("bits/probe.npz")["w"]) / (np.pi / 2)
    assert steps.shape == (2, 64, 8) and np.abs(steps - steps.round()).max() < 1e-4

    succeed("train", *small, "data.path=dense", f"init={deepbf_pilots}", "optimizer.lr=1e-6", "out=tuned")
    before, after = (
        unseen.rate(thzjrc.load_network(path).precoder(unseen)).mean().item()
        for path in (deepbf_pilots, "tuned/deepbf_pilots.ckpt")
    )
    assert after == pytest.approx(before, abs=0.3)
    assert "model.slots is 1, not 2" in refuse(
        "train", *small, "data.path=dense", f"init={deepbf_pilots}", "sounding.slots=2"
    )


@pytest.mark.draws
def test_the_report_puts_the_network_beside_its_rivals_and_the_true_channel(deepbf_pilots):
    succeed("evaluate", f"deepbf={deepbf_pilots}", "trials=8", "curve_trials=2", "logger=csv", "out=report")
    rivals = {"sweep", "linear", "omp_random", "omp_site", "lookup_matched", "lookup"}
    assert {"deepbf", "deepbf_untrained", "mmo", "direct", *rivals} <= set(results()["methods"])
    curves = Path("report/pilots.csv").read_text()
    assert all(f"{key} {axis}" in curves for key in ("rate", "gain") for axis in ("slots", "snr_db", "positions"))
    assert Path("report/site_map.png").exists()
    elsewhere = ("propagation=clustered", "trials=2", "curve_trials=0", "controls=false", "logger=csv", "out=wrong")
    assert "trained on another site" in succeed("evaluate", f"deepbf={deepbf_pilots}", *elsewhere)


def test_fitting_paths_cleans_a_noisy_channel():
    truth = cases(System(tx=(16, 16), rx=(6, 6)), dense=True)
    noisy = misjudged(truth, 10.0, 0, np.random.default_rng(0))
    assert (energy(fit_paths(truth.system, noisy.channel) - truth.channel) < 0.1 * energy(truth.channel)).all()
    assert truth.rate(PathFit()(noisy).precoder).mean() > truth.rate(Direct()(noisy).precoder).mean() + 2


def test_a_network_that_trusts_every_path_climbs_on_the_fitted_channel_and_its_trust_has_a_gradient():
    problem, network = cases(dense=True), DeepBFPaths(DESK, layers=2, paths=2)
    waves = strongest_waves(DESK, problem.channel, 2).sum(-3)
    network.loss(BeamBatch(problem, problem, None)).backward()
    assert network.trust[0].weight.grad.any()
    network.trust[-1].bias.data.fill_(10)
    rows = network.knowledge(problem)[0]
    assert (energy(rows.mH @ rows - waves.mH @ waves) < 1e-6 * energy(waves.mH @ waves)).all()
