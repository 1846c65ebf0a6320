"""What a newcomer meets first: the debug preset, and the card of a store."""

import json
import re
import shlex
import textwrap
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
from helpers import succeed

import thzjrc


@pytest.mark.parametrize(
    "keys", ["task=partial_beams model=small", "model=deepmusic system=desk", "model=deepbf_direct system=tiny"]
)
def test_the_debug_preset_takes_one_batch_to_a_report(keys):
    printed = succeed("train", "experiment=debug", *keys.split(), "out=run")
    assert json.loads(Path("run/run.json").read_text())["steps"] == 1
    assert json.loads(Path("run/report/metrics.json").read_text())["trials"] == 2
    assert "report.html" in printed


def test_a_stores_card_says_how_to_make_it_again_and_to_read_it():
    succeed("generate", "system=tiny", "channels=20", "scenes=3", "eta=0.7", "workers=1", "out=store")
    card, dataset = Path("store/README.md").read_text(), thzjrc.open_dataset("store")
    for split in ("train", "validation", "test"):
        rows = dataset.split(split)
        assert f"| {split} | {len(rows) // 3} | `{rows.start}:{rows.stop}` |" in card

    command, script = re.findall(r"\n\n((?:    .*\n+)+)", card)[:2]
    succeed("generate", *shlex.split(command)[1:], "workers=1", "out=again")
    assert thzjrc.open_dataset("again").hash == dataset.hash
    with chdir("store"):
        exec(textwrap.dedent(script), names := {})
    np.testing.assert_array_equal(names["f_bb"], dataset[0].f_bb)
    np.testing.assert_allclose(np.exp(1j * names["radians"][0, 0]) / 4, dataset[0].f_rf[0, 0], atol=1e-5)


def test_a_repair_keeps_the_users_own_readme():
    thzjrc.generate("store", system="tiny", channels=10, scenes=1, workers=1)
    Path("store/README.md").write_text("mine")
    next(Path("store/records").glob("samples*")).unlink()
    thzjrc.inspect("store", repair=True)
    assert Path("store/README.md").read_text() == "mine"
