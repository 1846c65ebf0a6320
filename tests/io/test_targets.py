from pathlib import Path

import numpy as np
import pytest

from thzjrc import UserError
from thzjrc.io.targets import read_targets
from thzjrc.physics import System

pytestmark = pytest.mark.quick


def from_text(text, encoding="utf-8"):
    Path("targets.csv").write_bytes(text.encode(encoding))
    return read_targets("targets.csv", System())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "60.5,70\n-110,75.25\n",
        "azimuth,elevation\r\n60.5,70\r\n\r\n,\r\n-110,75.25",
        "Targets of 2024, run 3\n\nELEVATION (°);Azimuth (°)\n70;60,5\n75,25;-110\n",
        "My targets\n60,5;70\n-110;75,25\n",
        'sep=,\nname,az_deg,el_deg,\ncar,"60,5",70,\n"bike, red",-110,"75,25",\n',
        "# az el\n6.05e+01 7.0e+01\n-110   75.25\n",
        "azimuth,elevation\ndeg,(°)\n60.5,70\n-110,75.25\n",
        "azimuth,elevation\n-,-\n60.5,70\n-110,75.25\n",
        'name,az,el\n"red\ncar",60.5,70\nbike,-110,75.25\n',
        "Here they are:\n```csv\n60.5,70\n-110,75.25\n```\nThat is 2, in all.\n",
        "| az | el |\n|---|---|\n| 60.5 | 70 |\n| -110 | 75.25 |\n",
        "Az\tEl\r60.5°\t70°\r-110°\t75.25°\r",
    ],
)
def test_every_spelling_gives_the_same_targets(text, encoding):
    assert from_text(text, encoding).tolist() == [[60.5, 70], [-110, 75.25]]


@pytest.mark.parametrize("text", ["60.5\n110\n", "Azimuth\n60,5\n110\n", "60,5;\n110;\n"])
def test_an_azimuth_alone_lies_in_the_plane(text):
    assert from_text(text).tolist() == [[60.5, 90], [110, 90]]


def test_radians_are_converted_when_the_header_says_so():
    for header in ("azimuth [rad],elevation [rad]", "azimuth,elevation\nrad,radians"):
        np.testing.assert_allclose(from_text(f"{header}\n1.5707963,0.7853982\n"), [[90, 45]], rtol=1e-6)


@pytest.mark.parametrize(
    "text, row",
    [
        ("60,5\n110\n", 2),
        ("60,5,70,2\n", 1),
        ("az,el\n60,70\n\n110,-5\n", 4),
        ("az,el\n60,5,70\n", 2),
        ("6O,70\n110,75\n", 1),
        ("az,el\n60,\n", 2),
        ("x,y\n1,2\n", 1),
        ("60,70\nnan,70\n", 2),
        ("400\n", 1),
        ("#DIV/0!,70\n110,75\n", 1),
        ("az\n60\n#N/A\n", 3),
        ("el\n70\n", 1),
        ("az,elevtion\n60,70\n", 1),
    ],
)
def test_what_is_ambiguous_or_out_of_range_is_refused_by_its_row(text, row):
    with pytest.raises(UserError, match=f"Row {row} of"):
        from_text(text)


def test_inline_targets():
    assert read_targets([[60, 70], [110]], System()).tolist() == [[60, 70], [110, 90]]
    assert read_targets([10, 20, 30], System())[:, 0].tolist() == [10, 20, 30]
    for bad in ([60, 70], [[60, 200]], [[1, 2, 3]], [["north", 90]]):
        with pytest.raises(UserError):
            read_targets(bad, System())
