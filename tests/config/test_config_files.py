"""Our YAML files and the user's."""

from pathlib import Path

import pytest
import yaml
from helpers import ROOT, TINY, cases, refuse, succeed

import thzjrc
from thzjrc.config.keys import check_keys, command_keys
from thzjrc.config.settings import Settings
from thzjrc.data_gen import Scenario, open_dataset
from thzjrc.models import DeepBF
from thzjrc.schema import to_plain


def test_the_yaml_defaults_are_the_dataclasses_defaults():
    config, defaults = yaml.safe_load(succeed("generate", "--cfg", "job")), to_plain(Scenario())
    defaults["user_power"] = "relative"  # the dataclass keeps what released stores mean
    assert {key: config[key] for key in defaults} == defaults


@pytest.mark.parametrize("experiment", sorted(file.stem for file in (ROOT / "conf/experiment").iterdir()))
def test_every_experiment_sets_only_keys_that_exist(experiment):
    command = "evaluate" if experiment in ("paper", "field") else "train"
    plain, changed = (
        yaml.safe_load(succeed(command, *extra, "--cfg", "job")) for extra in ([], [f"experiment={experiment}"])
    )
    check_keys(command, changed)
    assert changed != plain


@pytest.mark.parametrize("encoding, marker", [("utf-8-sig", ""), ("utf-16", "# mine\n\n"), ("cp1252", "---\n")])
def test_a_config_saved_on_windows_works(encoding, marker):
    Path("my conf/experiment").mkdir(parents=True)
    text = "# @package _global_\n# réglé\ndefaults:\n  - override /system: tiny\neta: 0.25\nchannels: 1\nscenes: 1\n"
    Path("my conf/experiment/mine.yaml").write_text(marker + text, encoding, newline="\r\n")
    succeed("generate", "--config-dir", "my conf", "experiment=mine", "out=data")
    assert open_dataset("data").config.eta == 0.25


@pytest.mark.parametrize(
    "text, cause",
    [
        ("defaults:\n  - override /system: tiny\n", "# @package _global_"),
        ("eta: 0.3\n", "# @package _global_"),
        ("system:\n\tspan: 3\n", '"experiment/mine.yaml", line 2'),
    ],
)
def test_a_faulty_config_is_explained(text, cause):
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(text)
    assert cause in refuse("generate", "--config-dir", "conf", "experiment=mine")


def test_a_config_may_refer_to_its_own_keys_and_a_callers_text_stays_text():
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/own.yaml").write_text("_target_: a.B\nwidth: 7\nhidden: ${.width}\n", "utf-16")
    text = "a${b}\\${c}"
    values = Settings.of("train", {"config_dir": "mine", "model": "own", "out": text}).values
    printed = yaml.safe_load(succeed("train", "--config-dir", "mine", "model=own", "--cfg", "job", "--resolve"))
    assert values["model"] == printed["model"] and values["model"]["hidden"] == 7 and values["out"] == text


@pytest.mark.parametrize("command", ["generate", "inspect", "train", "evaluate", "design", "calibrate"])
def test_help_describes_every_key_in_words_that_stand_alone(command):
    descriptions = {key: text for key, (_, text) in command_keys(command).items()}
    assert [
        key for key, text in descriptions.items() if len(text.split()) < 3 or text.startswith(("or ", "and ", "of "))
    ] == []
    assert "oc.env" not in succeed(command, "--help")


def own_experiment(text):
    Path("conf/experiment").mkdir(parents=True, exist_ok=True)
    Path("conf/experiment/mine.yaml").write_text(f"# @package _global_\n{text}")
    return {"experiment": "mine", "config_dir": "conf"}


def test_what_a_users_experiment_says_holds_against_a_checkpoint_even_at_its_default():
    network, channel = DeepBF(TINY), cases(TINY, 1, dense=True).channel
    network.origin["settings"] = {"eta": 0.9}
    job = {"channel": channel, "targets": [[20, 90]], "checkpoint": network, "normalize": True}
    assert thzjrc.design(**job).settings["eta"] == 0.9
    assert thzjrc.design(**job, **own_experiment("eta: 0.5")).settings["eta"] == 0.5
    with pytest.raises(thzjrc.UserError, match="checkpoint= needs method=deepbf"):
        thzjrc.design(**job, **own_experiment("defaults: [{override /method: direct}]"))


def test_a_preset_that_a_users_experiment_chooses_holds_against_a_task():
    desk = own_experiment("defaults: [{override /system: desk}]")
    brief = {"methods": ["mmo"], "trials": 2, "logger": "csv"}
    report = thzjrc.evaluate(task=thzjrc.task("channel", system="tiny"), **brief, **desk)
    assert report.metrics["definition"]["system"]["tx"] == [8, 8]
    with pytest.raises(thzjrc.UserError, match="partial_beams always has system.tx"):
        thzjrc.task("partial_beams", **desk)


def test_a_users_copy_of_a_preset_leaves_its_defaults_to_the_store():
    Path("conf/system").mkdir(parents=True)
    Path("conf/system/mine.yaml").write_text(yaml.safe_dump(to_plain(TINY)))
    keys = {"system": "mine", "config_dir": "conf", "logger": "csv"}
    store = thzjrc.generate("store", channels=3, scenes=1, workers=1, **keys, **{"system.structure": "full"})
    assert thzjrc.task("channel", data=store, **keys).system.structure == "full"
