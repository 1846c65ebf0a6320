"""A user's paths in each frame: drawn on random sites, or read from a ray tracer's file."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from thzjrc.errors import UserError, require
from thzjrc.io.opening import open_file
from thzjrc.io.options import FileOptions
from thzjrc.io.path_names import DEEPMIMO, SIONNA
from thzjrc.io.paths import PathFile
from thzjrc.io.stored import listing, reading
from thzjrc.missing import KeysNeeded
from thzjrc.physics import Propagation, Rays, System
from thzjrc.physics.rays import traced_rays
from thzjrc.physics.sites import NUMBERS, RandomSites

FRAME_S = 0.02
SPEEDS_M_PER_S = (0.5, 10.0)
BLOCKING = 0.005  # the chance that an open path is blocked in a frame
SITES_AT_ONCE = 16


def drawn_routes(system: System, count: int, frames: int, rng: np.random.Generator) -> Rays:
    """``[route, frame, path]``: straight lines, each on a site of its own."""
    parts = [_drawn(system, min(SITES_AT_ONCE, count - first), frames, rng) for first in range(0, count, SITES_AT_ONCE)]
    return _by_route(Rays.joined(parts), frames)


def read_routes(path: Path, system: System) -> Rays:
    """A path list whose arrays are ``[route, frame, path]``."""
    arrays = FileOptions(path).arrays()
    shapes = {stored.shape for name, stored in arrays.items() if name in (*SIONNA, *DEEPMIMO)}
    require(
        len(shapes) == 1 and len(shape := shapes.pop()) == 3,
        f"Routes must be a path list whose arrays are [route, frame, path], but {path} holds {listing(arrays)}.",
    )
    with reading(path):
        content = {name: stored.whole() for name, stored in arrays.items()}
    content = {name: x.reshape(-1, x.shape[2]) if x.shape[:-1] == shape[:2] else x for name, x in content.items()}
    try:
        source = open_file(FileOptions(path, axes=("sample", "path"), content=content), system)
    except KeysNeeded as error:
        raise UserError(
            f"Routes take no keys, so {path} must state its own conventions: save the amplitudes of Sionna's cir(), "
            "or name the arrays with their units, such as power_db and phase_deg."
        ) from error
    assert isinstance(source, PathFile)
    require(
        source.system.orientation == system.orientation,
        f"{path} gives the array an orientation. Save the routes' angles in the array's own frame.",
    )
    return _by_route(source.rays(range(len(source))), shape[1])


def _drawn(system: System, count: int, frames: int, rng: np.random.Generator) -> Rays:
    sites = RandomSites()
    velocity = rng.uniform(*SPEEDS_M_PER_S, (count, 1)) * np.exp(2j * np.pi * rng.random((count, 1)))
    walked = (velocity * FRAME_S * np.arange(frames)).reshape(-1, 1)
    numbers = rng.random((count, NUMBERS)).repeat(frames, 0)

    def are_open(ways: int) -> np.ndarray:
        """Paths come back as often as keeps the share of blocked ones steady."""
        returning = BLOCKING * (1 - sites.blocked_share) / sites.blocked_share
        states = [rng.random((count, ways)) >= sites.blocked_share]
        for _ in range(frames - 1):
            states.append(rng.random((count, ways)) < np.where(states[-1], 1 - BLOCKING, returning))
        return np.stack(states, 1).reshape(-1, ways)

    return traced_rays(Propagation(sites=sites), system.carrier_ghz, sites.trace_from(numbers, walked, are_open))


def _by_route(rays: Rays, frames: int) -> Rays:
    return replace(rays, **{name: values.unflatten(0, (-1, frames)) for name, values in vars(rays).items()})
