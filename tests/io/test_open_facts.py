"""What a file leaves open is asked for, all at once, and never guessed."""

import shlex

import numpy as np
import pytest
from helpers import keys_asked_for, refuse, results, succeed

import thzjrc
from thzjrc import UserError

LINE = {"tx": [32, 1], "subarray": [1, 1], "plane": "yz", "streams": 1, "rf_chains": 4, "structure": "full"}
ONE_PORT = LINE | {"rx": [1, 1]}
BAND = ONE_PORT | {"carrier_ghz": 100, "bandwidth_ghz": 20}
TONES = np.arange(-8, 8)


def noise(*shape):
    return np.random.default_rng(len(shape)).normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def wave(sines, tones=TONES):
    """`[..., tone, port]` on 16 subcarriers of BAND, with their squint."""
    return np.exp(1j * np.pi * np.multiply.outer(np.multiply.outer(sines, 1 + 0.2 * (tones + 0.5) / 16), range(32)))


def wideband(tones=TONES):
    return wave(np.array([-0.7, -0.2, 0.1, 0.4]), tones)[:, :, None]


def read(channel, system=BAND, **keys):
    return thzjrc.read_channels(channel, system=system, **keys)


def test_one_refusal_lists_every_missing_key_and_its_last_line_runs():
    np.save("H.npy", wideband().transpose(0, 1, 3, 2) / 10)
    job = ("channel=H.npy", "axes=[sample,subcarrier,tx,rx]", "system.tx=[32,1]", "targets=[[0.5,1.57]]")
    pasted = shlex.split(refuse("design", *job).splitlines()[-1])
    band = {"subcarrier_order", "system.carrier_ghz", "system.bandwidth_ghz"}
    assert {word.partition("=")[0] for word in pasted} == band | {"conjugate", "normalize", "target_unit"}
    assert "azimuth 28.6" in succeed("design", *job, *pasted)


@pytest.mark.parametrize("shape", [(100, 32), (10, 4, 32), (32, 4), (3, 5, 4, 32)])
def test_an_axis_is_no_receiver_unless_its_size_is_known(shape):
    assert "axes" in keys_asked_for(read, noise(*shape), LINE)


@pytest.mark.parametrize("shape, system", [((81, 32), LINE), ((5, 1, 32), LINE), ((5, 4, 32), LINE | {"rx": [4, 1]})])
def test_a_known_receiver_needs_no_key(shape, system):
    assert read(noise(*shape), system).shape[-2:] == shape[-2:]


@pytest.mark.parametrize("shape, axes", [((32, 1), None), ((5, 32, 1), None), ((32, 3), ["tx", "user"])])
def test_columns_need_their_convention(shape, axes):
    columns = noise(*shape)
    assert keys_asked_for(read, columns, LINE, axes=axes) == {"conjugate": "true"}
    assert np.allclose(
        read(columns, LINE, axes=axes, conjugate=True)[0].ravel()[:32], columns.conj().reshape(-1, shape[-1])[:32, 0]
    )


def test_a_band_comes_from_keys_a_layout_or_the_file():
    asked = keys_asked_for(read, wideband(), ONE_PORT)
    assert list(asked) == ["subcarrier_order", "system.carrier_ghz", "system.bandwidth_ghz"]
    stated = read({"H": wideband(), "fc": 100e9, "bandwidth_ghz": 20}, ONE_PORT, subcarrier_order="rising")
    assert stated.system == read(wideband(), subcarrier_order="rising").system
    assert read(wideband().transpose(0, 2, 3, 1), layout="deepmimo").system.subcarriers == 16
    with pytest.raises(UserError, match="numpy.fft.fft"):
        read(wideband(), axes=["sample", "tap", "rx", "tx"])


@pytest.mark.draws
def test_a_comb_in_any_order_is_designed_for_at_its_own_frequencies():
    tones = np.array([2, 6, -6, -2])
    assert list(keys_asked_for(read, wideband(tones), tones=tones)) == ["system.subcarriers"]
    keys = {"system": BAND | {"subcarriers": 16}, "method": "direct", "min_gain_db": 10}
    beams = thzjrc.design(wideband(tones), [[55, 90]], tones=tones, **keys)
    sent = (beams.f_rf[:, None] @ beams.f_bb)[..., 0]
    gain = np.abs((wave(np.sin(np.radians(55)), tones) * sent).sum(-1)) ** 2
    rate = np.log2(1 + 10 * np.abs((wideband(tones)[:, :, 0] * sent).sum(-1)) ** 2)
    np.testing.assert_allclose([10 * np.log10(gain.mean(1)), rate.mean(1)], [beams.gain_db, beams.rate], atol=1e-2)
    assert beams.plot_beampattern().axes[0].lines[0].get_ydata().max() > 10
    with pytest.raises(UserError, match="from -8 to 7"):
        read(wideband(tones), keys["system"], tones=tones + 8)


@pytest.mark.parametrize(
    "junk",
    [np.full((1, 1, 32), 3 + 1j), noise(4, 1, 1, 1), noise(1, 1, 32), noise(4, 3, 1, 32), noise(4, 3, 1, 32) / 30],
)
def test_guards_that_hold_a_constant_or_noise_are_named_and_can_be_left_out(junk):
    channels, guards = wideband(), [0, 8, 15]
    channels[:, guards] = junk
    with pytest.raises(UserError, match=r"subcarrier\(s\) 0, 8, 15 hold only"):
        read(channels, subcarrier_order="rising")
    marked = read(channels, tones=[None if place in guards else tone for place, tone in enumerate(TONES.tolist())])
    assert marked.system.null_subcarriers == (0, 8, 15)
    np.testing.assert_allclose(marked, np.delete(channels, guards, 1), atol=1e-6)


def test_a_noisy_estimate_and_rayleigh_fading_are_channels():
    for channels in (wideband() + noise(4, 16, 1, 32), noise(4, 16, 1, 32)):
        assert read(channels, subcarrier_order="rising").system.subcarriers == 16


def test_ports_on_combs_of_their_own_are_named():
    channels = wideband() * ((TONES[:, None, None] + np.arange(32)) % 2 == 0)
    with pytest.raises(UserError, match=r"transmit port\(s\) 0, 1, 2.* the first on 1, 3, 5"):
        read(channels, subcarrier_order="rising")


def rate_at(level_db, **keys):
    return thzjrc.design(wideband()[:, 0] * 10 ** (level_db / 20), system=ONE_PORT, eta=1, **keys).rate.mean()


def test_a_level_is_kept_near_unit_power_scaled_far_from_it_and_asked_about_between():
    assert [rate_at(-9), rate_at(-41), rate_at(41)] == pytest.approx(
        np.log2(1 + 320 * np.array([10**-0.9, 1, 1])), abs=0.01
    )
    for level_db in (-39, -11, 11, 39):
        assert keys_asked_for(rate_at, level_db) == {"normalize": "true"}
    assert rate_at(-20, normalize=False) == pytest.approx(np.log2(4.2), abs=0.01)


def test_a_link_budget_applies_one_path_loss():
    noise_dbm = -174 + 10 * np.log10(15e9) + 10
    for level_db in (-39, -41):
        kept = rate_at(level_db, tx_power_dbm=0, normalize=False)
        assert kept == pytest.approx(np.log2(1 + 32 * 10 ** ((level_db - noise_dbm) / 10)), abs=0.05)
    assert keys_asked_for(rate_at, -39, tx_power_dbm=0) == {"normalize": "true"}
    assert rate_at(-39, tx_power_dbm=60, normalize=True) == pytest.approx(rate_at(0, tx_power_dbm=60), abs=0.01)
    thzjrc.generate("data", channel=wideband()[:, 0] / 10**2.05, system=ONE_PORT, normalize=False, scenes=1, workers=1)
    succeed("evaluate", "dataset=data", "tx_power_dbm=0", "methods=[digital]", "logger=csv", "out=report")
    assert results()["methods"]["digital"]["rate"] == pytest.approx(kept, abs=0.05)


def aimed(targets, **keys):
    return thzjrc.design(noise(1, 32), targets, system=ONE_PORT, **keys).targets.tolist()


def test_targets_in_radians_or_from_the_horizon_are_asked_about():
    assert keys_asked_for(aimed, [[-0.5236, 1.5708]]) == {"target_unit": "rad"}
    assert aimed([[-np.pi / 6, np.pi / 2]], target_unit="rad") == [[-30, 90]]
    assert aimed([[0.5]], target_unit="deg") == [[0.5, 90]] and aimed([[5]]) == [[5, 90]]
    assert keys_asked_for(aimed, [[40, 5]]) == {"elevation_from": "horizon"}
    assert aimed([[40, 5]], elevation_from="horizon") == [[40, 85]] and aimed([[40, 5]], elevation_from="zenith") == [
        [40, 5]
    ]
    assert thzjrc.design(noise(4, 16), [[40, 5]], system="tiny").targets.tolist() == [[40, 5]]  # above a flat array


def test_sizes_past_a_limit_are_refused_before_anything_is_built(monkeypatch):
    monkeypatch.setattr("thzjrc.data_gen.layout.DatasetConfig.shards", None)
    assert "free" in refuse("generate", "channels=1000000000", "scenes=1", "out=data")
    assert "limit is 64" in refuse("design", "channel=H.npy", f"targets={[[1, 90]] * 10**4}")
    with pytest.raises(UserError, match="100,000 entries; the limit is 64"):
        aimed(np.ones((10**5, 2)))
