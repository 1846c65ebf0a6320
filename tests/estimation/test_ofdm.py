"""Beams for the whole band from one slot of pilots."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DESK, QUIET, cases, record

import thzjrc
from thzjrc import UserError
from thzjrc.data_gen import Purpose
from thzjrc.estimation.hedging import first_port
from thzjrc.estimation.prior import Aperture
from thzjrc.io.calibrations import save_calibration
from thzjrc.models.small import Small
from thzjrc.physics import Probes, Sounding, dense_channel
from thzjrc.physics.arrays import port_positions, unit_vectors
from thzjrc.physics.as_built import ErrorModel
from thzjrc.solvers import Direct, direct
from thzjrc.tasks.pilot_rivals import any_site

TARGETS = [[-30, 90], [40, 90]]
TONES = np.arange(-32, 32)
COMB = np.r_[-28:0:4, 4:32:4]
DIRECTIONS, DELAYS_NS, POWERS_DB = [[48.0, 100], [-21, 96]], [0, 0.9], [0, -9]


@pytest.fixture(scope="module")
def network():
    return thzjrc.load_network("ofdm")


def waves(system):
    """Two paths as the ports hear them, ``[subcarrier, port]``, from first principles."""
    frequencies = np.array(system.frequencies_ghz)[:, None, None]
    along = (port_positions(system).flatten(0, 1).float() @ unit_vectors(torch.tensor(DIRECTIONS)).T).numpy()
    turns = frequencies / system.carrier_ghz * along - (frequencies - system.carrier_ghz) * DELAYS_NS
    return np.exp(2j * np.pi * turns) @ 10 ** (np.array(POWERS_DB) / 20)


def heard(network, slots=1, level=1.0, seed=0):
    noise = np.random.default_rng(seed).normal(size=(slots, 64, 1024, 2)) @ [1, 1j] / 2**0.5
    return ((level * waves(network.system) + noise) @ network.probes.w.numpy()[0])[None]


def design(network, pilots, **keys):
    return thzjrc.design(None, TARGETS, pilots=pilots, **{"wave": "physical", "checkpoint": network} | keys)


def power_db(network, beams):
    """At the user, on each subcarrier."""
    links = waves(network.system)[:, None] @ beams.f_rf[0] @ beams.f_bb[0]
    return 10 * np.log10(np.sum(abs(links) ** 2, (1, 2)))


def test_it_finds_each_paths_direction_delay_and_power_and_serves_the_bands_edges(network):
    beams = design(network, heard(network))
    np.testing.assert_allclose(beams.path_direction[0, :2], DIRECTIONS, atol=0.3)
    np.testing.assert_allclose(beams.path_delay_ns[0, :2], DELAYS_NS, atol=0.01)
    np.testing.assert_allclose(beams.path_power_db[0, :2], POWERS_DB, atol=0.7)
    power = power_db(network, beams)
    assert beams.f_bb.shape == (1, 64, 16, 4) and power.min() > 26 and np.isnan(beams.path_power_db[0, -1])


@pytest.mark.parametrize("form", ["gain", "timing", "shuffled", "fft", "comb", "zeros", "marked", "conjugate"])
def test_a_real_receivers_pilots_give_the_same_beams(network, form):
    pilots, rng = heard(network), np.random.default_rng(1)
    order, used = rng.permutation(64), np.isin(TONES, COMB)
    given, keys = {
        "gain": (1e-7 * pilots, {}),
        "timing": (pilots * np.exp(1j * (2 + 1.3 * TONES))[:, None], {}),
        "shuffled": (pilots[:, :, order], {"tones": TONES[order]}),
        "fft": (np.fft.ifftshift(pilots, 2), {"subcarrier_order": "fft"}),
        "comb": (pilots[0, 0, COMB + 32], {"tones": COMB}),
        "zeros": (pilots * used[:, None], {}),
        "marked": (np.where(used[:, None], pilots, np.nan), {"tones": [int(k) if k in COMB else None for k in TONES]}),
        "conjugate": (pilots.conj(), {"wave": "conjugate"}),
    }[form]
    beams = design(network, given, **keys)
    np.testing.assert_allclose(beams.path_direction[0, :2], DIRECTIONS, atol=0.6)
    assert power_db(network, beams).mean() > 26.5


def test_slots_with_their_own_gain_timing_and_phase_add_up(network):
    pilots, rng = heard(network, 4, level=0.3), np.random.default_rng(1)
    spoiled = (
        pilots
        * np.exp(rng.normal(size=(4, 1)) + 2j * np.pi * (rng.random((4, 1)) + rng.random((4, 1)) * TONES))[..., None]
    )
    one, four = design(network, pilots[:, :1]), design(network, spoiled)
    assert four.pilot_fit > 3 * one.pilot_fit and power_db(network, four).mean() > 26.5


def test_noise_is_not_valid_and_the_other_wave_gets_a_note(network, caplog):
    noise = np.concatenate([5 * heard(network, level=0, seed=seed) for seed in range(12)])
    assert (
        design(network, np.concatenate([heard(network), noise, 0 * noise[:1]])).valid.tolist() == [True] + [False] * 13
    )
    assert "conjugates" not in caplog.text
    design(network, heard(network), wave="conjugate")
    assert "wave=physical" in caplog.text


def test_a_calibration_applies(network):
    errors = ErrorModel(port_phase_deg=60, chain_phase_deg=90).draw(network.system)
    save_calibration(tmp := Path("calibration.npz"), errors, network.system)
    setting = design(network, heard(network), calibration=tmp).probe_setting
    pilots = waves(network.system) @ errors.realised(torch.from_numpy(setting)).numpy()
    np.testing.assert_allclose(design(network, pilots, calibration=tmp).path_direction[0, :2], DIRECTIONS, atol=0.3)


@pytest.mark.parametrize(
    "count, tones, cause",
    [
        (14, None, "tones="),
        (14, range(13), "13 entries"),
        (2, [3, 3], "twice"),
        (2, [0, 32], "from the carrier"),
        (1, [0], "any_site"),
    ],
)
def test_tones_that_do_not_fit_are_refused(network, count, tones, cause):
    with pytest.raises(UserError, match=cause):
        design(network, heard(network)[:, :, :count], tones=tones and list(tones))


def test_it_serves_another_band(network):
    beams = design(network, heard(network)[:, :, 16:48], system={"subcarriers": 32, "bandwidth_ghz": 7.5})
    assert beams.f_bb.shape[1] == 32 and beams.path_delay_ns[0, 1] == pytest.approx(DELAYS_NS[1], abs=0.02)


def test_pilots_from_paths_are_those_of_the_dense_channel():
    system = replace(DESK, plane="yz", subcarriers=8)
    paths = any_site(system, 10, wideband=True).paths(Purpose.EVALUATION, range(3))
    probes = replace(Probes.random(system, Sounding(2, 60)), subcarriers=(0, 3, 7))
    white = probes.whiten(probes.sound(dense_channel(system, paths), np.random.default_rng(0)))
    expected = probes.response(first_port(Aperture(system), paths, probes.subcarriers).mT).mT.flatten(1)
    assert (white - expected).norm() < 0.01 * expected.norm()


@pytest.mark.parametrize("model", [Small, "deepbf_ofdm"])
def test_a_network_trains_on_a_band_and_stands_beside_rivals_that_hear_it_too(model):
    system = {"tx": [8, 8], "rx": [2, 2], "rf_chains": 8, "subcarriers": 8, "plane": "yz"}
    task = thzjrc.task("pilots", system=system, propagation="sites", data={"batch_size": 32, "epoch_samples": 640})
    assert task.input_shape == (1, 8, 8, 2)
    mine = thzjrc.train(model, task=task, out="run", **QUIET)
    rows = thzjrc.evaluate({"mine": mine}, task=task, trials=16, curve_trials=0, logger="csv").metrics["methods"]
    assert (
        rows["direct"]["rate"] > rows["hedged_pursuit"]["rate"] > rows["somp"]["rate"] and "rank" not in rows["direct"]
    )
    assert record("run")["status"] == "finished" and "mine_untrained" in rows


def test_a_module_that_hears_a_stores_band_meets_no_rival_that_fails_on_it():
    data = {"generate": True, "channels": 30, "scenes": 1}
    task = thzjrc.task("pilots", data, system="tiny", **{"system.subcarriers": 3})
    report = thzjrc.evaluate(
        {"mine": Small(task.input_shape, task.output_shape)}, task=task, curve_trials=0, logger="csv"
    )
    assert "somp" in report.metrics["methods"] and not [note for note in report.notes if "no row" in note]


@pytest.mark.parametrize("floor_db", [None, 11])
def test_the_direct_solver_loses_little_by_climbing_on_a_few_subcarriers(monkeypatch, floor_db):
    problem = cases(replace(DESK, subcarriers=32), 6)
    quick = Direct(floor_db).search(problem).precoder
    monkeypatch.setattr(direct, "SAMPLED", 99)
    whole = Direct(floor_db).search(problem).precoder
    assert problem.rate(quick).mean() > problem.rate(whole).mean() - 0.1
    assert (problem.gain_db(quick) > problem.gain_db(whole) - 0.03).all()
