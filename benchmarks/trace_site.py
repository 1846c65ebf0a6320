"""Trace a site with Sionna RT, which is no dependency: pip install sionna-rt, in any environment.

python benchmarks/trace_site.py street street.npz [POSITIONS]
python benchmarks/trace_site.py piazza piazza.npz [POSITIONS]
python benchmarks/trace_site.py routes routes.npz [ROUTES]

The scenes ship with Sionna RT. Florence's buildings come from OpenStreetMap's contributors, under the ODbL.
"""

import sys
from pathlib import Path

import numpy as np
import sionna.rt as rt

CARRIER_HZ = 300e9
PATHS, AT_ONCE, FRAMES, FRAME_S = 8, 32, 32, 0.02
STREET = "simple_street_canyon_with_cars", (-45, 5, 7), (-38, -8, 1), (35, 9, 2)
# The scene, the array's place, the corners of the box that receivers stand in, and the usual count.
SITES = {
    "street": (*STREET, 60_000),
    "piazza": ("florence", (-62, -52, 12), (-45, -82, 1.5), (110, 5, 1.5), 3_000),
    "routes": (*STREET, 60),
}
# The ITU has no row at 300 GHz for most materials. These are the last frequencies that its rows cover.
LAST_ROWS_HZ = (100e9, 60e9, 40e9, 10e9)


def load(name, place):
    scene = rt.load_scene(getattr(rt.scene, name))
    for material in scene.radio_materials.values():
        hold_at_its_last_row(material)
    scene.frequency = CARRIER_HZ
    scene.tx_array = scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("array", position=list(place)))
    for number in range(AT_ONCE):
        scene.add(rt.Receiver(f"user{number}", position=[0, 0, 0]))
    return scene


def hold_at_its_last_row(material):
    row = material.frequency_update_callback

    def at_any_frequency(frequency):
        for tried in (frequency, *LAST_ROWS_HZ):
            try:
                return row(0 * frequency + tried)
            except ValueError:
                continue
        raise ValueError(f"The ITU has no row for {material.name}.")

    material.frequency_update_callback = at_any_frequency


def trace(scene, positions):
    """Each position's strongest paths, as ``[position, path]`` under Sionna's names."""
    solver, parts = rt.PathSolver(), []
    for first in range(0, len(positions), AT_ONCE):
        print(f"{first:,} of {len(positions):,} positions", end="\r", file=sys.stderr)
        block = np.resize(positions[first : first + AT_ONCE], (AT_ONCE, 3))
        for receiver, position in zip(scene.receivers.values(), block, strict=True):
            receiver.position = position.tolist()
        paths = solver(scene, max_depth=3, refraction=False, samples_per_src=100_000)
        a, tau = paths.cir(normalize_delays=False, out_type="numpy")
        columns = {name: getattr(paths, name).numpy() for name in ("phi_t", "theta_t", "phi_r", "theta_r")}
        columns = {name: values.reshape(AT_ONCE, -1) for name, values in (columns | {"a": a, "tau": tau}).items()}
        columns = {name: np.pad(values, ((0, 0), (0, PATHS))) for name, values in columns.items()}
        strongest = np.argsort(-abs(columns["a"]), 1)[:, :PATHS]
        parts.append({name: np.take_along_axis(values, strongest, 1) for name, values in columns.items()})
    return {name: np.concatenate([part[name] for part in parts])[: len(positions)] for name in parts[0]}


def main(site, file, count=None):
    if Path(file).exists():
        sys.exit(f"{file} exists. Choose another name.")
    name, place, low, high, usual = SITES[site]
    rng, count, scene = np.random.default_rng(0), int(count or usual), load(name, place)
    # A third of the piazza's box lies inside or behind buildings, and some routes lead into a car. Those are dropped.
    drawn = count if site == "street" else 2 * count
    positions = rng.uniform(low, high, (drawn, 3))
    if site == "routes":
        velocity = rng.uniform(0.5, 10, (drawn, 1)) * np.exp(2j * np.pi * rng.random((drawn, 1)))
        walked = velocity * FRAME_S * np.arange(FRAMES)
        positions = positions[:, None] + np.stack([walked.real, walked.imag, 0 * walked.real], -1)
    columns = trace(scene, positions.reshape(-1, 3))
    columns = {name: values.reshape(*positions.shape[:-1], PATHS) for name, values in columns.items()}
    is_reached = columns["a"].any(-1).reshape(drawn, -1).all(1)
    kept = slice(None) if site == "street" else np.flatnonzero(is_reached)[:count]
    columns = {name: values[kept] for name, values in (columns | {"position": positions}).items()}
    np.savez(file, **columns)
    print(f"wrote {file}; {1 - columns['a'].any(-1).mean():.1%} of its positions are blocked")


if __name__ == "__main__":
    main(*sys.argv[1:])
