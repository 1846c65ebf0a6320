"""The compiled direct solver, the range finder, and labels made with them."""

from dataclasses import replace

import numpy as np
import pytest
import torch
import zarr
from helpers import DESK, QUICK, assert_obeys_the_hardware, cases, contents, record, refuse, succeed

from thzjrc.data_gen import open_dataset
from thzjrc.physics import System, comm_precoder
from thzjrc.physics.linalg import complex_gaussian
from thzjrc.physics.modes import range_finder
from thzjrc.physics.system import STRUCTURES
from thzjrc.solvers import Direct, MMOAltMin, Problem

JOB = ("system=desk", "method=direct", "channels=4", "scenes=6", "shard_size=8")


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("changes", [{}, {"subcarriers": 3}, {"phase_bits": 3}, {"tx": (8, 5), "streams": 3}], ids=str)
def test_the_compiled_climb_follows_the_plain_one(structure, changes):
    problem = cases(replace(DESK, structure=structure, **changes))
    fast, plain = (Direct(None, 40, MMOAltMin(10, device=device), 0)(problem) for device in (None, "cpu"))
    assert_obeys_the_hardware(fast, problem.system)
    slack = 0.5 if "phase_bits" in changes else 0.05  # one phase that rounds the other way changes the rest
    assert (problem.rate(fast.precoder) - problem.rate(plain.precoder)).mean().abs() < slack
    if "phase_bits" not in changes:
        torch.testing.assert_close(
            fast.progress.costs[:, :6].float(), plain.progress.costs[:, :6].float(), atol=0.05, rtol=0
        )


def test_the_climb_stops_once_it_has_converged_and_says_why():
    problem = cases()
    hurried, settled, endless = (
        Direct(steps=5)(problem),
        Direct(steps=2000)(problem),
        Direct(None, 2000, tolerance=0)(problem),
    )
    assert hurried.progress.stop_reasons == ["iteration limit"] * 3 and hurried.progress.iterations.tolist() == [5] * 3
    assert settled.progress.stop_reasons == ["converged"] * 3 and (settled.progress.iterations < 1000).all()
    assert (problem.rate(endless.precoder) - problem.rate(settled.precoder)).max() < 0.15


def test_more_starts_never_do_worse_and_a_case_does_not_depend_on_its_batch():
    problem = cases(DESK.wired("partial"))
    one, three = Direct()(problem), Direct(starts=3)(problem)
    assert (problem.rate(three.precoder) >= problem.rate(one.precoder)).all()
    torch.testing.assert_close(Direct()(problem[2:]).precoder[0], one.precoder[2], atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    "values, noise, trusted",
    [
        ([9, 5, 3, 2, 1], 0, True),
        ([9, 1], 0, True),
        ([1, 0.1, 0.01, 0.001], 0, True),
        ([9, 5, 3, 2, 1], 0.01, False),
        (np.linspace(2, 1, 40), 0, False),
        (0.8 ** np.arange(40), 0, False),
    ],
)
@pytest.mark.parametrize("scale", [1e-20, 1, 1e12])
def test_the_range_finder_gives_the_leading_modes_or_falls_back(values, noise, trusted, scale):
    rng, values = np.random.default_rng(0), torch.tensor(values, dtype=torch.float32)
    left, right = (torch.linalg.qr(complex_gaussian(rng, size, len(values))).Q for size in (40, 64))
    channel = (left * values) @ right.mH + noise * complex_gaussian(rng, 40, 64)
    assert range_finder(channel * scale, 4)[1].item() == trusted
    rank = min(4, len(values))
    exact = torch.linalg.svd(channel.to(torch.complex128)).Vh[:rank].to(torch.complex64)
    plain, compiled = comm_precoder(channel * scale, 4), Problem(DESK, channel * scale, eta=1).comm[0, 0]
    torch.testing.assert_close(compiled, plain, atol=2e-3, rtol=0)
    torch.testing.assert_close((exact @ plain).abs(), torch.eye(rank, 4) * (4 / rank) ** 0.5, atol=2e-3, rtol=0)


def test_only_the_rich_channels_of_a_batch_take_the_exact_way():
    channel = cases(System(), dense=True).channel.clone()
    channel[1] += complex_gaussian(np.random.default_rng(0), 81, 1024)
    assert range_finder(channel, 4)[1].flatten().tolist() == [True, False, True]
    problem = Problem(System(), channel, eta=1)
    expected = torch.log2(1 + 2.5 * torch.linalg.svdvals(channel[:, 0])[:, :4] ** 2).sum(-1)
    torch.testing.assert_close(problem.rate(problem.comm).float(), expected, atol=1e-3, rtol=0)


def test_direct_labels_are_better_are_recorded_and_train_a_network():
    succeed("generate", *JOB, "workers=1", "out=direct")
    succeed("generate", *JOB, "workers=2", "out=again")
    succeed("generate", *JOB, "method=mmo", "workers=1", "out=mmo")
    assert contents("direct") == contents("again") and zarr.open("direct").attrs["config"]["method"] == "direct"
    for better, plain in zip(open_dataset("direct"), open_dataset("mmo"), strict=True):
        assert better.rate > plain.rate and better.gain_db > plain.gain_db - 1e-3
    assert "Verified" in succeed("inspect", "direct", "verify=true")
    assert "method is direct, not mmo" in refuse("generate", *JOB, "method=mmo", "out=direct")
    succeed("train", *QUICK, "data.path=direct", "out=run")
    assert 0.5 < record("run")["scores"]["test/rate_share"] < 1


def test_labels_keep_a_floor_or_say_that_they_cannot():
    succeed("generate", *JOB, "min_gain_db=9", "workers=1", "out=data")
    assert min(sample.gain_db for sample in open_dataset("data")) >= 9
    assert "cannot be had" in refuse("generate", *JOB, "min_gain_db=30", "out=none")
    hard = ("system.structure=partial", "system.phase_bits=1", "min_gain_db=13", "workers=1", "out=short")
    assert "could not reach min_gain_db" in succeed("generate", *JOB, *hard)
