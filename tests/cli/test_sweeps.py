import json
from pathlib import Path

import pytest
import yaml
from helpers import QUICK, ROOT, record, run, succeed, wandb_runs

from thzjrc.data_gen import open_dataset


@pytest.mark.parametrize("launcher", ["basic", "joblib", "submitit_local"])
def test_one_run_fails_and_the_others_finish_with_the_users_configs(store, launcher):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/thin.yaml").write_text("# @package _global_\nmodel:\n  layers: 2\n", "utf-16")
    sweep = ("-m", f"hydra/launcher={launcher}", "optimizer.lr=1e30,0.01", f"data.path={store}", "out=my sweep")
    status, _, err = run("train", "--config-dir", "mine", "experiment=thin", *QUICK, *sweep, "logger=wandb")
    assert status == 1 and "1 of the sweep's runs failed" in err and "Traceback" not in err
    statuses = {
        file.parent.name: json.loads(file.read_text())["status"] for file in Path("my sweep").glob("*/run.json")
    }
    assert statuses == {"optimizer.lr_1e+30": "failed", "optimizer.lr_0.01": "finished"}
    assert len({each["id"] for each in wandb_runs("my sweep")}) == 2

    # A cluster starts the jobs after the launch has ended, so the user's configs must lie in the sweep's folder.
    sources = yaml.safe_load(Path("my sweep/multirun.yaml").read_text())["hydra"]["runtime"]["config_sources"]
    (folder,) = (Path(source["path"]) for source in sources if source["schema"] == "file")
    assert folder.is_relative_to(Path("my sweep").absolute()) and (folder / "experiment/thin.yaml").exists()
    assert record("my sweep/optimizer.lr_0.01")["settings"]["model"]["layers"] == 2


def test_optuna_optimises_the_monitored_score(store):
    sweeper = ("-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=3", "hydra.sweeper.n_jobs=1")
    succeed("train", *QUICK, *sweeper, "optimizer.lr=interval(0.001,0.1)", f"data.path={store}", "out=sweep")
    scores = [json.loads(file.read_text())["scores"]["val/loss"] for file in Path("sweep").glob("*/run.json")]
    assert len(set(scores)) == 3
    assert yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())["best_value"] == min(scores)


def test_the_wandb_sweep_file_makes_a_command_line_that_runs():
    sweep = yaml.safe_load((ROOT / "docs/examples/wandb_sweep.yaml").read_text())
    chosen = [
        f"{key}={(values.get('values') or [values.get('min')])[0]}" for key, values in sweep["parameters"].items()
    ]
    fixed = [word for word in sweep["command"][1:] if word != "${args_no_hyphens}"]
    succeed("train", *fixed, *chosen, *QUICK, "logger.mode=disabled", "system=tiny", "data.channels=3", "data.scenes=4")
    (metrics,) = Path("runs").rglob("deepbf.ckpt")
    assert sweep["metric"]["name"] in metrics.with_name("metrics.csv").read_text()


def test_a_sweep_reuses_matching_datasets_and_is_ranked():
    succeed("generate", "-m", "eta=0.1,0.9", "system=tiny", "channels=3", "scenes=4", "workers=1", "out=data/sweep")
    assert [open_dataset(f"data/sweep/eta_{eta}").config.eta for eta in (0.1, 0.9)] == [0.1, 0.9]
    matching = ("system=tiny", "data.generate=true", "data.channels=3", "data.scenes=4")
    succeed("train", "-m", *QUICK, *matching, "eta=0.9", "seed=0,1", "model.layers=1,6", "out=sweep")
    assert [path.name for path in Path("data").iterdir()] == ["sweep"]

    assert "model.layers" in succeed("evaluate", "sweep", "trials=4", "logger=csv", "out=ranking")
    results = json.loads(Path("ranking/metrics.json").read_text())
    rows = [row for row in results["methods"].values() if row["kind"] == "network"]
    assert [row["seeds"] for row in rows] == [2, 2] and rows[0]["validation_score"] >= rows[1]["validation_score"]
    assert set(rows[0]["settings"]) == {"model.layers"}
