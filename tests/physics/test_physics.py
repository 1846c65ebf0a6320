import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DESK, TINY, cases
from hypothesis import given
from hypothesis import strategies as st

from thzjrc import physics
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.estimation.site import Factors
from thzjrc.physics import Propagation, Scene, System, steering
from thzjrc.physics.linalg import energy
from thzjrc.physics.precoders import aligned_radar
from thzjrc.physics.propagation import absorption_db_per_km, received_snr_db
from thzjrc.physics.sites import RandomSites

pytestmark = pytest.mark.quick


def printed_steering(system, grid, direction, frequency_ghz):
    """The paper's A, [subarray, element], written out with loops."""
    azimuth, elevation = np.radians(direction.double().numpy())
    omega = np.array([np.cos(azimuth), np.sin(azimuth)]) * np.sin(elevation)
    centres = system.spacing * np.array(list(itertools.product(*map(range, grid))))
    elements = np.array(list(itertools.product(*map(range, system.subarray)))) - (np.array(system.subarray) - 1) / 2
    positions = centres[:, None] + system.element_spacing * elements
    return np.exp(-2j * np.pi * frequency_ghz / system.carrier_ghz * positions @ omega) / np.sqrt(len(centres))


@pytest.mark.parametrize("array, coupling", [("gosa", "paper"), ("gosa", "physical"), ("aosa", "paper")])
def test_channel_is_the_printed_sum_over_paths(array, coupling):
    system = System(tx=(4, 3), rx=(2, 3), subarray=(3, 2), rf_chains=4, subcarriers=3, array=array, coupling=coupling)
    paths = physics.sample_paths(system, Propagation(), np.random.default_rng(0))
    expected = np.zeros((3, system.rx_ports, system.tx_ports), complex)
    for (m, frequency), path in itertools.product(enumerate([295, 300, 305]), range(5)):
        receive = printed_steering(system, system.rx, paths.arrival[path], frequency)
        transmit = printed_steering(system, system.tx, paths.departure[path], frequency).conj()
        if array == "aosa":
            term = np.outer(receive, transmit)
        else:
            term = receive @ transmit.T if coupling == "paper" else np.outer(receive.sum(1), transmit.sum(1)) / 6
        expected[m] += math.sqrt(12 * 6 / 5) * paths.gain[m, path].item() * term
    np.testing.assert_allclose(physics.dense_channel(system, paths), expected, atol=1e-4)


def test_gains_are_relative_to_the_direct_path_and_fall_with_frequency():
    gain = physics.sample_paths(replace(TINY, subcarriers=3), Propagation(), np.random.default_rng(1)).gain.abs()
    np.testing.assert_allclose(gain[1], [1] + [10**-0.5] * 4, rtol=1e-6)
    np.testing.assert_allclose(gain[:, 0], [300 / 295, 1, 300 / 305], rtol=1e-6)


def test_compact_channel_gives_the_same_precoder_and_rate_as_the_dense_one():
    compact, dense = (cases(replace(DESK, subcarriers=2), dense=dense) for dense in (False, True))
    torch.testing.assert_close(compact.comm, dense.comm, atol=1e-3, rtol=0)
    torch.testing.assert_close(compact.rate(compact.comm), dense.rate(compact.comm), atol=1e-3, rtol=0)


def test_unused_paths_leave_a_small_receivers_compact_channel_with_the_power_of_the_dense_one():
    scenario = Scenario(replace(DESK, plane="yz"), Propagation(sites=RandomSites()))
    paths = scenario.paths(Purpose.TRAINING, range(256))
    compact, dense = (energy(scenario.channel(paths, dense)) for dense in (False, True))
    torch.testing.assert_close(compact, dense, rtol=1e-3, atol=0)
    assert Factors.of_paths(scenario.system, paths).receive.isfinite().all()


def test_digital_rate_is_the_sum_over_singular_values():
    channel = torch.randn(1, 20, 64, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    expected = torch.log2(1 + 10 / 4 * torch.linalg.svdvals(channel)[0, :4] ** 2).sum().item()
    assert physics.spectral_efficiency(channel, physics.comm_precoder(channel, 4), 10) == pytest.approx(expected, 1e-5)


@pytest.mark.parametrize("scale", [1e-25, 1e-9, 1j, 1e12])
def test_comm_precoder_does_not_depend_on_the_scale_of_the_channel(scale):
    problem = cases(dense=True)
    torch.testing.assert_close(physics.comm_precoder(problem.channel * scale, 4), problem.comm, atol=1e-3, rtol=0)


def test_a_rank_one_channel_puts_all_power_in_one_stream():
    comm = cases(dense=True, propagation=Propagation(clusters=0)).comm
    np.testing.assert_allclose(comm.abs().square().sum(-2)[:, 0], [[4, 0, 0, 0]] * 3, atol=1e-4)


@given(st.floats(-180, 180), st.floats(0, 180), st.sampled_from(["xy", "yz", "xz"]))
def test_matched_beam_has_the_full_array_gain(azimuth, elevation, plane):
    beam = steering(replace(DESK, plane=plane), torch.tensor([[azimuth, elevation]]), wideband=True)
    assert physics.target_gain(beam, beam).item() == pytest.approx(64, rel=1e-4)


def test_port_order_permutes_and_mirrors_the_ports():
    system, direction = System(tx=(4, 3), rf_chains=4, plane="yz"), torch.tensor([[25.0, 70.0]])
    grid = steering(system, direction).reshape(4, 3)
    torch.testing.assert_close(steering(replace(system, port_order=("z", "y")), direction).reshape(3, 4), grid.T)
    mirrored = steering(replace(system, port_order=("y", "-z")), direction).reshape(4, 3)
    assert torch.vdot(mirrored.flatten(), grid.flip(1).flatten()).abs() == pytest.approx(1, abs=1e-5)


def test_phase_shifter_counts_are_the_papers():
    assert physics.connection_mask(System(tx=(10, 10), rf_chains=10, span=91)).sum() == 910
    assert physics.connection_mask(System()).sum() == 4096
    assert System(array="aosa", structure="partial").phase_shifters == 9216
    assert (physics.connection_mask(System(structure="partial")).sum(1) == 1).all()


@pytest.mark.parametrize("radar", ["split", "overlapped"])
@pytest.mark.parametrize("targets", [1, 3, 4, 8])
def test_aligned_radar_precoder_has_the_power_of_the_comm_precoder(radar, targets):
    problem = cases(replace(DESK, radar=radar), targets=targets)
    assert energy(problem.radar).tolist() == pytest.approx([4 * targets / min(targets, 4)] * 3, rel=1e-5)
    tolerance = 0.3 if radar == "overlapped" and targets > 4 else 1e-4  # those columns are not orthogonal
    assert energy(aligned_radar(problem.radar, problem.comm)).flatten().tolist() == pytest.approx(
        [4] * 3, rel=tolerance
    )


def test_split_radar_precoder_gives_each_target_a_ninth_of_the_array_gain():
    problem = cases(System())
    gain = problem.gain_db(aligned_radar(problem.radar, problem.comm))
    assert gain.tolist() == pytest.approx([10 * math.log10(1024 / 9)] * 3, abs=0.1)


def test_mmse_combiner_loses_nothing_jointly_and_gives_the_stated_sinr():
    problem = cases(dense=True, count=1)
    precoder = aligned_radar(problem.radar, problem.comm) + problem.comm
    combiner, link = physics.mmse_combiner(problem.channel, precoder, 0)[0, 0], (problem.channel @ precoder)[0, 0] / 2
    powers = (combiner.mH @ link).abs().square()
    sinr = powers.diag() / (powers.sum(1) - powers.diag() + combiner.abs().square().sum(0))
    after = physics.rate_after_combining(problem.channel, precoder, 0)
    assert after.item() == pytest.approx(torch.log2(1 + sinr).sum().item(), rel=1e-3)
    combined = torch.linalg.qr(combiner).Q.mH @ problem.channel
    joint = physics.spectral_efficiency(problem.channel, precoder, 0)
    assert after < joint and physics.spectral_efficiency(combined, precoder, 0) == pytest.approx(joint.item(), rel=1e-4)


def test_path_loss_is_friis_plus_absorption():
    assert physics.path_loss_db(Propagation(distance_m=1000), 300) == pytest.approx(141.99 + 5.25, abs=0.01)
    assert received_snr_db(Propagation(), 300, 10, 30, 10) == pytest.approx(30 - 102.04 + 74 - 10, abs=0.01)


def test_itu_absorption_matches_the_standard_atmosphere():
    found = absorption_db_per_km(Propagation(absorption_db_per_km="itu"), [140, 300, 325, 380])
    np.testing.assert_allclose(found, [0.92, 5.25, 37.9, 298], rtol=0.01)


@given(st.integers(1, 8), st.sampled_from([0, 0.5, 1]), st.floats(0, 12), st.integers(0, 99))
def test_targets_keep_their_distance_and_their_range(count, resolution, separation, seed):
    scene = Scene(count, resolution=resolution, separation=separation)
    azimuths = physics.sample_targets(scene, np.random.default_rng(seed))[:, 0]
    assert np.abs(azimuths).max() <= 50 and (np.diff(azimuths) >= separation - 1e-4).all()
    assert not resolution or (azimuths % resolution == 0).all()


def test_echoes_have_the_covariance_of_the_model():
    receiver, targets = physics.RadarReceiver.seeded(DESK), torch.tensor([[[20.0, 90.0]]])
    echoes = receiver.listen(targets, 3, 40_000, False, np.random.default_rng(0))[0]
    seen = receiver.combiner @ steering(DESK, targets[0]) * 8
    expected = 10**0.3 * seen @ seen.mH + receiver.combiner @ receiver.combiner.mH
    assert energy(echoes @ echoes.mH / 40_000 - expected) < 1e-3 * energy(expected)
