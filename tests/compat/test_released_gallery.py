"""The gallery's scripts, word for word as they were released. They took no arguments, so their sizes are edited."""

import re
import runpy
from pathlib import Path

import pytest
from helpers import ROOT


def shrunk(script):
    """A script of the gallery, on a small array and a few cases."""
    small = script.replace("SYSTEM = System()", "SYSTEM = System(tx=(8, 4), rx=(2, 2), rf_chains=8)")
    small = small.replace("POSITIONS, USERS = 1500, 3000", "POSITIONS, USERS = 200, 400")
    return re.sub(r"COUNT = \d+", "COUNT = 6", small)


@pytest.mark.parametrize("script", sorted(ROOT.glob("tests/released/v*/gallery/*.py")), ids=lambda script: script.stem)
@pytest.mark.draws
def test_a_released_script_ends_in_its_picture(script):
    Path(script.name).write_text(shrunk(script.read_text()))
    runpy.run_path(script.name, run_name="__main__")
    assert Path(f"{script.stem}.png").stat().st_size > 10_000
