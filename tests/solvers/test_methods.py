from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import DESK, assert_obeys_the_hardware, cases

from thzjrc import solvers
from thzjrc.physics import Propagation, System
from thzjrc.physics.system import STRUCTURES
from thzjrc.solvers import Direct, GainOutOfReach, MMOAltMin, rate_bound
from thzjrc.solvers.bound import water_filling_rate

QUICK = MMOAltMin(outer=20)
METHODS = [
    solvers.RandomPhases(),
    solvers.CommunicationsOnly(QUICK),
    solvers.MOAltMin(QUICK),
    solvers.TAltMin(20),
    solvers.PEAltMin(20),
    solvers.FromCovariance(solver=QUICK),
    solvers.FromCovariance("los", QUICK),
    solvers.Interpolated(solver=QUICK),
    solvers.CarrierOnly(solver=QUICK),
    solvers.BeamSplitCorrected(solver=QUICK),
    Direct(steps=12),
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
@pytest.mark.parametrize(
    "system", [DESK, replace(DESK, subcarriers=3, array="aosa", phase_bits=3)], ids=["gosa", "aosa"]
)
def test_every_method_obeys_the_hardware(method, system):
    design = method(cases(system))
    assert_obeys_the_hardware(design, system.wired(getattr(method, "structure", system.structure)))
    if system.phase_bits:
        steps = design.f_rf.angle() / (torch.pi / 4)
        assert (steps - steps.round()).abs().max() < 1e-4


def test_no_design_has_a_lower_cost_than_the_joint_digital_one():
    problem = cases(replace(DESK, subcarriers=2))
    least = problem.cost(solvers.FullyDigital(joint=True)(problem).precoder)
    assert all((problem.cost(method(problem).precoder) >= least - 1e-5).all() for method in METHODS)
    assert torch.equal(solvers.FullyDigital()(problem).precoder, problem.comm)


def test_closed_form_phases_agree_with_the_manifold_on_partial():
    problem = cases(DESK.wired("partial"))
    closed, manifold = (problem.cost(m(problem).precoder) for m in (solvers.TAltMin(), MMOAltMin(inner=20)))
    torch.testing.assert_close(closed, manifold, rtol=2e-3, atol=0)


def test_more_phase_bits_approach_continuous_phases():
    problem = cases()
    costs = [problem.cost(QUICK(cases(replace(DESK, phase_bits=bits))).precoder).mean() for bits in (1, 2, 4, 8, None)]
    assert costs[0] > costs[1] > costs[2] > costs[3] == pytest.approx(costs[4].item(), rel=1e-3)


def test_covariance_is_nearly_as_good_as_the_channel_and_its_los_form_carries_one_stream():
    problem = cases(System(structure="full"), eta=1)
    assert problem.rate(solvers.FromCovariance()(problem).precoder).mean() > 0.97 * problem.rate(problem.comm).mean()
    values = torch.linalg.svdvals(solvers.FromCovariance("los")(problem).precoder)
    assert (values[..., 1] < 1e-3 * values[..., 0]).all()


@pytest.mark.parametrize("eta", [0, 1])
def test_interpolation_is_exact_at_its_ends(eta):
    problem = cases(eta=eta)
    torch.testing.assert_close(
        solvers.Interpolated(False, QUICK)(problem).precoder, QUICK(problem).precoder, atol=1e-4, rtol=0
    )


def test_joint_design_beats_the_carriers_under_beam_split():
    problem = cases(System(structure="full", subcarriers=8, bandwidth_ghz=60), eta=1)
    joint, carrier = (problem.rate(m(problem).precoder).mean() for m in (QUICK, solvers.CarrierOnly(solver=QUICK)))
    assert joint > carrier + 5


def test_beam_split_correction_is_the_printed_formula():
    problem = cases(replace(DESK, subcarriers=2, bandwidth_ghz=60), 1)
    design = QUICK(problem)
    f_rf = design.f_rf[0]
    moved = torch.polar(f_rf.abs(), f_rf.angle() * 300 / 285) @ design.f_bb[0, 0]
    expected = f_rf @ torch.linalg.pinv(f_rf) @ moved
    corrected = solvers.BeamSplitCorrected(solver=QUICK)(problem).precoder[0, 0]
    torch.testing.assert_close(corrected, expected * 2 / torch.linalg.norm(expected), atol=1e-3, rtol=0)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("changes", [{}, {"subcarriers": 3}, {"phase_bits": 2}, {"streams": 1}])
def test_direct_gains_rate_and_never_gives_up_target_gain(structure, changes):
    problem = cases(replace(DESK, structure=structure, **changes))
    direct, solver = Direct(steps=80)(problem).precoder, MMOAltMin()(problem).precoder
    assert (problem.gain_db(direct) >= problem.gain_db(solver) - 1e-4).all()
    is_short_of_streams = (
        problem.system.streams < problem.targets.shape[1]
    )  # it then lights targets that the solver drops
    assert is_short_of_streams or (problem.rate(direct) >= problem.rate(solver) - 1e-4).all()
    assert problem.rate(direct).mean() > problem.rate(solver).mean() - 0.5 * is_short_of_streams


def test_direct_is_ten_bits_above_the_solver_on_partial_at_the_papers_size():
    problem = cases(System(structure="partial"), 6)
    assert (problem.rate(Direct()(problem).precoder) - problem.rate(MMOAltMin()(problem).precoder)).mean() > 10


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("floor", [3.0, 11.5])
def test_direct_meets_a_floor_and_stays_under_the_bound(structure, floor):
    problem = cases(DESK.wired(structure))
    precoder = Direct(floor)(problem).precoder
    assert (problem.gain_db(precoder) >= floor).all()
    assert (problem.rate(precoder) <= rate_bound(problem, floor) + 1e-3).all()
    if structure == "full":  # which can imitate any digital precoder, so the bound must be tight
        assert (problem.rate(precoder) > rate_bound(problem, floor) - 0.3).all()


def test_a_floor_out_of_reach_is_refused():
    with pytest.raises(GainOutOfReach, match="even a fully digital"):
        Direct(30)(cases())
    with pytest.raises(GainOutOfReach, match="best design found"):
        Direct(13.3)(cases(replace(DESK, structure="partial", phase_bits=1)))


def test_water_filling_leaves_a_weak_mode_dry():
    assert water_filling_rate(np.array([1.0, 0.1]), 3) == pytest.approx(2)
    assert water_filling_rate(np.array([1.0, 1.0]), 6) == pytest.approx(4)


@pytest.mark.parametrize("chains, share", [(4, 0.97), (6, 0.996)])
def test_clustered_channels_come_close_to_the_digital_rate(chains, share):
    system = System(tx=(12, 12), rx=(6, 6), subarray=(1, 1), plane="yz", structure="full", rf_chains=chains)
    clustered = Propagation(False, 5, 10, 0, "rayleigh", (-180, 180), (0, 180), 10)
    problem = cases(system, 40, 1, 0, propagation=clustered, snr_db=0)
    assert problem.rate(MMOAltMin()(problem).precoder).mean() > share * problem.rate(problem.comm).mean()
