import math
import pickle
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DESK, TINY, assert_obeys_the_hardware, cases

import thzjrc
from thzjrc import UserError, models
from thzjrc.estimation import direction_errors
from thzjrc.models import (
    DeepBF,
    DeepBFDirect,
    DeepBFRobust,
    DeepMUSIC,
    PaperDeepBF,
    PaperDeepMUSIC,
    load_network,
    save_network,
    sense_and_design,
)
from thzjrc.models.batches import BeamBatch
from thzjrc.physics import RadarReceiver, System
from thzjrc.physics.system import STRUCTURES
from thzjrc.solvers import MMOAltMin


def narrow_cnn(system):
    return PaperDeepBF(system, width=4, hidden=64).eval()


def echoes_for(finder, problem):
    return finder.receiver.listen(problem.targets, 10, 50, False, np.random.default_rng(0))


@pytest.mark.parametrize("make", [DeepBF, DeepBFDirect, DeepBFRobust, narrow_cnn])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_every_network_obeys_the_hardware_and_has_finite_gradients(make, structure):
    problem = cases(DESK.wired(structure), dense=True)
    network = make(problem.system)
    assert_obeys_the_hardware(network.design(problem), problem.system)
    network.loss(BeamBatch(problem, problem, MMOAltMin()(problem).precoder)).backward()
    gradients = torch.cat([parameter.grad.flatten() for parameter in network.parameters()])
    assert gradients.isfinite().all() and gradients.any()


@pytest.mark.parametrize("kind", [DeepBF, DeepBFDirect])
@pytest.mark.parametrize("eta, targets", [(0, 1), (0.8, 6), (1, 0)])
def test_one_unrolled_network_serves_other_arrays_bands_and_scenes(kind, eta, targets):
    system = replace(DESK, tx=(12, 6), subcarriers=4)
    problem = cases(system, eta=eta, targets=targets)
    design = kind(DESK).design(problem)
    assert_obeys_the_hardware(design, system)
    assert eta == 0 or problem.rate(design.precoder).mean() > 0.95 * problem.rate(MMOAltMin()(problem).precoder).mean()


def test_the_papers_cnn_has_its_printed_size():
    with torch.device("meta"):
        network, squeezed = PaperDeepBF(System()), PaperDeepBF(System(structure="partial"))
    assert sum(parameter.numel() for parameter in network.parameters()) == 1_419_918_592
    assert (network.image, squeezed.image) == ((1024, 84), (1024, 82))


def test_the_papers_loss_is_the_mean_squared_error_of_its_outputs():
    problem, network = cases(dense=True), narrow_cnn(DESK)
    label = network.precoder(problem).detach() + (0.1 + 0.1j)
    assert network.loss(BeamBatch(problem, problem, label)).item() == pytest.approx(0.01, rel=1e-4)


def test_deepmusic_copes_with_fewer_snapshots_than_rf_chains():
    problem, finder = cases(System(), count=20), DeepMUSIC(System()).untrained()
    echoes = finder.receiver.listen(problem.targets, -3, 8, False, np.random.default_rng(0))
    assert (direction_errors(finder.find(echoes, 3), problem.targets).amax(-1) < 1).float().mean() > 0.5


def test_the_chain_designs_for_the_directions_that_it_found():
    problem, finder, beamformer = cases(), DeepMUSIC(DESK).eval(), DeepBF(DESK)
    targets, design = sense_and_design(echoes_for(finder, problem), problem.channel, finder, beamformer)
    assert torch.equal(design.f_rf, beamformer.design(replace(problem, targets=targets)).f_rf)
    assert torch.equal(targets, finder.find(echoes_for(finder, problem), 3))


def test_exported_networks_match_the_eager_ones(deepbf, deepmusic):
    problems, beamformer, finder = cases(TINY, 4), load_network(deepbf), load_network(deepmusic)
    inputs = {
        beamformer: [(p.comm, p.radar, torch.tensor(eta)) for p, eta in ((problems[:2], 0.5), (problems[2:], 0.2))],
        finder: [(finder.receiver.covariance(echoes_for(finder, p)),) for p in (problems[:2], problems[2:])],
    }
    for network, (example, other) in inputs.items():
        torch.export.save(torch.export.export(network, example), "network.pt2")
        torch.testing.assert_close(torch.export.load("network.pt2").module()(*other), network(*other))


def test_a_checkpoint_loads_without_hydra_or_lightning(deepbf):
    assert torch.load(deepbf, weights_only=True)["format_version"] == 1
    code = f"import sys, thzjrc.models as m; m.load_network({str(deepbf)!r}); print(set(sys.modules))"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "'torch'" in loaded and "'hydra'" not in loaded and "'pytorch_lightning'" not in loaded


@pytest.mark.parametrize("make", [narrow_cnn, lambda system: PaperDeepMUSIC(system, width=8, hidden=64)])
def test_eight_bit_weights_are_smaller_and_within_half_a_step(make):
    network = make(DESK)
    save_network(network, "float.ckpt")
    save_network(network, "int8.ckpt", int8=True)
    assert Path("int8.ckpt").stat().st_size < 0.5 * Path("float.ckpt").stat().st_size
    for old, new in zip(network.parameters(), load_network("int8.ckpt").parameters(), strict=True):
        assert (old - new).abs().max() <= old.abs().max() / 253


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    "fault", ["truncated", "flipped", "foreign", "pickle", "torch pickle", "newer", "unknown class"]
)
def test_a_bad_checkpoint_is_refused_by_name(deepmusic, fault):
    data, content, bad = bytearray(deepmusic.read_bytes()), torch.load(deepmusic, weights_only=True), Path("bad.ckpt")
    data[len(data) // 2] ^= 0xFF
    {
        "truncated": lambda: bad.write_bytes(data[:1000]),
        "flipped": lambda: bad.write_bytes(data),
        "foreign": lambda: torch.save({"state_dict": {}}, bad),
        "pickle": lambda: bad.write_bytes(pickle.dumps(Trap())),
        "torch pickle": lambda: torch.save(content | {"origin": Trap()}, bad),
        "newer": lambda: torch.save(content | {"format_version": 2}, bad),
        "unknown class": lambda: torch.save(content | {"class": "pathlib.Path"}, bad),
    }[fault]()
    with pytest.raises(UserError, match="bad.ckpt"):
        load_network(bad)
    assert not Path("unpickled").exists()


def test_a_batch_that_is_all_chaotic_keeps_a_finite_gradient():
    from thzjrc.models.deepbf import _without_outliers

    gradient = torch.ones(2, 5)
    for _ in range(60):
        gradient = _without_outliers(100 * gradient)
    assert gradient.isfinite().all() and gradient.all()


@pytest.mark.parametrize("combiner", ["random", "matched", "separating", "learned"])
@pytest.mark.parametrize("kind", [models.DeepMUSIC, models.SectorMUSIC])
def test_a_finder_listens_through_phases_that_its_shifters_can_set(kind, combiner):
    exact = kind(DESK, combiner=combiner)
    if combiner == "learned":
        exact.combiner_turn.data.normal_()
    before = exact.receiver.combiner.clone()
    rounded = exact.with_phase_bits(2)
    for network in (kind(replace(DESK, phase_bits=2), combiner=combiner), rounded, rounded.untrained()):
        assert (network.receiver.combiner**4 - 1).abs().max() < 1e-4
        torch.testing.assert_close(network.responses, network.grid.responses(network.receiver), atol=1e-4, rtol=0)
    assert (rounded.receiver.combiner / before).angle().abs().max() <= math.pi / 4 + 1e-4
    assert torch.equal(exact.receiver.combiner, before)


def test_a_design_from_echoes_expects_the_rounded_combiner_that_calibrate_writes():
    finder, bits, targets = models.SectorMUSIC(DESK), {"system.phase_bits": 1}, torch.tensor([[[-20.0, 90], [25, 90]]])
    w = torch.from_numpy(thzjrc.calibrate(checkpoint=finder, **bits).w)
    echoes = RadarReceiver(DESK, w).listen(targets, 20.0, 100, False, np.random.default_rng(0))
    channel = cases(count=1, dense=True).channel
    beams = thzjrc.design(channel, echoes=echoes, wave="conjugate", deepmusic=finder, normalize=True, **bits)
    assert w.imag.abs().max() < 1e-5 and beams.targets == pytest.approx(targets.numpy(), abs=0.1)
