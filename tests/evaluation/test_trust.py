"""No score is a silent lie."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import QUIET, TINY, cases, record, refuse, succeed
from test_sites import SYSTEM, traced

import thzjrc
from thzjrc.data_gen import Purpose
from thzjrc.evaluation import Entry, compare
from thzjrc.models import DeepBF
from thzjrc.models.small import Small
from thzjrc.solvers import BrokenDesign, Design, MMOAltMin

FAULTS = {
    "16 times the array's power": lambda d: Design(d.f_rf, 4 * d.f_bb),
    "0.25 times the array's power": lambda d: Design(d.f_rf, d.f_bb / 2),
    "0 times the array's power": lambda d: Design(d.f_rf, 0 * d.f_bb),
    "modulus": lambda d: Design(2 * d.f_rf, d.f_bb / 2),
    "does not wire": lambda d: Design(d.f_rf + 0.01, d.f_bb),
    "phase_bits=2": lambda d: Design(d.f_rf * np.exp(0.3j), d.f_bb),
    "NaN or infinity in F_BB": lambda d: Design(d.f_rf, d.f_bb * torch.nan),
    "where the system needs": lambda d: Design(d.f_rf.repeat(1, 1, 2), d.f_bb.repeat(1, 1, 2, 1) / 2),
    "returned a Tensor": lambda d: d.precoder,
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_design_that_the_array_cannot_send_is_neither_scored_nor_written(fault):
    problem = cases(replace(TINY, phase_bits=2), dense=True)

    def slip(problem):
        return FAULTS[fault](MMOAltMin()(problem))

    with pytest.raises(BrokenDesign, match=f"Mine .*{fault}"):
        compare([Entry("mine", "Mine", slip)], [], [problem])
    with pytest.raises(BrokenDesign, match=f"slip .*{fault}"):
        thzjrc.design(problem.channel, [[30, 90]], system=problem.system, method=slip, out="beams.npz")
    assert not Path("beams.npz").exists()


def test_a_design_that_declares_itself_digital_is_held_to_the_power_alone():
    def unconstrained(problem, scale=1):
        return Design(problem.comm[:, 0], scale * torch.eye(2, dtype=torch.cfloat).expand(len(problem), 1, 2, 2))

    def loud(problem):
        return unconstrained(problem, 2)

    with pytest.raises(BrokenDesign, match="digital = True"):
        compare([Entry.of("mine", unconstrained)], [], [cases(TINY)])
    unconstrained.digital = loud.digital = True
    assert compare([Entry.of("mine", unconstrained)], [], [cases(TINY)])["methods"]["mine"]["phase_shifters"] is None
    with pytest.raises(BrokenDesign, match="4 times"):
        compare([Entry.of("mine", loud)], [], [cases(TINY)])


class Loud(DeepBF):
    def design(self, problem):
        design = super().design(problem)
        return Design(design.f_rf, 4 * design.f_bb)


def test_a_run_does_not_score_such_a_design_either(store):
    with pytest.raises(BrokenDesign, match="Loud"):
        thzjrc.train(model={"_target_": "test_trust.Loud"}, data=store, out="run", **QUIET)


BOOSTED = """
from dataclasses import dataclass, replace
from thzjrc.solvers import MMOAltMin

@dataclass(frozen=True)
class Boosted:
    factor: float

    def __call__(self, problem):
        return MMOAltMin()(replace(problem, eta=self.factor * problem.eta))
"""


def test_a_figure_never_brings_back_the_curve_of_other_settings_or_other_code():
    Path("mine/method").mkdir(parents=True)
    Path("boosting.py").write_text(BOOSTED)
    job = ("--config-dir", "mine", "system=tiny", "methods=[boosted]", "figures=[2]", "trials=1", "workers=1")
    job += ("logger=csv", "out=figure")

    def curve(factor, *more):
        Path("mine/method/boosted.yaml").write_text(f"_target_: boosting.Boosted\nfactor: {factor}\n")
        succeed("evaluate", *job, *more)
        with open("figure/rate_snr.csv") as file:
            return [row["y"] for row in csv.DictReader(file) if row["series"] == "boosted"]

    first, second = curve(0.8), curve(0.2, "overwrite=true")
    assert first != second and curve(0.2) == second
    Path("mine/method/boosted.yaml").write_text("_target_: boosting.Boosted\nfactor: 0.5\n")
    assert "factor is 0.2, not 0.5" in refuse("evaluate", *job)
    Path("mine/method/boosted.yaml").write_text("_target_: boosting.Boosted\nfactor: 0.2\n")
    Path("boosting.py").write_text(BOOSTED.replace("self.factor *", "self.factor +"))
    assert "boosted.source" in refuse("evaluate", *job)


@pytest.mark.parametrize("form", ["matrices", "paths"])
def test_training_channels_are_recognised_in_any_subset_order_scale_and_form(form):
    paths = traced(40)
    matrices = np.asarray(thzjrc.read_channels(paths, system=SYSTEM))
    dataset = thzjrc.generate(
        "data", channel=paths if form == "paths" else matrices, system=SYSTEM, scenes=1, workers=1
    )
    network = thzjrc.train("deepbf", data=dataset, model={"layers": 1}, out="run", **QUIET)
    unseen, order = dataset.channel_indices("test"), np.random.default_rng(0).permutation(40)

    def trials(channel):
        keys = {"methods": ["mmo"], "controls": False, "logger": "csv", "overwrite": True, "out": "report"}
        return thzjrc.evaluate(deepbf=network, channel=channel, **keys).metrics["trials"]

    assert trials((1e-4j * matrices[order]).astype(np.complex128)) == len(unseen)
    assert trials({name: values[order] for name, values in paths.items()}) == len(unseen)
    assert trials(matrices[[5, unseen[0], 9]]) == 1
    assert trials(matrices.conj()) == 39  # other channels, and one that is blocked
    with pytest.raises(thzjrc.UserError, match="seen every channel"):
        trials(matrices[10:20])


def test_an_honest_test_file_is_not_called_another_site_and_a_foreign_one_is(room, deepbf_pilots, caplog):
    config = thzjrc.open_dataset(room).config
    keys = {"deepbf": deepbf_pilots, "trials": 2, "curve_trials": 0, "controls": False, "logger": "csv"}
    own = config.problem(Purpose.EVALUATION, range(60), dense=True).channel
    assert "another site" not in repr(thzjrc.evaluate(channel=own, **keys))
    assert "another site" in repr(thzjrc.evaluate(channel=cases(config.system, 60, dense=True).channel, **keys))
    thzjrc.design(thzjrc.open_dataset(room)[3].channel, checkpoint=deepbf_pilots, eta=1)
    assert "has seen 1 of these channels" in caplog.text


@pytest.mark.parametrize("seed, is_tested", [(0, False), (1, True)])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_second_training_remembers_the_first_and_is_not_tested_on_its_channels(in_place, seed, is_tested):
    first = thzjrc.generate("first", system="tiny", channels=30, scenes=1, workers=1)
    second = thzjrc.generate("second", system="tiny", channels=10, scenes=1, workers=1, seed=seed)
    module = torch.nn.Linear(8, 4)
    network = thzjrc.train(module, task="channel", data=first, out="a", **QUIET)
    tuned = thzjrc.train(module if in_place else network, task="channel", data=second, out="b", **QUIET)
    assert (network.untrained_label, tuned.untrained_label) == ("untrained", "before fine-tuning")
    assert ("test/score" in record("b")["scores"]) == is_tested
    channels = np.stack([sample.channel for sample in first])
    report = thzjrc.evaluate(tuned, channel=channels, normalize=False, methods=[], controls=False, logger="csv")
    assert report.metrics["trials"] == len(first.split("test"))


def test_a_network_that_hears_more_than_its_rivals_has_no_rank():
    tasks = {
        slots: thzjrc.task("pilots", system="desk", propagation="sites", sounding={"slots": slots})
        for slots in (1, 2, 4)
    }
    networks = {f"n{n}": tasks[n].network(Small(tasks[n].input_shape, tasks[n].output_shape)) for n in (2, 1, 4)}
    keys = {"methods": ["omp_random"], "controls": False, "trials": 2, "curve_trials": 0, "logger": "csv"}
    rows = thzjrc.evaluate(networks, **keys).metrics["methods"]
    assert {name for name, row in rows.items() if "rank" in row} == {"n1", "n2", "omp_random"} and "n4" in rows


def test_a_rival_is_not_scored_on_the_positions_that_its_task_gave_it(room):
    store = thzjrc.open_dataset(room)
    rows = [*store.split("train")[:3], *store.split("test")[:2]]
    job = {"channel": np.stack([store[row].channel for row in rows]), "methods": [], "logger": "csv"}
    assert thzjrc.evaluate(task=thzjrc.task("pilots", data=store), **job).metrics["methods"]["lookup"]["cases"] == 2
