import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import QUICK, refuse, succeed

import thzjrc
from thzjrc import UserError
from thzjrc.data_gen import Purpose, Scenario
from thzjrc.data_gen.traffic import simulated_log
from thzjrc.estimation import all_found
from thzjrc.estimation.calibration_fit import Batch, Fit
from thzjrc.estimation.gain_model import GainModel
from thzjrc.estimation.mounting import ambiguity_deg, clearly_better
from thzjrc.estimation.powers import best_beams
from thzjrc.estimation.site_likelihood import Listener, SitePaths
from thzjrc.evaluation import Conditions, Entry
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.entries import classical_finders
from thzjrc.io.calibrations import save_calibration
from thzjrc.physics import RadarReceiver, Scene, System, steering
from thzjrc.physics.arrays import port_positions, unit_vectors
from thzjrc.physics.as_built import ArrayErrors, ErrorModel
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.solvers import Direct, MMOAltMin
from thzjrc.solvers.real_array import RealArray

SYSTEM = System(tx=(8, 8), rx=(2, 2), rf_chains=8, streams=2, plane="yz")
RAW = ErrorModel(45, 1.2, 45, 4, 360, 0, 4, 2)
TARGETS = [[-30, 90], [25, 95]]


def mean_scores(entry, array, scenario):
    (trial,) = TrialSet(scenario, 8, True, array=array).on_array()
    precoder = entry.sent(trial).precoder
    return np.array([trial.truth.rate(precoder).mean(), trial.truth.gain_db(precoder).mean()])


def logged(room, errors, count=512, **keys):
    site = thzjrc.open_dataset(room)
    w = thzjrc.calibrate(site, out="probes", overwrite=True, positions=200).w
    scenario = replace(site.config, **keys)
    return simulated_log(site.system, errors, scenario.rays(Purpose.EVALUATION, range(count)), w, snr_db=10)


def test_random_phases_cost_a_beam_what_ruze_found():
    system = System()
    beam = steering(system, torch.tensor([[40.0, 60.0]]))
    gains = [
        (beam.mH @ ErrorModel(port_phase_deg=30, seed=seed).draw(system).realised(beam.expand(-1, 16))).abs()[0, 0] ** 2
        for seed in range(8)
    ]
    assert np.mean(gains) == pytest.approx(math.exp(-(math.radians(30) ** 2)), rel=0.02)


def test_a_mount_that_is_off_turns_the_beam_by_as_much():
    keys = {"system": {"tx": [64, 1], "plane": "yz"}, "eta": 0, "method": "digital_joint"}
    beams = thzjrc.design(np.ones((1, 81, 64), complex), [[10, 90]], errors={"yaw_deg": 3}, **keys)
    azimuths, gains = beams.plot_beampattern().axes[0].lines[0].get_data()
    assert azimuths[np.where(abs(azimuths) < 90, gains, -99).argmax()] == pytest.approx(13, abs=0.3)


@pytest.mark.parametrize(
    "changes", [{}, {"structure": "partial"}, {"structure": "full", "subcarriers": 3}, {"users": 2}], ids=str
)
def test_errors_cost_much_and_known_ones_little(changes):
    system = replace(SYSTEM, **changes)
    scenario, errors = Scenario(system, scene=Scene(count=2, azimuth=(-50, 50))), RAW.draw(system)
    perfect, broken, mended = (
        mean_scores(Entry.of("direct", Direct()), RealArray(system, *known), scenario)
        for known in ((), (errors,), (errors, errors))
    )
    assert (broken < perfect - 2).all()
    assert mended == pytest.approx(perfect, abs=0.9)


def test_commands_are_on_the_hardware_and_keep_the_floor_with_few_bits(tmp_path):
    system = replace(SYSTEM, phase_bits=3)
    save_calibration(tmp_path / "c.npz", RAW.draw(system), system)
    channel = Scenario(system).problem(Purpose.EVALUATION, range(4), dense=True).channel
    beams = thzjrc.design(channel, TARGETS, system=system, method="direct", min_gain_db=10, calibration="c.npz")
    steps = np.angle(beams.f_rf[beams.f_rf != 0]) / (math.pi / 4)
    assert steps == pytest.approx(steps.round(), abs=1e-4)
    assert beams.gain_db.min() >= 10
    with pytest.raises(UserError, match=r"another array.*system\.plane"):
        thzjrc.design(channel, TARGETS, system=replace(system, plane="xy"), calibration="c.npz")


def test_a_file_of_perfect_gains_changes_nothing():
    np.savez("gains.npz", port_gain=np.full(64, 3.0))
    channel = Scenario(SYSTEM).problem(Purpose.EVALUATION, range(2), dense=True).channel
    rates = [thzjrc.design(channel, TARGETS, system=SYSTEM, errors=each).rate for each in ("ideal", "gains.npz")]
    assert rates[1] == pytest.approx(rates[0], rel=1e-5)
    np.save("h.npy", np.ones((4, 16), complex))
    assert "another array" in refuse("design", "channel=h.npy", "system=tiny", "eta=1", "errors=gains.npz")


def test_a_calibrated_finder_sees_through_the_errors():
    scene, errors = Scene(count=2, azimuth=(-40, 40), elevation=(90, 90), separation=25), RAW.draw(SYSTEM)
    targets = Scenario(SYSTEM, scene=scene).targets(Purpose.EVALUATION, ((case, 0) for case in range(20)))
    finder = classical_finders(RadarReceiver.matched(SYSTEM, targets.flatten(0, 1)), scene, refine=True)[1]
    broken, mended = (
        all_found(Conditions().find(finder.on(RealArray(SYSTEM, errors, known)), targets, 0), targets).float().mean()
        for known in (None, errors)
    )
    assert broken < 0.2 < 0.85 < mended


@pytest.mark.draws
def test_traffic_calibrates_an_array_for_a_network_trained_before(room, deepbf_pilots):
    network = thzjrc.load_network(deepbf_pilots)
    system, errors = network.system, RAW.draw(network.system)
    log = logged(room, errors)
    np.savez("log.npz", **log | {"y": log["y"].conj()})
    arguments = (f"site={room}", "pilots=log.npz", "wave=physical", "positions=200", "out=cal")
    assert "mount is off" in succeed("calibrate", *arguments, f"checkpoint={deepbf_pilots}")
    assert "overwrite" in refuse("calibrate", *arguments)
    assert np.load("cal/probe.npz")["setting"].shape == network.probes.w.shape

    def rate(**keys):
        report = thzjrc.evaluate(network, trials=25, curve_trials=0, controls=False, methods=[], logger="csv", **keys)
        return report.metrics["methods"]["deepbf"]["rate"]

    raw = {"errors": RAW}
    perfect, broken, mended = rate(), rate(**raw), rate(**raw, calibration="cal")
    assert broken < perfect - 3 and mended > perfect - 1
    assert json.loads(str(np.load("cal/calibration.npz")["array"]))["tx"] == list(system.tx)


def test_a_perfect_array_comes_out_perfect(room):
    system = thzjrc.open_dataset(room).system
    found = thzjrc.calibrate(room, logged(room, ArrayErrors.none(system)), out="cal", wave="conjugate")
    assert found.port_gain == pytest.approx(1) and found.orientation == pytest.approx(0)


def test_logs_that_cannot_support_an_answer_write_none(room, tmp_path):
    site = thzjrc.open_dataset(room)
    log, rng = logged(room, ArrayErrors.none(site.system)), np.random.default_rng(0)
    elsewhere = replace(site.config.propagation.room, transmitter=(6, 0.3, 0.3), size=(12, 8, 9))
    wider = replace(site.config.propagation.room, size=(30, 16, 5))  # the same direct paths, and other reflections
    logs = {
        "too few": log | {"y": log["y"][:20], "setting": log["setting"][:20]},
        "1 set": log | {"setting": 0 * log["setting"]},
        "noise": log | {"y": rng.standard_normal((*log["y"].shape, 2)) @ [1, 1j]},
        "site": logged(
            room, ArrayErrors.none(site.system), propagation=replace(site.config.propagation, room=elsewhere)
        ),
        "from 0 to 15": log | {"setting": log["setting"] + 1},
    }
    for cause, each in logs.items():
        with pytest.raises(UserError, match=cause):
            thzjrc.calibrate(room, each, positions=200, out="cal", wave="conjugate")
    log = logged(room, ArrayErrors.none(site.system), propagation=replace(site.config.propagation, room=wider))
    with pytest.raises(UserError, match="errors in its ports, which were not fitted"):  # so the site is not blamed
        thzjrc.calibrate(room, log, positions=200, parts=["chains", "mounting"], out="cal", wave="conjugate")
    assert not (tmp_path / "cal").exists()


def test_another_site_is_told_although_the_ports_errors_blur_its_reflections(room):
    site = thzjrc.open_dataset(room)
    errors = ErrorModel(30, 1).draw(site.system)
    wider = replace(site.config.propagation, room=replace(site.config.propagation.room, size=(30, 16, 5)))
    thzjrc.calibrate(room, logged(room, errors), positions=200, out="right", wave="conjugate")
    with pytest.raises(UserError, match="another site"):
        thzjrc.calibrate(room, logged(room, errors, propagation=wider), positions=200, out="wrong", wave="conjugate")


@pytest.mark.parametrize("port_phase_deg, is_doubted", [(5, False), (40, True)])
def test_a_fit_without_the_ports_says_when_they_need_one(room, port_phase_deg, is_doubted):
    errors = ErrorModel(port_phase_deg, chain_phase_deg=30).draw(thzjrc.open_dataset(room).system)
    found = thzjrc.calibrate(
        room, logged(room, errors), positions=200, parts=["chains", "mounting"], out="cal", wave="conjugate"
    )
    assert ("Leave out parts=" in repr(found)) == is_doubted


@pytest.mark.draws
def test_powers_alone_find_the_ports_gains():
    system, rng = System(tx=(16, 1), rf_chains=1, streams=1, structure="full"), np.random.default_rng(0)
    errors, w = ErrorModel(30, 1).draw(system), torch.tensor(1j ** rng.integers(4, size=(24, 16, 1))).cfloat()
    waves = steering(system, torch.tensor(np.c_[rng.uniform(40, 140, 400), np.full(400, 90)]).float())
    power_db = (
        20 * (errors.realised(w)[..., 0].conj() @ waves).abs().log10().T + torch.tensor(rng.normal(size=(400, 24))) / 2
    )
    found = torch.from_numpy(
        thzjrc.calibrate(pilots={"w": w, "power_db": power_db}, system={"tx": [16, 1]}, out="cal").port_gain
    )
    beams = steering(system, torch.tensor([[azimuth, 90.0] for azimuth in range(40, 141, 2)])).T[..., None]
    truth = (errors.realised(beams)[..., 0].conj() @ waves).abs().T

    def share(port_gain):
        chosen = best_beams(system, port_gain, w[:8], power_db[:, :8].float(), beams)
        return (truth.gather(1, chosen[:, None])[:, 0] > 0.89 * truth.amax(1)).float().mean()

    assert share(found) > 0.85 > 0.7 > share(torch.ones_like(found))
    with pytest.raises(UserError, match="One path explains"):
        thzjrc.calibrate(
            pilots={"w": w, "power_db": rng.normal(size=(400, 24)) * 5}, system={"tx": [16, 1]}, out="noise"
        )


@pytest.mark.parametrize("name", ["channel", "pilots", "directions"])
def test_each_batch_meets_a_new_array(name, room):
    source = {"data": room} if name == "pilots" else {"system": "tiny"}
    losses = []
    for errors in ("ideal", "raw"):
        task = thzjrc.task(name, errors=errors, **source)
        torch.manual_seed(0)
        module = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.LazyLinear(math.prod(task.output_shape)))
        inputs, truth = next(iter(task.loader(batch_size=4)))
        losses.append(task.loss(module(inputs), truth))
    assert losses[1].requires_grad and losses[0] != losses[1]
    first, second = (task.errors(np.random.default_rng(seed)).port_gain for seed in (0, 1))
    assert not torch.allclose(first, second)


def test_training_scores_see_the_errors_and_what_a_calibration_leaves(store):
    system = thzjrc.open_dataset(store).system
    save_calibration(Path("c.npz"), ErrorModel(45, chain_phase_deg=90).draw(system), system)
    errors, rates = ("errors.port_phase_deg=45", "errors.chain_phase_deg=90"), []
    for number, keys in enumerate([(), errors, (*errors, "calibration=c.npz")]):
        succeed(
            "train", *QUICK, "model=deepbf_direct", f"data.path={store}", "trainer.max_steps=1", *keys, f"out={number}"
        )
        rates.append(json.loads(Path(f"{number}/run.json").read_text())["scores"]["test/rate"])
    assert rates[1] < rates[0] - 1 and rates[2] == pytest.approx(rates[0], abs=0.05)


def test_at_ideal_the_entry_is_the_method_itself():
    problem = Scenario(SYSTEM).problem(Purpose.EVALUATION, range(2))
    assert torch.equal(Entry.of("mmo", MMOAltMin())(problem).f_bb, MMOAltMin()(problem).at_full_power().f_bb)


def test_a_mount_far_off_is_found_without_the_dead_parts(room):
    system = thzjrc.open_dataset(room).system
    errors = ErrorModel(20, 0.5, 0, 4, 360, 0, 16, -8).draw(system)
    errors.port_gain[21] = 0
    log = logged(room, errors, 1024)
    log["y"][:, 5] = 0
    rail = 2 * abs(log["y"]).max()
    log["y"][3] = rail * (1 + 1j)
    found = thzjrc.calibrate(room, log, out="cal", wave="conjugate")
    assert found.orientation[:2] == pytest.approx([16, -8], abs=1.5)
    for fault in ("dead port(s), counted from 0: 21.", "chain(s), counted from 0: 5.", "row(s), counted from 0: 3."):
        assert fault in repr(found)


@pytest.mark.parametrize("azimuth", [10, 60])
def test_a_slope_by_chance_passes_for_a_larger_yaw_away_from_broadside(azimuth):
    system = System(plane="yz")
    site = SitePaths(unit_vectors(torch.tensor([[[azimuth, 90.0], [-azimuth, 90.0]]])), torch.ones(1, 2))
    across = port_positions(system).flatten(0, 1)[:, 1].float()
    phases = [ErrorModel(9, 0, 9, seed=seed).draw(system).port_gain.angle() for seed in range(200)]
    slope = 5 * (torch.stack(phases) @ across / across.square().sum()).std() / (2 * math.pi)  # `raw` has 45°
    expected = math.degrees(slope / math.cos(math.radians(azimuth)))
    assert GainModel(system).chance_turn_deg(site)[0] == pytest.approx(expected, rel=0.12)


def test_a_mount_that_the_pilots_do_not_rule_out_widens_the_stated_error():
    site = SitePaths(unit_vectors(torch.tensor([[[20.0, 90.0]], [[-20.0, 90.0]]])), torch.ones(2, 1))
    w = site.scattered_probes(SYSTEM, 1, np.random.default_rng(0)).w[0]
    fits = {yaw: Fit(SYSTEM, site, SYSTEM.rf_chains) for yaw in (0, 20, 40)}
    for yaw, fit in fits.items():
        fit.gains.values["mounting"].data[0] = yaw
    heard = (w.mH @ steering(SYSTEM, torch.tensor([[-20.0, 90.0]]))).T  # as at either position, with yaws of 0 and 40
    held_out = [Batch(Listener(SYSTEM, w), heard + 0.01 * complex_gaussian(np.random.default_rng(0), 64, 8))]
    assert ambiguity_deg(fits[0], [fits[20]], held_out).tolist() == [0, 0, 0]
    assert clearly_better(fits[20], [fits[0]], held_out) is fits[0]
    assert ambiguity_deg(fits[0], [fits[40]], held_out)[0] + ambiguity_deg(fits[40], [fits[0]], held_out)[0] >= 40
