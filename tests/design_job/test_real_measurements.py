"""What a real receiver, array or radar does to measurements, and what the design job makes of it."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import torch

import thzjrc
from thzjrc.data_gen import Purpose
from thzjrc.physics import System, dense_channel, steering
from thzjrc.tasks.pilots.priors import any_site

LINE = System(tx=(16, 1), rx=(1, 1), subarray=(1, 1), plane="yz", streams=1, structure="full", rf_chains=8)
SLOTS = np.arange(4)[:, None]


@pytest.fixture(scope="module")
def users():
    network = thzjrc.load_network("any_site")
    rays = any_site(network.system, 10).rays(Purpose.EVALUATION, range(16))
    channel = dense_channel(network.system, rays.at_unit_power(network.system, "equal").on(network.system))
    return network, channel, network.probes.sound(channel, np.random.default_rng(0)).numpy().astype(complex)


def from_pilots(users, pilots, **keys):
    network, channel, _ = users
    return thzjrc.design(
        None, None, eta=1, pilots=pilots, wave="conjugate", checkpoint=network, true_channel=channel, **keys
    )


def test_a_receivers_gain_and_offset_are_found_and_cost_little(users, caplog):
    with caplog.at_level(logging.WARNING):
        clean = from_pilots(users, users[2])
        faulty = from_pilots(users, users[2] * 1e20 * np.exp(1j * np.radians(60) * SLOTS))
    assert "pilots" not in caplog.text
    assert np.median(clean.pilot_gain_db) == 0 and np.median(clean.carrier_offset_deg) == 0
    assert np.median(faulty.pilot_gain_db) == pytest.approx(400, abs=2)
    assert np.median(faulty.carrier_offset_deg) == pytest.approx(60, abs=5)
    assert faulty.rate.mean() > clean.rate.mean() - 1.5


def test_no_scale_that_a_file_can_hold_changes_the_beams(users):
    loud, faint, usual = (from_pilots(users, users[2] * scale).rate for scale in (1e200, 1e-200, 1e3))
    assert loud == pytest.approx(usual, abs=0.1) and faint == pytest.approx(usual, abs=0.1)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (np.conj, "wave=physical"),
        (np.zeros_like, "all zero"),
        (lambda y: y * np.exp(2j * np.pi * np.random.default_rng(0).random((16, 4, 1))), "not coherent"),
        (lambda y: y * 2.0**SLOTS, "a gain of its own"),
        (lambda y: y * (SLOTS != 2), "slot of zeros"),
        (lambda y: y * (np.arange(16) != 3), "chain(s) 3,"),
        (lambda y: y.real.clip(-1, 1) + 1j * y.imag.clip(-1, 1), "clipped"),
    ],
)
def test_pilots_that_do_not_fit_get_a_note_with_the_cause(users, caplog, fault, cause):
    with caplog.at_level(logging.WARNING):
        from_pilots(users, fault(users[2]))
    assert cause in caplog.text


def test_any_site_listens_and_sends_through_three_bits(users):
    w = thzjrc.calibrate(checkpoint="any_site", system={"phase_bits": 3}, out="probes").w
    rounded = users[0].with_phase_bits(3).probes
    beams = from_pilots(users, rounded.sound(users[1], np.random.default_rng(0)), system={"phase_bits": 3})
    assert w == pytest.approx(rounded.w.numpy()) and users[0].system.phase_bits is None
    for setting in (w, beams.f_rf):
        steps = np.angle(setting[setting != 0]) / (np.pi / 4)
        assert steps == pytest.approx(steps.round(), abs=1e-3)


def found(gain, snr_db, system=LINE, **keys):
    rng = np.random.default_rng(0)
    wave = steering(system, torch.tensor([[17.0, 90]])).numpy() * 4 * gain[:, None]
    noise = rng.normal(size=(4, 17, 100, 2)) @ [1, 1j]
    echoes = wave * noise[:, :1] * 10 ** (snr_db / 20) + noise[:, 1:]
    beams = thzjrc.design(
        np.ones((4, 1, 16), complex), echoes=echoes, wave="conjugate", finder="ml", system=system, **keys
    )
    return beams.targets[..., 0]


@pytest.mark.parametrize("snr_db", [0, 25, 50])
def test_errors_on_the_ports_make_no_ghosts(snr_db):
    phase, level = np.random.default_rng(1).normal(size=(2, 16))
    gain = np.exp(1j * np.radians(5) * phase) * 10 ** (0.5 * level / 20)
    assert found(gain, snr_db) == pytest.approx(np.full((4, 1), 17), abs=0.7)


def test_known_weak_and_dead_ports_make_no_ghosts():
    gain = np.ones(16, complex)
    gain[[3, 5, 9]] = 0.05, 0, 0.05j
    np.savez("gains.npz", port_gain=gain, chain_gain=np.sign(np.arange(8)))
    assert found(gain.conj(), 10, calibration="gains.npz") == pytest.approx(np.full((4, 1), 17), abs=0.3)


def test_wide_spacing_names_the_grating_lobe(caplog):
    with caplog.at_level(logging.WARNING):
        found(np.ones(16), 30, replace(LINE, spacing=1.0))
    lobe = np.degrees(np.arcsin(np.sin(np.radians(17)) - 1))
    assert "[17.0,90.0]" in caplog.text and f"[{lobe:.1f},90.0]" in caplog.text
