"""Path lists and the built-in room."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
import zarr
from helpers import refuse, results, succeed

import thzjrc
from thzjrc import UserError
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.physics import Propagation, Room, System
from thzjrc.physics.rays import sample_rays

SYSTEM = System(tx=(4, 3), rx=(2, 2), subarray=(1, 1), rf_chains=4, streams=2, plane="yz")
KEYS = ("system.tx=[4,3]", "system.rx=[2,2]", "system.subarray=[1,1]", "system.rf_chains=4", "system.streams=2")
ANGLES = ("phi_t", "theta_t", "phi_r", "theta_r")
UNITS = {"path_power": "db", "phase_unit": "deg"}
EMPTY = Room((6, 4, 3), (1, 1, 2), ((2, 0.5, 0.5), (5, 3, 2)), (1, 2, 3, 4, 5, 6), paths=25)


def traced(samples=6, blocked=(2,)):
    """Under Sionna's names. The last slot of every other sample is unused."""
    rng, shape = np.random.default_rng(0), (samples, 3)
    paths = {name: rng.uniform(0.1, 3, shape) * (rng.choice([-1, 1], shape) if "phi" in name else 1) for name in ANGLES}
    paths["a"] = 1e-5 * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
    paths["a"][::2, -1] = paths["a"][list(blocked)] = 0
    paths["tau"] = np.where(paths["a"] == 0, -1, rng.uniform(1e-8, 1e-7, shape))
    return paths | {"position": rng.uniform(0, 9, (samples, 3))}


def as_deepmimo(paths):
    used, names = paths["a"] != 0, ("aod_az", "aod_el", "aoa_az", "aoa_el")
    columns = {new: np.degrees(paths[old]) for new, old in zip(names, ANGLES, strict=True)}
    columns |= {"power": 20 * np.log10(np.abs(paths["a"]) + 1e-99), "phase": np.angle(paths["a"], deg=True)}
    return {name: np.where(used, values, np.nan) for name, values in (columns | {"delay": paths["tau"]}).items()}


def as_table(columns, used, units=()):
    names = [name for name in columns if name != "position"]
    rows = [[sample, *(columns[name][sample, slot].item() for name in names)] for sample, slot in np.argwhere(used)]
    return "\n".join(",".join(map(str, row)) for row in (["sample", *names], *units, *rows)) + "\n"


def by_the_definition(paths, system):
    def response(grid, azimuth, zenith, frequency):
        omega = dict(
            zip(
                "xyz", [np.cos(azimuth) * np.sin(zenith), np.sin(azimuth) * np.sin(zenith), np.cos(zenith)], strict=True
            )
        )
        places = np.array(list(itertools.product(*map(range, grid)))) - (np.array(grid) - 1) / 2
        return np.exp(1j * np.pi * frequency / 300 * places @ [omega[axis] for axis in system.plane])

    channel = np.zeros((len(paths["a"]), system.subcarriers, system.rx_ports, system.tx_ports), complex)
    for at, (m, frequency) in itertools.product(np.ndindex(paths["a"].shape), enumerate(system.frequencies_ghz)):
        transmit = response(system.tx, paths["phi_t"][at], paths["theta_t"][at], frequency)
        receive = response(system.rx, paths["phi_r"][at], paths["theta_r"][at], frequency)
        turn = np.exp(-2j * np.pi * (frequency - 300) * 1e9 * paths["tau"][at])
        channel[at[0], m] += paths["a"][at] * turn * np.outer(receive, transmit)
    return channel


def read(channel, system=SYSTEM, **keys):
    return np.asarray(thzjrc.read_channels(channel, system=system, **keys))


@pytest.mark.parametrize("plane", ["xy", "yz", "xz"])
@pytest.mark.parametrize("subcarriers", [1, 3])
def test_paths_give_the_channel_of_sionnas_convention(plane, subcarriers):
    paths, system = traced(), replace(SYSTEM, plane=plane, subcarriers=subcarriers)
    expected = by_the_definition(paths, system)
    np.testing.assert_allclose(read(paths, system, normalize=False), expected, atol=1e-9)
    power = np.mean(np.abs(read(paths, system)) ** 2, (1, 2, 3))
    np.testing.assert_allclose(power, [1, 1, 0, 1, 1, 1], atol=1e-5)


def test_the_best_beam_for_one_path_points_along_its_departure():
    paths = {name: values[:1, :1] for name, values in traced().items() if name != "position"}
    target = np.degrees([paths["phi_t"][0, 0], paths["theta_t"][0, 0]])
    beams = thzjrc.design(paths, [target], system=replace(SYSTEM, streams=1), eta=1, method="digital", snr_db=0)
    assert (beams.gain_db[0], beams.rate[0]) == pytest.approx((10 * np.log10(12), np.log2(1 + 48)), abs=1e-3)


FORMS = {
    "npz": lambda paths: np.savez("site.npz", **paths),
    "mat": lambda paths: scipy.io.savemat("site.mat", {"traced": paths}),
    "zarr": lambda paths: zarr.save_group("site.zarr", **paths),
    "deepmimo.npz": lambda paths: np.savez("site.deepmimo.npz", **as_deepmimo(paths)),
    "csv": lambda paths: Path("site.csv").write_text(as_table(paths, paths["a"] != 0)),
    "deepmimo.txt": lambda paths: Path("site.deepmimo.txt").write_text(as_table(as_deepmimo(paths), paths["a"] != 0)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_naming_and_container_gives_the_same_channels(form):
    FORMS[form](traced())
    wide = replace(SYSTEM, subcarriers=2)
    units = UNITS if "deepmimo" in form else {}
    np.testing.assert_allclose(read(f"site.{form}", wide, **units), read(traced(), wide), atol=1e-4)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
        lambda text: f"My street\n\n```csv\n{text}```\nTraced today.".encode("utf-8-sig"),
        lambda text: text.replace("\n", ',"a note\non two lines"\n').encode(),
        lambda text: text.replace(",", "\t").upper().encode("cp1252"),
    ],
)
def test_a_table_of_paths_may_be_saved_as_a_table_of_targets_may(save):
    columns = as_deepmimo(traced())
    columns["delay"] *= 1e9
    units = ["-", *["deg"] * 4, "dB", "deg", "ns"]
    content = save(as_table(columns, traced()["a"] != 0, [units]))
    Path("site.csv").write_bytes(content)
    wide = replace(SYSTEM, subcarriers=2)
    np.testing.assert_allclose(read("site.csv", wide), read(traced(), wide), atol=1e-4)


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda paths: {name: paths[name] for name in paths if name != "phi_r"}, "lacks phi_r"),
        (lambda paths: paths | {"theta_t": np.degrees(paths["theta_t"])}, "theta_t = .* radians"),
        (lambda paths: paths | {"theta_r": -paths["theta_r"]}, "theta_r = .* zenith"),
        (lambda paths: paths | {"tau": paths["tau"] * 1e9}, "tau = .* seconds"),
        (lambda paths: as_deepmimo(paths) | {"aod_az": np.full((6, 3), np.nan)}, "aod_az = nan"),
        (lambda paths: as_deepmimo(paths) | {"power": np.full((6, 3), np.nan)}, "power = nan"),
    ],
)
def test_a_missing_column_or_an_impossible_value_is_named(change, cause):
    with pytest.raises(UserError, match=cause):
        read(change(traced()), **UNITS)


def test_paths_stay_paths_through_all_three_commands():
    paths = traced(12)
    np.savez("site.npz", **paths)
    job = (*KEYS, "system.plane=yz", "channel=site.npz")
    assert "skipping 1 blocked" in succeed("generate", *job, "scenes=1", "workers=1", "out=data")
    root, dataset = zarr.open("data"), thzjrc.open_dataset("data")
    assert root.attrs["format_version"] == 2 and "matrix" not in root["channels"] and len(dataset) == 11
    np.testing.assert_allclose(root["channels/position"], paths["position"], rtol=1e-6)
    np.testing.assert_allclose(dataset[2].channel, read(paths)[3], atol=1e-5)
    succeed("inspect", "data", "verify=true")
    succeed("design", *job, "targets=[[20,90]]")
    assert np.isnan(np.load("beams.npz")["rate"]).tolist() == [row == 2 for row in range(12)]
    succeed("evaluate", *job, "logger=csv", "out=report")
    assert results()["trials"] == 11


def test_an_empty_room_has_every_image_to_second_order():
    receiver = np.array([4.0, 2.5, 1.0])
    leaving, arriving, walls = EMPTY.trace(receiver)
    assert len(walls) == 1 + 6 + 18

    def path_to(image):
        (at,) = np.flatnonzero(np.isclose(leaving + EMPTY.transmitter, image).all(1))
        return arriving[at].tolist(), 20 * np.log10(abs(walls[at]))

    assert path_to(receiver) == ([-3, -1.5, 1], 0)
    assert path_to([4, 2.5, -1]) == ([-3, -1.5, -3], pytest.approx(-5))  # off the floor
    assert path_to([8, -2.5, 1]) == ([7, -3.5, 1], pytest.approx(-2 - 3))  # off two walls
    assert path_to([4, 10.5, 1]) == ([-3, -9.5, 1], pytest.approx(-3 - 4))  # across and back


def test_a_room_is_reciprocal():
    room = replace(EMPTY, blockers=(((2.5, 1, 0), (3, 2.2, 2.5)),))
    there, back = (
        room.trace(np.array([4, 2.5, 1.0])),
        replace(room, transmitter=(4, 2.5, 1)).trace(np.array([1, 1, 2.0])),
    )
    assert 0 < len(there[2]) < 25
    assert sorted(np.c_[there[0], there[2]].round(9).tolist()) == sorted(np.c_[back[1], back[2]].round(9).tolist())


def test_the_direct_path_has_free_space_loss_until_it_is_blocked():
    spot = replace(EMPTY, receivers=((5, 1, 2), (5, 1, 2)))
    clear, shaded = (
        sample_rays(Propagation(room=room, absorption_db_per_km=0), 300, [np.random.default_rng(0)])
        for room in (spot, replace(spot, blockers=(((3, 0.9, 1.9), (3.1, 1.1, 2.1)),)))
    )
    assert clear.amplitude[0, 0].abs().item() == pytest.approx(0.299792458 / 300 / (4 * np.pi * 4), rel=1e-5)
    assert clear.departure[0, 0].tolist() == [0, 90] and clear.delay_ns[0, 0].item() == pytest.approx(4 / 0.299792458)
    assert shaded.delay_ns[shaded.amplitude != 0].min() > clear.delay_ns[0, 0]


def test_a_receiver_in_the_room_depends_on_the_seed_and_its_index_alone(room):
    config = thzjrc.open_dataset(room).config
    again = Scenario(propagation=config.propagation).rays(Purpose.DATASET, [417]).position
    assert np.array_equal(zarr.open(room)["channels/position"][417], again[0])
    assert not torch.equal(replace(config, seed=1).rays(Purpose.DATASET, [417]).position, again)


def test_a_faulty_room_is_refused():
    assert "inside the room" in refuse("generate", "propagation=room", "propagation.room.size=[2,2,2]")
    assert "propagation.room.wall" in refuse("generate", "propagation=room", "+propagation.room.wall=3")
