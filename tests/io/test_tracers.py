"""Tracers' own forms and conventions. The truth is always a sum of plane waves, worked out here."""

import itertools
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from helpers import keys_asked_for, refuse, succeed
from scipy.spatial.transform import Rotation
from test_sites import ANGLES, SYSTEM, UNITS, as_deepmimo, as_table, by_the_definition, read, traced
from torch.utils.data import DataLoader

import thzjrc
from thzjrc import UserError
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.physics import Propagation, Room

LIGHT = 299_792_458.0
WAVELENGTH = LIGHT / 300e9
RECEIVERS = np.array([[14.0, -4, 1.5], [20, 5, 1.5], [27, -2, 1.2], [35, 6, 1.8], [60, 1, 1.5]])
WIDE = replace(SYSTEM, subcarriers=2)
MIRRORS = ((2, 0.0, -0.6), (1, 9.0, -0.5), (1, -7.0, -0.4))  # an axis, where the wall stands, and its reflection


def street(transmitter=(0.0, 2, 8), receivers=RECEIVERS, carrier_phase=True):
    """By image sources, under Sionna's names."""
    columns = {name: np.zeros((len(receivers), 4)) for name in ("tau", *ANGLES)} | {
        "a": np.zeros((len(receivers), 4), complex)
    }
    for (row, receiver), (slot, (axis, wall, factor)) in itertools.product(
        enumerate(receivers), enumerate(((0, None, 1), *MIRRORS))
    ):
        flip = np.where((np.arange(3) == axis) & (wall is not None), -1, 1)
        leaving = receiver * flip + (1 - flip) * (wall or 0) - transmitter
        length = np.linalg.norm(leaving)
        for end, (x, y, z) in (("t", leaving), ("r", -leaving * flip)):
            columns[f"phi_{end}"][row, slot], columns[f"theta_{end}"][row, slot] = (
                np.arctan2(y, x),
                np.arccos(z / length),
            )
        columns["tau"][row, slot] = length / LIGHT
        phase = np.exp(-2j * np.pi * length / WAVELENGTH) if carrier_phase else 1
        columns["a"][row, slot] = factor * WAVELENGTH / (4 * np.pi * length) * phase
    return columns


def units(azimuth, zenith):
    return np.stack([np.cos(azimuth) * np.sin(zenith), np.sin(azimuth) * np.sin(zenith), np.cos(zenith)], -1)


def grid(rows, columns, spacing=0.5):
    """Sionna's PlanarArray, in metres."""
    places = [(0, column - (columns - 1) / 2, (rows - 1) / 2 - row) for column in range(columns) for row in range(rows)]
    return np.array(places) * spacing * WAVELENGTH


def with_synthetic_arrays(paths, tx, rx):
    phases = [
        np.einsum("spx,nx->snp", units(paths[f"phi_{end}"], paths[f"theta_{end}"]), at)
        for end, at in (("r", rx), ("t", tx))
    ]
    a = paths["a"][:, None, None] * np.exp(2j * np.pi / WAVELENGTH * (phases[0][:, :, None] + phases[1][:, None]))
    return {name: values[:, None] for name, values in paths.items()} | {"a": a[:, :, None]}


def traced_for_each_antenna(tx, rx, carrier_phase=True):
    """Each pair's paths come in an order of their own."""
    rng, pairs = np.random.default_rng(0), []
    for r, t in itertools.product(rx, tx):
        order = rng.permutation(4)
        pairs.append({k: v[:, order] for k, v in street(t + [0, 2, 8], RECEIVERS + r, carrier_phase).items()})
    return {name: np.stack([pair[name] for pair in pairs], 1).reshape(5, len(rx), 1, len(tx), 4) for name in pairs[0]}


def assert_is_the_street(channel, atol=1e-3, **keys):
    np.testing.assert_allclose(read(channel, **keys), read(street()), atol=atol)


def notes(channel, system=SYSTEM, **keys):
    return " ".join(thzjrc.read_channels(channel, system=system, **keys).notes)


def write_table(columns, name="site.csv"):
    Path(name).write_text(as_table(columns, np.ones_like(columns["aod_az"], bool)))
    return name


def turned(paths, end, angles):
    seen = (
        Rotation.from_euler("ZYX", angles, degrees=True)
        .inv()
        .apply(units(paths[f"phi_{end}"], paths[f"theta_{end}"]).reshape(-1, 3))
    )
    x, y, z = seen.T.reshape(3, *paths["a"].shape)
    return paths | {f"phi_{end}": np.arctan2(y, x), f"theta_{end}": np.arccos(z)}


def test_turned_arrays_see_each_path_in_their_own_frames_whether_typed_or_stated():
    tx, rx, wide = (30, 15, 5), (170, -10, 20), replace(SYSTEM, subcarriers=2)
    expected = by_the_definition(turned(turned(street(), "t", tx), "r", rx), wide)
    stated = street() | {"orientation": np.radians(tx), "rx_orientation_deg": np.array(rx)}
    for channel, system in ((street(), replace(wide, orientation=tx, rx_orientation=rx)), (stated, wide)):
        np.testing.assert_allclose(read(channel, system, normalize=False), expected, atol=1e-9)
    assert "turned by [30,15,5]" in notes(stated)
    with pytest.raises(UserError, match="states its own orientation"):
        read(stated, replace(SYSTEM, orientation=(10, 0, 0)))
    each = street() | {"rx_orientation": np.radians([rx, *[(0, 0, 0)] * 4])}
    np.testing.assert_allclose(read(each)[0], read(turned(street(), "r", rx))[0], atol=1e-4)
    np.testing.assert_allclose(read(each)[1:], read(street())[1:], atol=1e-4)


def test_typed_targets_and_the_room_are_in_the_sites_frame():
    system = replace(SYSTEM, tx=(8, 8), streams=1, structure="full", orientation=(30, 15, 0))
    beams = thzjrc.design(street(), [[30, 105]], system=system, eta=0)
    assert np.abs(np.diff(np.angle(beams.f_rf[0] @ beams.f_bb[0, 0]), axis=0)).max() < 1e-2  # along the boresight
    room = Propagation(room=Room((6, 4, 3), (1, 1, 2), ((2, 0.5, 0.5), (5, 3, 2)), (1, 2, 3, 4, 5, 6)))
    rays = Scenario(system, room).rays(Purpose.TEST, range(2))
    angles = torch.cat([rays.departure, rays.arrival], -1).deg2rad().double().numpy()
    paths = dict(zip(ANGLES, np.moveaxis(angles, -1, 0), strict=True)) | {
        "a": rays.amplitude.numpy(),
        "tau": 0 * angles[..., 0],
    }
    channel = Scenario(system, room).problem(Purpose.TEST, range(2), dense=True).channel
    np.testing.assert_allclose(channel, by_the_definition(turned(paths, "t", system.orientation), system), atol=1e-3)
    store = thzjrc.generate("data", system=system, propagation="room", channels=1, scenes=1, workers=1)
    assert store.system.orientation == (30, 15, 0) and store.config.format_version == 3


@pytest.mark.parametrize("tx, rx", [((1, 1), (1, 1)), ((4, 4), (1, 1)), ((3, 2), (2, 1)), ((1, 6), (2, 2))])
@pytest.mark.parametrize("synthetic", [True, False])
def test_sionnas_paths_with_all_their_axes_give_the_paths_between_the_centres(tx, rx, synthetic):
    arrays = grid(*tx), grid(*rx)
    full = with_synthetic_arrays(street(), *arrays) if synthetic else traced_for_each_antenna(*arrays)
    assert_is_the_street(full, 5e-3)
    assert_is_the_street(full | {"a": np.stack([full["a"].real, full["a"].imag])}, 5e-3)
    assert_is_the_street(
        {name: values[None] for name, values in full.items()} | {"a": full["a"][None, ..., None]}, 5e-3
    )


def test_time_steps_are_samples_and_transmitters_are_picked():
    one, other = (with_synthetic_arrays(street(at), grid(2, 2), grid(1, 1)) for at in ((0.0, 2, 8), (70.0, 0, 5)))
    moving = one | {"a": one["a"][..., None] * [1, 1j], "position": RECEIVERS}
    np.testing.assert_allclose(read(moving)[1::2], 1j * read(street()), atol=1e-3)
    both = {name: np.concatenate([other[name], one[name]], 2 if name == "a" else 1) for name in one}
    with pytest.raises(UserError, match=r"2 transmitters \(0, 1\)"):
        read(both)
    assert_is_the_street(both, transmitter=1)


def test_an_array_that_cannot_be_taken_back_to_its_centre_is_refused():
    with pytest.raises(UserError, match="half a wavelength"):
        read(with_synthetic_arrays(street(), grid(2, 2, 3), grid(1, 1)))
    single = with_synthetic_arrays(street(), grid(2, 2), grid(1, 1))
    dual = single | {"a": np.concatenate([single["a"] * [0.1, 0.3j, 0.2, -0.1], single["a"]], 3)}
    with pytest.raises(UserError, match="polarisation=0"):
        read(dual)
    assert_is_the_street(dual, polarisation=1)


def test_amplitudes_without_the_carriers_phase_are_caught():
    for passband in (street(carrier_phase=False), traced_for_each_antenna(grid(2, 4), grid(1, 1), False)):
        with pytest.raises(UserError, match="carrier_phase=add"):
            read(passband)
        assert_is_the_street(passband, 5e-3, carrier_phase="add")
    normalised = street() | {"a": street()["a"] * np.exp(-1j * np.angle(street()["a"][:, :1]))}
    assert list(keys_asked_for(read, normalised)) == ["carrier_phase"]
    np.testing.assert_allclose(abs(read(normalised, carrier_phase="keep")), abs(read(street())), atol=1e-3)


@pytest.mark.parametrize("as_form", [write_table, dict])
def test_loose_powers_and_phases_take_their_units_from_a_key_or_a_name(as_form):
    columns = as_deepmimo(street())
    power, radians = columns["power"], np.radians(columns["phase"])
    assert keys_asked_for(read, as_form(columns)) == UNITS
    assert_is_the_street(as_form(columns | {"phase": radians}), path_power="db", phase_unit="rad")
    assert_is_the_street(as_form(columns | {"power": -power}), path_power="loss", phase_unit="deg")
    assert_is_the_street(as_form(columns | {"power": 10 ** (power / 10)}), path_power="linear", phase_unit="deg")
    named = {name: values for name, values in columns.items() if name not in ("power", "phase", "delay")}
    named |= {"power_w": 10 ** (power / 10), "phase_rad": radians, "delay_ns": columns["delay"] * 1e9}
    np.testing.assert_allclose(read(as_form(named), WIDE), read(street(), WIDE), atol=1e-3)
    with pytest.raises(UserError, match="Leave out phase_unit"):
        read(as_form(named), phase_unit="deg")


def test_paths_need_a_plane_and_bring_their_carrier():
    assert keys_asked_for(read, street(), {"tx": [4, 4]}) == {"system.plane": "yz"}
    for stated in ({"frequency": 28e9}, {"carrier_ghz": 28}):
        assert thzjrc.read_channels(street() | stated, system=SYSTEM).system.carrier_ghz == 28
    with pytest.raises(UserError, match="states its own carrier"):
        read(street() | stated, replace(SYSTEM, carrier_ghz=140))


def test_powers_in_dbm_are_gains_over_the_traced_power():
    Path("dbm.csv").write_text(Path(write_table(as_deepmimo(street()))).read_text().replace("power", "power (dBm)"))
    keys = {"system": SYSTEM, "eta": 1, "tx_power_dbm": 30, "phase_unit": "deg"}
    assert list(keys_asked_for(thzjrc.design, "dbm.csv", **keys)) == ["traced_power_dbm"]
    gain, dbm = (thzjrc.design(each, traced_power_dbm=0, **keys) for each in (street(), "dbm.csv"))
    np.testing.assert_allclose(dbm.rate, gain.rate, atol=1e-2)
    assert thzjrc.design("dbm.csv", traced_power_dbm=30, **keys).settings["snr_db"] == pytest.approx(
        gain.settings["snr_db"] - 30
    )


def test_a_tables_transmitters_and_other_columns_are_never_merged_in_silence():
    first, second = (as_deepmimo(street(at)) for at in ((70.0, 0, 5), (0.0, 2, 8)))
    both = {name: np.concatenate([first[name], second[name]], 1) for name in first}
    which = np.repeat([[3] * 4 + [7] * 4], 5, 0)
    with pytest.raises(UserError, match=r"2 transmitters \(3, 7\)"):
        read(write_table(both | {"BS_id": which}))
    assert_is_the_street("site.csv", transmitter=7, **UNITS)
    with pytest.raises(UserError, match="another time"):
        read(write_table(both | {"time": which}))
    assert "bounces are not read" in notes(write_table(second | {"bounces": which[:, :4]}), **UNITS)
    with pytest.raises(UserError, match="differ in tx_id"):
        read(both | {"tx_id": which}, **UNITS)
    assert list(keys_asked_for(read, street() | {"tilt": 10.0}, {"plane": "yz"})) == ["system.orientation"]


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_a_deepmimo_scenario_is_read_with_its_carrier(suffix):
    def save(place, paths):
        for name, values in (as_deepmimo(paths) | {"rx_pos": RECEIVERS, "inter": RECEIVERS}).items():
            file = f"scenario/{name}_{place}.{suffix}"
            scipy.io.savemat(file, {name: values}) if suffix == "mat" else np.savez(file, **{name: values})

    Path("scenario").mkdir()
    Path("scenario/params.json").write_text(json.dumps({"rt_params": {"frequency": 28e9}}))
    save("t001_tx000_r000", street())
    assert_is_the_street("scenario")
    assert thzjrc.read_channels("scenario", system=SYSTEM).system.carrier_ghz == 28
    save("t002_tx000_r000", street((70.0, 0, 5)))
    save("t001_tx000_r002", street(receivers=RECEIVERS[::-1]))
    for keys, cause in (({}, "t001_tx000, t002_tx000"), ({"transmitter": 0}, "r000, r002")):
        with pytest.raises(UserError, match=cause):
            read("scenario", **keys)
    assert_is_the_street("scenario", transmitter="t001_tx000", variable="r000")


def test_deepmimos_older_names_hold_watts_in_arrays_or_in_a_cell_for_each_user():
    new = as_deepmimo(traced())
    names = {"DoD_phi": "aod_az", "DoD_theta": "aod_el", "DoA_phi": "aoa_az", "DoA_theta": "aoa_el", "ToA": "delay"}
    old = {name: new[own] for name, own in names.items()} | {"phase": new["phase"], "power": 10 ** (new["power"] / 10)}
    users = np.empty(6, object)
    users[:] = [{"path_params": {k: v[row][np.isfinite(v[row])] for k, v in old.items()}} for row in range(6)]
    scipy.io.savemat("arrays.mat", old)
    scipy.io.savemat("cells.mat", {"user": users})
    for file, keys in {"arrays.mat": {"path_power": "linear", "phase_unit": "deg"}, "cells.mat": {}}.items():
        np.testing.assert_allclose(read(file, normalize=False, **keys), read(traced(), normalize=False), atol=1e-9)


def test_insites_paths_are_read_with_their_positions():
    columns, lines = as_deepmimo(street()), ["# Receiver Set: street", "# <number of receiver points>", "6"]
    for row, receiver in enumerate(RECEIVERS):
        lines += [f"{row + 1} 4", "-80 1e-7 1e-8"]
        for slot in range(4):
            values = (
                columns[name][row, slot] for name in ("power", "phase", "delay", "aoa_el", "aoa_az", "aod_el", "aod_az")
            )
            bounces = min(slot, 1)
            lines += [" ".join(map(str, (slot + 1, bounces, *values))), f"Tx-{'R-' * bounces}Rx", "0 2 8"]
            lines += ["1 1 1"] * bounces + [" ".join(map(str, receiver))]
    Path("site.paths.p2m").write_text("\r\n".join([*lines, "6 0"]))
    channels = thzjrc.read_channels("site.paths.p2m", system=SYSTEM, normalize=False, traced_power_dbm=0)
    np.testing.assert_allclose(channels[:5], read(street(), normalize=False), atol=1e-9)
    assert np.allclose(channels.positions[:5], RECEIVERS) and not channels.valid[5]
    Path("cut.p2m").write_text("\n".join(lines[:20]))
    assert "ends where" in refuse("design", "system=tiny", "channel=cut.p2m", "eta=1")


def test_users_from_paths_keep_their_strength_as_they_do_in_a_matrix():
    near_far = {name: values[:2] * ([[1], [0.05]] if name == "a" else 1) for name, values in street().items()}
    keys = {"system": replace(SYSTEM, users=2), "eta": 1, "method": "direct"}
    beams = thzjrc.design(near_far, **keys)
    matrix = by_the_definition(near_far, replace(SYSTEM, rx=(1, 1)))[beams.user_rows[0], 0, 0]
    np.testing.assert_allclose(beams.user_rate, thzjrc.design(matrix, axes=["user", "tx"], **keys).user_rate, atol=0.02)
    assert beams.user_rate.min() < 1 < thzjrc.design(near_far, user_power="equal", **keys).user_rate.min()
    power = (
        np.abs(
            thzjrc.generate("room", system=keys["system"], propagation="room", channels=1, scenes=1, workers=1)[
                0
            ].channel
        )
        ** 2
    )
    assert power.mean() == pytest.approx(1, rel=1e-4) and np.ptp(power.mean(-1)) > 0.05


def test_a_layouts_receivers_become_users_and_its_transmitters_can_be_picked():
    channel = np.random.default_rng(0).normal(size=(4, 1, 2, 12, 1, 1)) + 1j
    channels = thzjrc.read_channels(channel, system=replace(SYSTEM, users=4), layout="sionna_rt", transmitter=1)
    np.testing.assert_allclose(channels[0, 0], channel[:, 0, 1, :, 0, 0], rtol=1e-6)
    assert "2 transmitters are samples" in notes(channel, replace(SYSTEM, rx=(1, 1)), layout="sionna_rt")


@pytest.mark.parametrize("count", [7, 8])
def test_a_spectrum_in_fft_order_is_designed_for_and_written_in_that_order(count):
    system = replace(SYSTEM, tx=(32, 1), rx=(1, 1), streams=1, subcarriers=count)
    rising = read({name: values[:, :1] for name, values in street().items()}, system)
    keys = {"targets": [[50, 90]], "system": replace(system, subcarriers=1), "method": "direct", "min_gain_db": 11}
    plain = thzjrc.design(rising, subcarrier_order="rising", **keys)
    for more in ({"tones": np.fft.fftfreq(count, 1 / count)}, {"subcarrier_order": "fft"}):
        shifted = thzjrc.design(np.fft.ifftshift(rising, 1), **keys, **more)
        np.testing.assert_allclose(np.fft.fftshift(shifted.f_bb, 1), plain.f_bb, atol=1e-4)
    assert read(rising[:1], keys["system"], subcarrier_order="rising").shape == (1, count, 1, 32)  # as with many


def test_the_small_things():
    Path("targets.csv").write_text("name,azimuth,elevation\n,-,-\nfirst,10,80\n")
    np.save("rows.npy", np.ones((50, 16), complex))
    job = ("system=tiny", "channel=rows.npy", "targets=targets.csv")
    assert "axes=[sample,tx]" in refuse("design", *job)
    assert "azimuth 10°, elevation 80°" in succeed("design", *job, "axes=[sample,tx]")
    lines = Path(write_table(as_deepmimo(street()))).read_text().split("\n")
    Path("site.csv").write_text("\n".join([lines[0], ",-,-", *lines[1:]]))
    assert_is_the_street("site.csv", **UNITS)


def test_channels_go_into_a_data_loader_with_spawned_workers():
    np.savez("H.npz", H=read(street()))
    channels, paths = (thzjrc.read_channels(each, system=SYSTEM) for each in ("H.npz", street()))
    (batch,) = DataLoader(channels, batch_size=5, num_workers=1, multiprocessing_context="spawn")
    assert np.array_equal(batch, channels[:]) and np.array_equal(pickle.loads(pickle.dumps(paths))[:], paths[:])
