"""QuaDRiGa's, InSite's and DeepMIMO's further forms, each against the sum of its paths worked out by hand."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from helpers import keys_asked_for

import thzjrc

LINE = {
    "tx": [4, 1],
    "rx": [1, 1],
    "subarray": [1, 1],
    "plane": "yz",
    "streams": 1,
    "structure": "full",
    "rf_chains": 2,
}
DELAY, AZIMUTH = np.array([100.013e-9, 131.4071e-9]), np.array([10.0, -40.0])
POWER_DB = np.array([-80.0, -86.0])


def read(path, **keys):
    source = thzjrc.read_channels(path, system=LINE | keys.pop("system", {}), **keys)
    return source, source.read(range(len(source)))


def paths_with_phases(carrier_hz):
    columns = {"power": POWER_DB, "phase": (-360 * carrier_hz * DELAY) % 360, "delay": DELAY, "aod_az": AZIMUTH}
    columns |= {"aod_el": [90, 90], "aoa_az": [170, 140], "aoa_el": [90, 90]}
    return {name: np.array([values], float) for name, values in columns.items()}


def reference(carrier_hz):
    np.savez("reference.npz", **paths_with_phases(carrier_hz))
    return read("reference.npz", path_power="db", phase_unit="deg", system={"carrier_ghz": carrier_hz / 1e9})[1]


def test_quadrigas_paths_add_up_on_each_subcarrier():
    coeff = np.random.default_rng(0).normal(size=(1, 4, 2, 3, 2)) @ [1, 1j]
    scipy.io.savemat("q.mat", {"c": {"coeff": coeff, "delay": np.tile(DELAY[:, None], 3)}})
    source, channels = read(
        "q.mat", normalize=False, system={"subcarriers": 3, "carrier_ghz": 300, "bandwidth_ghz": 15}
    )
    offset_hz = (source.system.frequencies_ghz[2] - 300) * 1e9
    assert channels[:, 1] == pytest.approx(coeff.sum(2).transpose(2, 0, 1), abs=1e-5)
    assert channels[1, 2] == pytest.approx(coeff[..., 1] @ np.exp(-2j * np.pi * offset_hz * DELAY), abs=1e-4)


def test_insites_paths_without_phases_get_them_from_their_delays():
    rows = [
        f"{n + 1} 0 {POWER_DB[n]} {DELAY[n]:.12e} 90 {170 - 30 * n} 90 {AZIMUTH[n]}\nTx-Rx\n0 0 8\n30 1 2"
        for n in (0, 1)
    ]
    Path("a.paths.p2m").write_text("\n".join(["1", "1 2", "-80 1e-7 1e-8", *rows]))
    assert list(keys_asked_for(read, "a.paths.p2m")) == ["system.carrier_ghz"]
    source, channels = read("a.paths.p2m", system={"carrier_ghz": 300})
    assert channels == pytest.approx(reference(300e9), abs=1e-3)
    assert any("no phases" in note for note in source.notes)


@pytest.mark.parametrize("tracer", ["Remcom Wireless Insite", "Sionna Ray Tracing"])
def test_deepmimos_scenes_follow_each_other_at_the_scenarios_carrier(tracer):
    columns = paths_with_phases(0 if "Sionna" in tracer else 28e9)
    for scene in (2, 10):
        Path(f"moving/t{scene}").mkdir(parents=True)
        for name, values in columns.items():
            np.savez(f"moving/t{scene}/{name}_t001_tx000_r000.npz", **{name: values[:, : 2 if scene == 2 else 1]})
    Path("moving/params.json").write_text(json.dumps({"rt_params": {"frequency": 28e9, "raytracer_name": tracer}}))
    (both, channels), (first, _) = read("moving"), read("moving/t2")
    assert len(both) == 2 and both.system.carrier_ghz == first.system.carrier_ghz == 28
    assert channels[:1] == pytest.approx(reference(28e9), abs=1e-3)


def test_deepmimos_version_3_is_read_with_its_blocked_receivers():
    columns = paths_with_phases(28e9)
    matrix = np.concatenate(
        [columns[name] for name in ["phase", "delay", "power", "aoa_az", "aoa_el", "aod_az", "aod_el"]]
    )
    channels = np.array([{"p": matrix}, {"p": np.zeros((8, 0))}], object)
    Path("old").mkdir()
    scipy.io.savemat("old/BS1_UE_0-2.mat", {"channels": channels, "rx_locs": np.ones((2, 5))})
    scipy.io.savemat("old/params.mat", {"carrier_freq": 28e9, "transmit_power": 0.0})
    source, channels = read("old")
    assert source.valid.tolist() == [True, False]
    assert channels[:1] == pytest.approx(reference(28e9), abs=1e-3)
    unscaled = read("old", normalize=False)[1][0]
    assert unscaled == pytest.approx(read(columns, path_power="db", phase_unit="deg", normalize=False)[1][0], rel=1e-4)


def test_quadrigas_own_files_bring_their_links_and_their_carrier():
    coeff = np.random.default_rng(0).normal(size=(2, 1, 4, 2, 3, 2)) @ [1, 1j]
    saved = {"ChannelDims": [2, 1, 1, 1], "Order": np.arange(4)}
    for link in (1, 0):
        fields = {"Coeffs": coeff[link], "Delays": np.tile(DELAY[:, None], 3), "CenterFrequency": np.float32(28e9)}
        saved |= {f"channel_{link + 1:05d}_{name}": value for name, value in fields.items()}
    scipy.io.savemat("q.mat", saved)
    assert list(keys_asked_for(read, "q.mat", system={"subcarriers": 3})) == ["system.bandwidth_ghz"]
    source, channels = read("q.mat", normalize=False, system={"subcarriers": 3, "bandwidth_ghz": 0.3})
    assert source.system.frequencies_ghz == pytest.approx([27.9, 28, 28.1]) and len(channels) == 6
    assert channels[4, 2] == pytest.approx(coeff[1, ..., 1] @ np.exp(-2j * np.pi * 1e8 * DELAY), abs=1e-4)
    assert len(read("q.mat", variable="channel_00002")[0]) == 3
