"""Each call takes what its command takes, gives the same result, and raises the same errors."""

import logging
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import QUICK, QUIET, ROOT, TINY, cases, contents, refuse, results, succeed

import thzjrc
from thzjrc.config.settings import Settings
from thzjrc.solvers import Direct

H = cases(TINY, 5, dense=True).channel[:, 0].numpy()
TARGETS = [[60, 70], [110, 75]]
CHOICES = [
    *((command, {}) for command in ("generate", "design", "train", "evaluate")),
    ("generate", {"propagation": "room", "method": "direct", "system": "desk"}),
    *(("train", {"model": file.stem}) for file in sorted((ROOT / "conf/model").iterdir())),
    *(
        ("evaluate" if file.stem in ("paper", "field") else "train", {"experiment": file.stem})
        for file in sorted((ROOT / "conf/experiment").iterdir())
    ),
]


@pytest.mark.parametrize("command, choices", CHOICES, ids=str)
def test_a_call_has_the_settings_that_hydra_gives_its_command(command, choices):
    printed = succeed(command, *(f"{group}={name}" for group, name in choices.items()), "--cfg", "job", "--resolve")
    assert Settings.of(command, choices).values == yaml.safe_load(printed)


@pytest.mark.draws
def test_design_returns_what_the_command_writes_and_writes_nothing():
    np.save("H.npy", H)
    printed = succeed("design", "system=tiny", "channel=H.npy", f"targets={TARGETS}", "combiner=true", "out=file.npz")
    written = np.load("file.npz")
    for channel in ("H.npy", Path("H.npy"), H, torch.from_numpy(H), thzjrc.read_channels(H, system=TINY)):
        beams = thzjrc.design(channel, torch.tensor(TARGETS), system=TINY, combiner=True)
        assert set(beams) == set(written) - {"settings", "format_version"}
        assert all(np.array_equal(beams[name], written[name]) for name in beams)
    assert sorted(os.listdir()) == ["H.npy", "file.npz"]
    assert repr(beams) in printed and beams.plot_beampattern()._repr_png_().startswith(b"\x89PNG")


def test_a_callable_serves_as_a_method():
    own, named = (thzjrc.design(H, TARGETS, system="tiny", method=each) for each in (Direct(), "direct"))
    assert np.array_equal(own.rate, named.rate)


@pytest.mark.parametrize(
    "command, keys",
    [
        ("design", {"channel": "H.npy", "eta": 1}),
        ("design", {"channel": __file__, "eta": 2}),
        ("design", {"channel": "H.npy", "method": "diret"}),
        ("design", {"channel": "H.npy", "sistem.tx": 2}),
        ("generate", {"out": "data", "channels": 0}),
        ("train", {"trainer.precision": 64}),
        ("train", {"data.path": "nowhere"}),
        ("evaluate", {"deepbf": "nothing.ckpt"}),
    ],
)
def test_a_call_raises_the_error_that_its_command_prints(command, keys):
    with pytest.raises(thzjrc.UserError) as raised:
        getattr(thzjrc, command)(**keys)
    assert refuse(command, *(f"{key}={value}" for key, value in keys.items())) == f"error: {raised.value}\n"


def test_notes_are_logged_and_nothing_is_printed(caplog, capsys):
    with caplog.at_level(logging.WARNING, "thzjrc"):
        channels = thzjrc.read_channels(H * 1e-6, system="tiny")
    assert "scaled to 0 dB" in caplog.text and capsys.readouterr().out == ""
    assert np.array_equal(channels[[3, 1], 0], np.asarray(channels)[[3, 1], 0])
    assert np.mean(np.abs(channels[2]) ** 2) == pytest.approx(1, rel=1e-5)


def test_generate_train_and_evaluate_give_what_their_commands_give(store, deepbf):
    dataset = thzjrc.generate("data", system=TINY, channels=10, scenes=8, shard_size=16, workers=1)
    card = {"README.md": None}  # which has the command as it was typed
    assert contents("data") | card == contents(store) | card
    network = thzjrc.train("deepbf", data=dataset, out="run", **QUIET)
    torch.testing.assert_close(network.state_dict(), thzjrc.load_network(deepbf).state_dict(), atol=0, rtol=0)
    succeed("train", *QUICK, "data.path=data", "out=run", "resume=true")  # the command takes the run for its own

    report = thzjrc.evaluate(deepbf=network, trials=4, logger="csv", controls=False, out="called")
    succeed("evaluate", f"deepbf={deepbf}", "trials=4", "logger=csv", "controls=false", "out=typed")
    for name, row in results("typed")["methods"].items():
        assert report.metrics["methods"][name]["rate"] == row["rate"]
    assert "DeepBF" in [row["Method"] for row in report["Beamformers"]] and "Gain (dB)" in repr(report)
    assert report.page.exists() and report.plot_beampattern().axes


def test_a_call_works_inside_a_callers_own_hydra_and_leaves_it_alone():
    np.save("H.npy", H)
    Path("own.yaml").write_text(
        "design:\n  channel: H.npy\n  targets: [[60, 70]]\n  system: {tx: [4, 4], rx: [2, 2], rf_chains: 4}"
    )
    Path("own.py").write_text(
        "import hydra, thzjrc\n"
        "@hydra.main('.', 'own', version_base='1.2')\n"
        "def main(cfg):\n"
        "    beams = thzjrc.design(**cfg.design, method='direct')\n"
        "    print(beams.f_rf.shape, list(hydra.compose('own')), hydra.version.getbase())\n"
        "main()\n"
    )
    assert subprocess.check_output([sys.executable, "own.py"], text=True).endswith("(5, 16, 4) ['design'] 1.2\n")
