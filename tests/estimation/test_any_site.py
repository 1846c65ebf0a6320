import csv
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DESK, QUICK, QUIET, ROOT, refuse, succeed
from own_networks import OnPursuit

import thzjrc
from thzjrc import effort
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.estimation.hedging import Hedge, PathBatch
from thzjrc.estimation.prior import Aperture
from thzjrc.physics import Propagation, Room, dense_channel, spectral_efficiency, steering
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.physics.sites import RandomSites
from thzjrc.physics.walls import Walls, fresnel
from thzjrc.tasks.pilot_rivals import any_site, prior_pursuit

SYSTEM = replace(DESK, plane="yz", streams=2)
SITES = any_site(SYSTEM, 10)
SMALL = ("model=deepbf_any_site", "system=desk", "system.streams=2", "model.width=32", "model.layers=1")


def one_site(start, end, height, ceiling=math.inf):
    mirrors = np.full((1, len(start) + 2), 1e18 + 0j)
    return Walls(
        np.array([start]),
        np.array([end]),
        np.array([height], float),
        mirrors,
        np.ones(mirrors.shape),
        np.array([ceiling]),
    )


def open_paths(walls, transmitter, receiver):
    leaving, arriving, factor = walls.trace(np.array([transmitter], float), np.array([receiver], float))
    return np.c_[leaving[factor != 0], arriving[factor != 0]]


def test_four_walls_give_the_paths_of_the_rooms_tracer():
    corners, transmitter, receiver = np.array([0, 12, 12 + 8j, 8j]), (1, 3.4, 2.6), (9.1, 5.3, 1.2)
    ours = open_paths(one_site(corners, np.roll(corners, 1), [9] * 4, 3.5), transmitter, receiver)
    room = Room((12, 8, 3.5), transmitter, (receiver, receiver), (0,) * 6, order=2)
    theirs = np.c_[room.trace(np.array(receiver))[:2]]
    assert len(theirs) == 25
    assert np.abs(theirs[:, None] - ours).max(-1).min(1).max() < 1e-6


def test_a_wall_blocks_only_what_is_lower_than_it():
    counts = [len(open_paths(one_site([5 - 9j], [5 + 9j], [top]), (0, 0, 10), (10, 0, 2))) for top in (3, 5, 7)]
    assert counts == [2, 1, 0]  # the ground's reflection passes at 4 m, and the direct path at 6


def test_nothing_is_reflected_at_brewsters_angle():
    cosine = np.array([math.cos(math.atan(2))])
    assert abs(fresnel(np.array([4 + 0j]), cosine, in_plane=True)) < 1e-12
    assert abs(fresnel(np.array([4 + 0j]), cosine)) == pytest.approx(0.6)


def test_a_site_depends_on_its_own_number_alone_and_fills_a_store():
    many, one = SITES.rays(Purpose.DATASET, range(200)), SITES.rays(Purpose.DATASET, [7])
    assert torch.allclose(many.amplitude[7], one.amplitude[0], atol=1e-6) and many.amplitude[:, 0].abs().min() > 0
    assert 90 < many.departure[:, 0, 1].median() < 110  # users are below the horizon
    store = thzjrc.generate("sites", system=SYSTEM, propagation="sites", channels=8, scenes=1, workers=1)
    assert store[7].channel == pytest.approx(dense_channel(SYSTEM, one.on(SYSTEM))[0].numpy(), abs=1e-4)
    assert "kinds" in refuse("generate", "propagation=sites", "propagation.sites.kinds=[cave]", "out=x")


def test_the_pursuit_finds_paths_off_its_grid():
    network, directions = thzjrc.load_network("any_site"), torch.tensor([[22.6, 100.8], [-30.2, 97.2]])
    pursuit, truth = network.pursuit, network.aperture.frequencies(directions)
    white = pursuit.probes.measurement.white(steering(network.system, directions) @ torch.tensor([[30], [20j]])).T
    found = pursuit(white + complex_gaussian(np.random.default_rng(0), 1, 64)).frequencies[0, :2]
    nearest = [32 * torch.cdist(truth, each).amin(1) for each in (found, pursuit.grid.frequencies)]  # in beamwidths
    assert nearest[0].max() < 0.12 < 0.25 < nearest[1].min()


def test_a_lesson_scores_beams_as_the_dense_channel_does():
    paths, pursuit = SITES.paths(Purpose.TEST, range(6)), prior_pursuit(SITES, 4, effort.QUICK)
    examples = PathBatch.of(pursuit, paths, (0, 0), 10, np.random.default_rng(0))
    beams = Hedge(Aperture(SYSTEM))(examples.found).detach()
    expected = spectral_efficiency(dense_channel(SYSTEM, paths), beams[:, None], 10)
    assert examples.rate(Aperture(SYSTEM), beams) == pytest.approx(expected, abs=0.01)


def test_it_learns_with_no_store_and_is_shown_against_the_traced_positions(room):
    succeed("train", *QUICK, *SMALL, "sounding.slots=2", "data.epoch_samples=12800", "optimizer.lr=0.01", "out=run")
    network = thzjrc.load_network("run")
    assert network.origin["command"].startswith("thzjrc-train ") and "sounding.slots=2" in network.origin["command"]
    rates = thzjrc.evaluate(network, trials=50, curve_trials=0, logger="csv").metrics["methods"]
    assert rates["deepbf"]["rate"] > rates["deepbf_untrained"]["rate"] + 0.2
    assert rates["deepbf"]["rate"] > rates["omp_random"]["rate"]

    keys = {"system.subarray": [3, 3], "trials": 4, "curve_trials": 4, "logger": "csv", "out": "report"}
    thzjrc.evaluate(network, dataset=room, site=room, **keys)
    rows = [
        row
        for row in csv.DictReader(Path("report/pilots.csv").read_text().splitlines())
        if row["panel"] == "rate positions"
    ]
    assert len({row["y"] for row in rows if row["series"] == "DeepBF for any site"}) == 1
    assert len({row["y"] for row in rows if row["series"].startswith("Look-up")}) > 3
    assert "traced positions" in Path("report/report.html").read_text()


def test_a_users_network_on_the_pursuit_gets_the_same_prior_and_lessons():
    keys = {"data.batch_size": 4, "data.epoch_samples": 20, "propagation": "sites"}
    network = thzjrc.train(OnPursuit, task="pilots", system=SYSTEM, out="run", **keys, **QUIET)
    assert network.prior.std() > 0 and not torch.equal(network.mix, network.untrained().mix)
    assert network.origin["samples"]["seen"] == 4  # one batch serves all five steps


def test_the_shipped_network_goes_from_pilots_to_beams():
    network = thzjrc.load_network("any_site")
    assert network.origin["command"] == "thzjrc-train model=deepbf_any_site"
    assert (ROOT / "models/shipped/any_site.ckpt").stat().st_size < 2e6
    channel = (
        Scenario(network.system, Propagation(sites=RandomSites())).problem(Purpose.EVALUATION, range(2), True).channel
    )
    succeed("calibrate", "checkpoint=any_site", "out=.")
    w = np.load("probe.npz")["w"]
    np.save("y.npy", np.einsum("str,bt->bsr", w, channel[:, 0, 0].numpy()))  # what the array itself hears
    np.save("h.npy", channel[:, 0].numpy())
    arguments = ("pilots=y.npy", "method=deepbf", "checkpoint=any_site", "true_channel=h.npy", "eta=1")
    succeed("design", *arguments, "wave=physical", "out=right.npz")
    succeed("design", *arguments, "wave=conjugate", "out=mirrored.npz")
    assert np.load("right.npz")["rate"].mean() > 45 and not np.load("mirrored.npz")["valid"].any()
