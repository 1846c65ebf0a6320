"""The whole loop against a plain simulation of spherical waves from point sources."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import refuse, succeed
from scipy.spatial.transform import Rotation
from test_tracers import units

import thzjrc
from thzjrc.data_gen import Purpose
from thzjrc.models import SectorMUSIC
from thzjrc.physics import System

LINE = System(tx=(8, 1), rx=(1, 1), subarray=(1, 1), plane="yz", rf_chains=8, streams=1, structure="full")
PANEL = replace(LINE, tx=(8, 8), rf_chains=16)
RNG = np.random.default_rng(0)


def waves(system, directions):
    """``[port, source]``: exp(−j·2π·distance) from each port to a source 10^5 wavelengths away."""
    ports = np.array([(0, y, z) for y in range(system.tx[0]) for z in range(system.tx[1])]) / 2
    ports = Rotation.from_euler("ZYX", system.orientation, degrees=True).apply(ports)
    sources = 1e5 * units(*np.radians(directions).T)
    return np.exp(-2j * np.pi * np.linalg.norm(ports[:, None] - sources, axis=-1))


def heard(system, directions):
    rng = np.random.default_rng(1)
    sent, noise = (rng.normal(size=(rows, 60, 2)) @ [1, 1j] for rows in (len(directions), system.tx_ports))
    return waves(system, directions) @ sent + 0.05 * noise


def design(system, echoes, **keys):
    channel = waves(system, [[5, 95]]).T
    return thzjrc.design(channel, echoes=echoes, system=system, wave="physical", method="direct", **keys)


SCENES = [
    (LINE, [[-35, 90], [20, 90]]),
    (PANEL, [[-35, 80], [20, 103]]),
    (replace(PANEL, orientation=(30, 10, 0)), [[0, 92], [50, 108]]),
]


@pytest.mark.parametrize("system, targets", SCENES)
@pytest.mark.parametrize("finder", ["music", "ml"])
def test_a_digital_arrays_echoes_give_beams_that_reach_the_sources(system, targets, finder):
    beams = design(system, heard(system, targets), finder=finder)
    np.testing.assert_allclose(beams.targets[0], targets, atol=0.2)
    sent = beams.f_rf[0] @ beams.f_bb[0, 0]
    delivered = 10 * np.log10(np.abs(waves(system, targets).T @ sent)[:, 0] ** 2)
    np.testing.assert_allclose(delivered, beams.target_gain_db[0], atol=0.1)


@pytest.mark.parametrize("system, targets", SCENES)
def test_echoes_through_the_written_setting_and_from_the_ports_give_the_same_targets(system, targets):
    elevation = (90, 90) if system is LINE else (70, 110)
    network, ports = (
        SectorMUSIC(system.unturned, elevation=elevation, step=1, combiner="random").eval(),
        heard(system, targets),
    )
    setting = network.hardware_files()["combiner.npz"]["setting"].resolve_conj().numpy()
    keys = {"deepmusic": network, "target_count": 2}
    for echoes, more in (
        (setting.T @ ports, {"echo_axes": ["rf", "snapshot"]}),
        (ports.T, {"echo_axes": ["snapshot", "tx"]}),
        (setting.T @ ports, {"finder": "ml", "echo_axes": ["rf", "snapshot"]}),
    ):
        np.testing.assert_allclose(design(system, echoes, **keys, **more).targets[0], targets, atol=0.3)


def test_the_wrong_wave_mirrors_real_echoes():
    keys = {"system": LINE, "echoes": heard(*SCENES[0]), "deepmusic": SectorMUSIC(LINE).eval(), "target_count": 2}
    mirrored = thzjrc.design(np.ones((1, 8), complex), echo_axes=["tx", "snapshot"], wave="conjugate", **keys)
    np.testing.assert_allclose(mirrored.targets[0, :, 0], [-20, 35], atol=0.3)


def test_pilots_that_an_array_hears_through_the_written_setting_serve_their_sender(room, deepbf_pilots, caplog):
    downlink = thzjrc.open_dataset(room).config.problem(Purpose.EVALUATION, range(60), dense=True).channel[:, 0].numpy()
    (setting,) = np.load(deepbf_pilots.with_name("probe.npz"))["setting"]
    at_ports = downlink[:, 0] + RNG.normal(size=(60, 64, 2)) @ [1, 1j] / 2**0.5  # the channel is reciprocal
    keys = {"pilots": at_ports @ setting, "true_channel": downlink, "checkpoint": deepbf_pilots, "eta": 1}
    right, wrong = thzjrc.design(wave="physical", **keys), thzjrc.design(wave="conjugate", **keys)
    simulated = thzjrc.design(downlink, checkpoint=deepbf_pilots, eta=1)
    assert right.rate.mean() > simulated.rate.mean() - 1 and wrong.valid.mean() < 0.2


def test_a_scene_that_misses_the_floor_is_flagged_and_the_rest_are_designed():
    scenes = [[[20, 90]], [[-35, 90], [20, 90], [55, 90]]]
    np.save("x.npy", np.stack([heard(LINE, targets) for targets in scenes]))
    np.save("H.npy", np.ones((2, 1, 8), complex))
    keys = "system=tiny system.tx=[8,1] system.rx=[1,1] system.streams=1 system.plane=yz channel=H.npy echoes=x.npy"
    job = (*keys.split(), "wave=physical", "method=direct", "min_gain_db=6")
    assert "1 scene(s) cannot reach min_gain_db (sample 1)" in succeed("design", *job, "finder=music")
    beams = np.load("beams.npz")
    assert beams["below_floor"].tolist() == [False, True] and beams["gain_db"][0] >= 6 > beams["gain_db"][1]
    assert "give finder=ml instead" in refuse("design", *job, "out=other.npz")
