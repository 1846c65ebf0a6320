import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import refuse, results, succeed, wandb_runs
from matplotlib.figure import Figure

from thzjrc.evaluation.figures import FIGURES
from thzjrc.evaluation.plots import plain_log_ticks
from thzjrc.statistics import mean_and_interval


@pytest.mark.draws
def test_the_report_compares_every_design_on_rate_and_gain(deepbf, deepmusic):
    job = (f"deepbf={deepbf}", f"deepmusic={deepmusic}", "trials=12", "out=report")
    out = succeed("evaluate", *job)
    rows, page = results()["methods"], Path("report/report.html").read_text()
    assert {"deepbf", "deepbf_untrained", "direct", "mmo_same_time", "deepmusic_deepbf", "music_mmo"} <= set(rows)
    assert rows["digital"]["rate"] > rows["comm_only"]["rate"] > rows["mmo"]["rate"] > rows["random"]["rate"]
    assert rows["mmo"]["gain_db"] > rows["comm_only"]["gain_db"] and rows["mmo"]["rate_share"] == 1
    assert rows["mmo"]["rate_by_snr"][results()["snr_axis_db"].index(10)] == pytest.approx(rows["mmo"]["rate"])
    assert all(row["label"] in out and row["label"] in page for row in rows.values())
    assert [link[:10] for link in re.findall(r'(?:src|href)="([^"]*)', page)] == ["data:image"] * 7
    assert {"Beamformers", "Direction finding", "beampattern"} <= wandb_runs("report")[0]["logged"]
    assert "overwrite=true" in refuse("evaluate", *job)


def test_estimation_errors_cost_rate_and_gain():
    for out, errors in (("exact", ()), ("noisy", ("channel_error_db=10", "direction_error_deg=20"))):
        succeed("evaluate", "system=tiny", "trials=20", "methods=[mmo,music]", "logger=csv", *errors, f"out={out}")
    exact, noisy = (results(out)["methods"]["mmo"] for out in ("exact", "noisy"))
    assert noisy["rate"] < exact["rate"] and noisy["gain_db"] < exact["gain_db"]


@pytest.mark.draws
def test_users_names_stay_text(deepbf):
    names = ["=1+1 <script>$\\x$.ckpt", "plain.ckpt"]
    Path("sweep").mkdir()
    for name in names:
        shutil.copy(deepbf, Path("sweep", name))
    succeed("evaluate", "deepbf=sweep", "trials=2", "logger=csv", "out=report")
    page = Path("report/report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page
    with open("report/table.csv") as file:
        assert f"'{names[0]}" in [row["Method"] for row in csv.DictReader(file)]


@pytest.mark.draws
def test_every_figure_is_drawn_with_its_numbers(deepbf, deepmusic):
    networks = (f"deepbf={deepbf}", f"deepmusic={deepmusic}", "system.subcarriers=2", "solver.outer=3")
    succeed("evaluate", "experiment=paper", *networks, "trials=1", "workers=1", "logger=csv", "out=paper")
    assert sorted(figure.number for figure in FIGURES.values() if figure.number) == list(range(1, 12))
    for name, figure in FIGURES.items():
        with open(f"paper/{name}.csv") as file:
            rows = list(csv.DictReader(file))
        assert {row["panel"] for row in rows} == set(figure.panels)
        assert np.isfinite([float(row["y"]) for row in rows]).all()
        assert Path(f"paper/{name}.png").stat().st_size > 10_000


def test_figures_pick_up_where_they_stopped():
    job = ("system=tiny", "figures=[3]", "workers=1", "logger=csv", "out=paper")
    succeed("evaluate", *job, "trials=1")
    (first,) = Path("paper/trials").rglob("*.json")
    written = first.stat().st_mtime_ns
    succeed("evaluate", *job, "trials=2")
    assert first.stat().st_mtime_ns == written and len(list(Path("paper/trials").rglob("*.json"))) == 2
    assert "snr_db is 10.0, not 0.0" in refuse("evaluate", *job, "snr_db=0")


def test_confidence_interval_is_students():
    assert mean_and_interval([1, 2, 3]) == pytest.approx((2, 4.303 / 3**0.5), rel=1e-3)


def test_quality_against_time_has_several_channels_although_a_batch_holds_one(deepbf, monkeypatch):
    monkeypatch.setattr("thzjrc.evaluation.cases.batch_size", lambda system: 1)  # as on a wide band
    succeed("evaluate", f"deepbf={deepbf}", "trials=9", "methods=[mmo]", "logger=csv", "out=report")
    assert "It is on 8 channel(s)" in Path("report/report.html").read_text()


@pytest.mark.draws
def test_an_array_that_tells_no_azimuth_has_a_figure_without_a_bound():
    upright = ("system=tiny", "system.tx=[1,16]", "system.plane=yz")
    succeed("evaluate", *upright, "figures=[directions_2d]", "trials=1", "workers=1", "logger=csv", "out=out")
    rows = list(csv.DictReader(Path("out/directions_2d.csv").read_text().splitlines()))
    assert {row["series"] for row in rows if np.isfinite(float(row["y"] or "nan"))} == {"MUSIC"}


def test_no_default_rival_is_one_that_the_array_rules_out():
    keys = ("system=tiny", "system.array=aosa", "channel_error_db=0", "trials=2", "curve_trials=0", "logger=csv")
    assert "has no row" not in succeed("evaluate", *keys, "out=report") and "direct" in results()["methods"]


@pytest.mark.parametrize("limits, labels", [((35, 65), {"40", "50", "60"}), ((5, 200), {"10", "100"})])
def test_a_logarithmic_axis_always_has_numbers(limits, labels):
    axis = Figure().add_subplot(yscale="log", ylim=limits).yaxis
    plain_log_ticks(axis)
    shown = [each for each in axis.get_ticklabels(which="both") if limits[0] <= each.get_position()[1] <= limits[1]]
    assert {each.get_text() for each in shown} - {""} == labels
