"""What a real receiver, array or radar does to measurements, and what the design job makes of it."""

import logging
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import cases, keys_asked_for

import thzjrc
from thzjrc.data_gen import Purpose
from thzjrc.physics import System, dense_channel, steering
from thzjrc.tasks.pilot_rivals import any_site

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


def noise(*shape):
    return np.random.default_rng(sum(shape)).normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def echoes_from(snr_db, snapshots=100):
    """`snr_db` by azimuth."""
    waves = np.exp(1j * np.pi * np.outer(range(16), np.sin(np.radians(list(snr_db)))))
    return (waves * 10 ** (np.array(list(snr_db.values())) / 20)) @ noise(3, len(snr_db), snapshots) + noise(
        3, 16, snapshots
    )


def azimuths(echoes, finder="ml", wave="physical", **keys):
    beams = thzjrc.design(noise(3, 1, 16), echoes=echoes, wave=wave, finder=finder, system=LINE, **keys)
    assert np.ptp(beams.targets[..., 0], axis=0).max() < 1
    return beams.targets[..., 0].mean(0).round().tolist()


@pytest.mark.parametrize("finder, snapshots", [("ml", 1), ("ml", 100), ("music", 100)])
def test_an_iq_image_is_no_target_but_a_faint_one_in_its_place_is(finder, snapshots):
    echoes = echoes_from({30: 40}, snapshots)
    assert azimuths(echoes + 10**-1.25 * 1j * echoes.conj(), finder) == [30]
    assert azimuths(echoes_from({30: 30, -30: 5}), finder) == [-30, 30]


@pytest.mark.parametrize("finder", ["ml", "music"])
@pytest.mark.parametrize("outside", [48, 70])
def test_a_target_outside_the_sector_leaves_no_ghost_in_it(finder, outside):
    assert azimuths(echoes_from({10: 10, outside: 30}), finder, search={"azimuth": [-40, 40]}) == [10]


def test_a_network_finds_no_ghost_of_a_target_outside_its_sector():
    network = thzjrc.load_network("faint_targets")
    targets = torch.tensor([[[-20.0, 90], [62, 90]]] * 2)
    echoes = network.receiver.listen(targets, torch.tensor([-10.0, 5]), 100, False, np.random.default_rng(0))
    beams = thzjrc.design(noise(2, 1, 1024), echoes=echoes, wave="conjugate", deepmusic=network)
    assert beams.targets[..., 0] == pytest.approx(np.full((2, 1), -20), abs=0.2)


def test_a_constant_part_is_an_offset_or_a_still_target_as_the_user_says():
    echoes = echoes_from({30: 10}) + 1
    assert keys_asked_for(azimuths, echoes, wave=None) == {"wave": "physical", "constant_echo": "offset"}
    assert azimuths(echoes, constant_echo="offset") == [30] and azimuths(echoes, constant_echo="target") == [0, 30]
    still = np.exp(0.5j * np.pi * np.arange(16))[:, None] * 10 + noise(3, 16, 100)
    assert azimuths(still) == [30] and azimuths(echoes_from({0: 20})) == [0]


def test_square_echoes_need_their_axes():
    echoes = echoes_from({30: 20}, 16)
    assert list(keys_asked_for(azimuths, echoes)) == ["echo_axes"]
    assert azimuths(echoes.mT, echo_axes=["sample", "snapshot", "tx"]) == [30]


def test_pilots_need_their_wave(users):
    assert keys_asked_for(thzjrc.design, pilots=users[2], checkpoint=users[0], eta=1) == {"wave": "physical"}


def test_users_whose_pilots_are_noise_or_zeros_are_not_valid(users):
    pilots = np.concatenate([users[2][:10], noise(4, 4, 16), np.zeros((2, 4, 16))])
    beams = from_pilots(users, pilots)
    assert beams.valid.tolist() == [True] * 10 + [False] * 6 and not beams.f_rf[10:].any()
    silent = from_pilots(users, 0 * pilots)
    assert not silent.valid.any() and silent.f_bb.shape == beams.f_bb.shape and "no design" in repr(silent)


def test_a_sites_network_tells_its_pilots_from_noise(deepbf_pilots, room):
    network = thzjrc.load_network(deepbf_pilots)
    channels = thzjrc.open_dataset(room).channels(np.arange(560, 600), dense=True)
    heard = network.method(snr_db=10).estimator.probes.sound(channels, np.random.default_rng(0)).numpy()
    pilots = np.concatenate([heard, noise(*heard.shape) * heard.std()])
    valid = thzjrc.design(pilots=pilots, wave="conjugate", checkpoint=network, eta=1).valid
    assert valid[:40].mean() > 0.85 and valid[40:].mean() <= 0.1


@pytest.mark.parametrize("method", [{}, {"method": "direct"}])
def test_more_targets_than_streams_are_all_lit_at_no_cost_in_rate(method):
    channels = cases(System(), 2, dense=True).channel
    targets = [[azimuth, 75] for azimuth in (35, 62, 90, 118, 145)]
    beams, papers = (thzjrc.design(channels, targets, normalize=False, **keys) for keys in (method, {"method": "mmo"}))
    assert papers.gain_db.mean() < 8 and beams.gain_db.min() > 13.5 and (beams.rate > papers.rate).all()


def test_a_design_takes_eta_from_its_checkpoint(deepbf):
    network = thzjrc.load_network(deepbf)
    network.origin["settings"]["eta"] = 0.9
    own, given, other = (
        thzjrc.design(noise(2, 4, 16), [[20, 90]], checkpoint=network, **keys)
        for keys in ({}, {"eta": 0.9}, {"eta": 0.2})
    )
    assert np.array_equal(own.rate, given.rate) and (other.gain_db > own.gain_db).all()


def followed(gain, level=1):
    tracker = thzjrc.load_network("tracker").start([[-50, 90], [50, 90]], wave="physical")
    user = np.exp(1j * np.pi * np.add.outer(0.3 * np.arange(32), -0.1 * np.arange(32))).ravel()
    for frame in noise(8, 1024):
        beams = tracker.step(gain * (level * user + frame) @ tracker.probes)
    return 10 * np.log10(np.sum(np.abs(user @ beams.f_rf @ beams.f_bb[0]) ** 2) / 4), beams.valid


def test_the_tracker_finds_the_receivers_gain_and_knows_noise():
    for gain in (1e-3, 1, 1e6):
        power_db, is_valid = followed(gain)
        assert power_db > 20 and is_valid
    assert not followed(1, level=0)[1]


def test_the_tracker_asks_what_design_asks():
    start = thzjrc.load_network("tracker").start
    assert list(keys_asked_for(start, [[30, 0]])) == ["wave", "elevation_from"]
    with pytest.raises(thzjrc.UserError, match="outside"):
        start([[30, 200]], wave="physical")
