"""The manual's examples are run as they are printed."""

import importlib
import inspect
import json
import re
import shlex
from pathlib import Path

import pytest
from helpers import QUICK, ROOT, succeed

from thzjrc.physics import System

GALLERY_SIZES = {
    "system": System(tx=(8, 4), rx=(2, 2), rf_chains=8),
    "count": 6,
    "steps": 6,
    "positions": 200,
    "users": 400,
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def table_of_the_guide(block, table):
    exec(blocks("extending.md", "python")[block], names := {})
    return names["report"].metrics[table]


def test_the_python_example_runs(capsys):
    exec(blocks("python.md", "python")[1], {})
    rate, gain_db = map(float, re.findall(r"[\d.]+", capsys.readouterr().out))
    assert 30 < rate < 80 and 15 < gain_db < 25.4


@pytest.mark.parametrize("block, score, lead", [(0, "score", 10), (1, "rate", 3)])
def test_each_module_of_the_guide_is_far_better_trained_than_untrained(block, score, lead):
    rows = table_of_the_guide(block, "methods")
    assert rows["mine"][score] > rows["mine_untrained"][score] + lead


def test_the_guides_finder_reaches_the_bound_when_trained_and_is_far_off_untrained():
    """Refinement rescues 47% to 80% of the untrained peaks, with the signs that LAPACK gives the matched combiner."""
    rows = table_of_the_guide(2, "directions")
    trained, untrained = rows["mine"], rows["mine_untrained"]
    assert trained["within_1deg"] == 1 and trained["rmse_deg"] < 1.2 * trained["bound_deg"]
    assert untrained["rmse_deg"] > 30 * trained["rmse_deg"]


def test_the_guides_task_learns_to_average():
    exec(blocks("own-task.md", "python")[0], names := {})
    rows = names["report"].metrics["methods"]
    assert rows["as_heard"]["score"] + 0.5 < rows["mine"]["score"] == pytest.approx(rows["mean"]["score"], abs=0.05)


def test_the_readme_goes_from_pilots_to_beams_with_no_training():
    exec(blocks("../README.md", "python")[1], names := {})
    assert names["beams"].f_rf.shape == (1, 1024, 16) and names["beams"].gain_db > 15
    assert names["beams"].f_bb.shape == (1, 64, 16, 4)


def test_the_guides_unrolled_network_learns_through_the_physics():
    exec(blocks("python.md", "python")[3].replace("curve_trials=0", "curve_trials=0, trials=25"), names := {})
    rows = names["report"].metrics["methods"]
    assert (
        rows["mine"]["gain_db"] > rows["mine_untrained"]["gain_db"]
        and rows["mine"]["rate"] > rows["random"]["rate"] + 5
    )


def test_the_readmes_commands_run_at_a_small_size():
    small = {
        "generate": ("system=tiny", "workers=1"),
        "train": ("trainer.max_steps=2", "data.validation_samples=4", "trainer.enable_progress_bar=false"),
        "evaluate": ("trials=4", "curve_trials=0", "logger=csv"),
    }
    *commands, dashboard = (shlex.split(line, comments=True) for line in blocks("../README.md", "bash")[1].splitlines())
    for program, *arguments in commands:
        command = program.removeprefix("thzjrc-")
        arguments = [each.replace("channels=200", "channels=10") for each in arguments]
        more = ["system=tiny"] if "model=deepmusic" in arguments else ["logger=csv"] if "-m" in arguments else []
        succeed(command, *arguments, *small[command], *more)
    report = json.loads(Path("report/metrics.json").read_text())
    assert "deepbf" in report["methods"] and "deepmusic" in report["directions"]
    assert len(list(Path().glob(dashboard[-1]))) == 1 and len(list(Path("runs/sweep").rglob("deepbf.ckpt"))) == 2


def test_the_guide_trains_a_module_from_a_command(room):
    Path("my_conf/model").mkdir(parents=True)
    Path("my_conf/listening.py").write_text(blocks("extending.md", "python")[1].partition("\nroom = ")[0])
    Path("my_conf/model/mine.yaml").write_text(blocks("extending.md", "yaml")[0].replace("my_network", "listening"))
    job = ("task=pilots", "model=mine", f"data.path={room}", "data.epoch_samples=25600", *QUICK, "out=runs/mine")
    succeed("train", "--config-dir", "my_conf", *job)
    keys = ("imports=[listening]", f"dataset={room}", "trials=30", "curve_trials=0", "logger=csv", "out=report")
    printed = succeed("evaluate", "checkpoints=runs/mine", *keys)
    rows = json.loads(Path("report/metrics.json").read_text())["methods"]
    assert rows["mine"]["rate"] > rows["mine_untrained"]["rate"] + 2 and "lookup" in rows and "DeepBF" not in printed
    assert "another site" not in printed


def test_the_guide_to_datasets_reads_a_store(store):
    script = "\n".join(blocks("datasets.md", "python")[:2])
    exec(script.replace("data/million", str(store)).replace("num_workers=2", "num_workers=0"), names := {})
    assert names["batch"]["label"].shape[1:] == names["samples"][7].label.shape


def test_the_guide_adds_a_method_from_outside_the_package():
    Path("my_conf/method").mkdir(parents=True)
    Path("my_method.py").write_text(blocks("python.md", "python")[4])
    Path("my_conf/method/boosted.yaml").write_text(blocks("python.md", "yaml")[0])
    job = ("--config-dir", "my_conf", "system=tiny", "methods=[mmo,boosted]", "trials=4", "logger=csv")
    succeed("evaluate", *job, "out=report")
    assert json.loads(Path("report/metrics.json").read_text())["methods"]["boosted"]["gain_gap_db"] > 0
    succeed("evaluate", *job, "figures=[rate_snr]", "workers=1", "out=figure")
    assert "boosted" in Path("figure/rate_snr.csv").read_text()


def test_every_link_in_the_manual_leads_somewhere():
    pages = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]
    links = [page.parent / link for page in pages for link in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text())]
    assert len(links) > 10 and [link for link in links if not link.exists()] == []


@pytest.mark.parametrize("name", sorted(script.stem for script in ROOT.glob("docs/images/gallery/*.png")))
@pytest.mark.draws
def test_each_script_of_the_gallery_ends_in_its_picture(name):
    main = importlib.import_module(name).main
    main(**{size: GALLERY_SIZES[size] for size in inspect.signature(main).parameters})
    assert Path(f"{name}.png").stat().st_size > 10_000
    assert f"gallery/{name}.py" in (ROOT / "docs/gallery.md").read_text()
