from dataclasses import replace

import pytest
import torch
from helpers import DESK, assert_obeys_the_hardware, cases
from hypothesis import given
from hypothesis import strategies as st
from peer import pymanopt_design

from thzjrc.data_gen.layout import LABEL_SOLVER
from thzjrc.physics import Propagation, System, azimuth_cut, beampattern
from thzjrc.physics.linalg import energy
from thzjrc.physics.system import STRUCTURES
from thzjrc.solvers import MMOAltMin

BOTH = pytest.mark.parametrize("device", [None, "cpu"])


@st.composite
def systems(draw):
    tx, chains = draw(st.sampled_from([(5, 3), (8, 8), (37, 1), (10, 7)])), draw(st.integers(1, 9))
    ports = tx[0] * tx[1]
    span = draw(st.none() | st.integers(-(-ports // chains), ports - chains + 1))
    return System(
        tx=tx,
        rx=(2, 2),
        rf_chains=chains,
        streams=draw(st.integers(1, min(chains, 5))),
        subcarriers=draw(st.integers(1, 3)),
        structure="full" if span is None else "pco",
        span=span,
        radar=draw(st.sampled_from(["split", "overlapped"])),
    )


@BOTH
@given(systems(), st.sampled_from([0, 0.3, 1]), st.integers(1, 6), st.sampled_from([None, 1, 4]))
def test_every_design_obeys_the_hardware(device, system, eta, targets, bits):
    system = replace(system, phase_bits=bits)
    assert_obeys_the_hardware(MMOAltMin(outer=8, device=device)(cases(system, 2, eta, targets)), system)


@BOTH
@given(systems(), st.sampled_from([0, 0.5, 1]), st.sampled_from(["matched", "random"]))
def test_cost_never_rises_with_no_more_targets_than_streams(device, system, eta, start):
    solver = MMOAltMin(outer=8, tolerance=0, start=start, device=device)
    assert solver(cases(system, 2, eta, system.streams)).progress.costs.diff().max() < 1e-5


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("subcarriers, targets", [(1, 3), (3, 6)])
@pytest.mark.parametrize("options", [{}, {"start": "random"}, {"scale_in_loop": True}])
def test_kernel_follows_the_plain_version(structure, subcarriers, targets, options):
    problem = cases(replace(DESK, structure=structure, subcarriers=subcarriers), targets=targets)
    kernel, plain = (MMOAltMin(3, 3, 0, device=device, **options)(problem) for device in (None, "cpu"))
    torch.testing.assert_close(kernel.progress.costs.float(), plain.progress.costs, atol=2e-3, rtol=0)
    assert energy(kernel.precoder - plain.precoder).max() < 2e-3 * problem.system.streams


@pytest.mark.parametrize("structure", STRUCTURES)
def test_cost_is_within_one_percent_of_pymanopts_at_the_papers_size(structure):
    problem = cases(System(structure=structure))
    peer = problem.cost(pymanopt_design(problem).precoder)
    torch.testing.assert_close(problem.cost(MMOAltMin(10, 20, 0)(problem).precoder), peer, rtol=0.01, atol=0)
    assert problem.cost(LABEL_SOLVER(problem).precoder).mean() < 1.01 * peer.mean()


@BOTH
@pytest.mark.parametrize("chains", [8, 11, 16])
def test_twice_as_many_chains_as_streams_reach_the_digital_rate(device, chains):
    problem = cases(System(structure="full", rf_chains=chains), eta=1, targets=0)
    assert (problem.rate(MMOAltMin(device=device)(problem).precoder) > 0.999 * problem.rate(problem.comm)).all()


@pytest.mark.parametrize("structure", STRUCTURES)
def test_radar_only_beampattern_peaks_on_the_targets(structure):
    problem = replace(cases(System(structure=structure), 1, eta=0), targets=[[-35, 90], [5, 90], [28, 90]])
    azimuths = torch.arange(-60, 60, 0.25)
    pattern = beampattern(problem.system, MMOAltMin()(problem).precoder[0], azimuth_cut(azimuths))
    peaks = torch.where((pattern > pattern.roll(1)) & (pattern >= pattern.roll(-1)), pattern, -99).topk(3).indices
    assert sorted(azimuths[peaks].tolist()) == pytest.approx([-35, 5, 28], abs=0.5)


@BOTH
def test_result_says_how_long_it_ran_and_why_it_stopped(device):
    hurried, settled = (MMOAltMin(outer, device=device)(cases()).progress for outer in (2, 500))
    assert hurried.iterations.tolist() == [2] * 3 and hurried.stop_reasons == ["iteration limit"] * 3
    assert settled.stop_reasons == ["converged"] * 3 and (settled.iterations > 2).all()
    assert settled.costs.isfinite().sum(1).tolist() == (settled.iterations + 1).tolist()


def test_a_case_does_not_depend_on_its_batch():
    problem = cases()
    assert torch.equal(MMOAltMin()(problem).f_rf[2], MMOAltMin()(problem[2:].with_comm(problem.comm[2:])).f_rf[0])


def test_scaling_inside_the_loop_ends_at_a_higher_cost():
    problem = cases(System())
    ours, printed = (problem.cost(MMOAltMin(10, scale_in_loop=flag)(problem).precoder) for flag in (False, True))
    assert ours.mean() < printed.mean()


@BOTH
@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_rank_one_channel_gets_a_sound_design(device, structure):
    problem = cases(DESK.wired(structure), eta=1, targets=0, propagation=Propagation(clusters=0))
    design = MMOAltMin(device=device)(problem)
    assert_obeys_the_hardware(design, problem.system)
    assert (problem.rate(design.precoder) > 0.97 * problem.rate(problem.comm)).all()
