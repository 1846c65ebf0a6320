"""What the third release wrote still opens, and its named tasks hold. `released/record_v3.py` made the files."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, contents, succeed
from released import record, record_v3

import thzjrc
from thzjrc.api.task import make_task
from thzjrc.evaluation.scoring import scorer_of
from thzjrc.physics import Probes, RadarReceiver
from thzjrc.schema import flatten
from thzjrc.solvers import MMOAltMin

V3 = ROOT / "tests/released/v3"
VALUES = np.load(V3 / "values.npz")
NAMED = json.loads((V3 / "named.json").read_text())


@pytest.fixture
def released(in_an_empty_folder):
    shutil.copytree(V3, ".", dirs_exist_ok=True)
    with tarfile.open("files.tar.xz") as archive:
        archive.extractall(filter="data")


@pytest.mark.parametrize("store", record_v3.STORES)
def test_a_store_opens_with_the_same_values_and_is_left_alone(released, store):
    assert json.loads(Path(store, "zarr.json").read_text())["attributes"]["format_version"] == 3
    for name, values in record.contents(store).items():
        np.testing.assert_allclose(values, VALUES[f"{store}.{name}"], rtol=1e-4, atol=1e-4)
    before = contents(store)
    succeed(*record_v3.STORES[store].split(), f"out={store}")
    assert "Verified" in succeed("inspect", store, "verify=true") and contents(store) == before


@pytest.mark.parametrize("run", record_v3.RUNS)
def test_a_plain_modules_run_is_left_alone_and_its_checkpoint_gives_the_same_outputs(released, run):
    before = contents(run)
    succeed(*record_v3.RUNS[run].split(), f"out={run}", "resume=true")
    assert contents(run) == before
    np.testing.assert_allclose(record_v3.module_outputs(run), VALUES[run], atol=1e-5)
    succeed("evaluate", f"checkpoints={run}", "trials=2", "curve_trials=0", "logger=csv", "out=report")


@pytest.mark.parametrize("run", ["labels", "named_labels"])
def test_an_unfinished_run_resumes_to_the_weights_of_the_finished_one(released, run):
    succeed(*record_v3.RUNS[run].split(), f"out=unfinished_{run}", "resume=true")
    resumed, finished = (thzjrc.load_network(folder) for folder in (f"unfinished_{run}", run))
    torch.testing.assert_close(list(resumed.parameters()), list(finished.parameters()), atol=1e-3, rtol=0)


def test_an_unfinished_run_on_a_named_task_keeps_the_monitor_that_it_began_with(released):
    succeed(*record_v3.RUNS["named"].split(), "out=unfinished_named", "resume=true")
    resumed, finished = (json.loads(Path(run, "run.json").read_text()) for run in ("unfinished_named", "named"))
    assert (resumed["steps"], resumed["settings"]["monitor"]) == (finished["steps"], finished["settings"]["monitor"])


def test_a_calibration_file_gives_the_same_design(released):
    succeed(*record_v3.CALIBRATED.split(), "out=again.npz")
    old, new = np.load("beams.npz"), np.load("again.npz")
    for name in ("rate", "gain_db", "target_gain_db"):
        np.testing.assert_allclose(new[name], old[name], atol=0.02)
    np.testing.assert_allclose(new["f_rf"] @ new["f_bb"], old["f_rf"] @ old["f_bb"], atol=0.02)


@pytest.mark.parametrize("name", NAMED)
def test_a_named_task_keeps_its_settings_its_cases_and_its_score(name):
    """A changed task gets a new name."""
    task, released = make_task(name, {}, needs_store=False), NAMED[name]
    assert flatten(released["settings"]).items() <= flatten(record_v3.fixed_settings(name)).items()
    batches = list(scorer_of(task).batches())
    links = [getattr(each, "link", each) for each in batches]
    found = record_v3.case_sums([link.truth for link in links])
    if name == "faint_targets":
        found["echoes"] = record_v3.weighed([batches[0].echoes(RadarReceiver.seeded(task.system))[:, 3, 5].abs() / 32])
    else:
        found["known_channel"] = record_v3.weighed([links[0].known.channel[:, 0, 0, 5].abs()])
    if task.name == "pilots":
        pilots = task._pilots(Probes.random(task.system, task.sounding), links[0])
        found["pilots"] = record_v3.weighed([pilots[:, 0, 3].abs()])
    assert found == pytest.approx({key: released["sums"][key] for key in found}, abs=0.02)
    if name != "faint_targets":  # whose score is that of its shipped network, in test_benchmark
        design = MMOAltMin()(links[0].known)
        assert task.metrics[0](design, links[0].truth).mean() == pytest.approx(released["solver"]["score"], abs=0.1)


@pytest.mark.parametrize("name", NAMED)
def test_a_board_keeps_the_names_of_its_rows(name):
    names = {row["name"] for row in make_task(name, {}, needs_store=False).leaderboard()}
    assert names >= {"bound", "Small", "Small_untrained"} and names & {"deepbf", "deepmusic"}
