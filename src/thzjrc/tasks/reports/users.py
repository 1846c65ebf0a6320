"""The sum rate of several users, against the gain floor, the SNR and their number."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import matplotlib
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from thzjrc.evaluation.cases import Trial, TrialSet
from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.figures.drawing import chart_section
from thzjrc.evaluation.figures.spec import Chart, Panel, Point
from thzjrc.evaluation.plots import GAIN, STYLE, as_png
from thzjrc.evaluation.report import Section
from thzjrc.physics import beampattern
from thzjrc.solvers import Problem
from thzjrc.solvers.floor import UnderFloor

SUM_RATE = "sum rate (bit/s/Hz)"
FLOORS_UNDER_IDEAL_DB = (15, 10, 6, 3, 1.5)
AXES = {"floor": "gain floor (dB)", "snr": "SNR (dB)", "users": "users"}
FRONT = {"xy": ((-180, 180), (0, 90)), "yz": ((-90, 90), (0, 180)), "xz": ((0, 180), (0, 180))}  # the rest mirrors it


def user_sections(entries: Sequence[Entry], cases: TrialSet) -> list[Section]:
    trials = list(cases.on_array())
    entries = [entry for entry in entries if not entry.finder]
    floored = [entry for entry in entries if isinstance(entry.method, UnderFloor)]
    axes = {
        axis: label for axis, label in AXES.items() if axis != "floor" or (floored and trials[0].truth.targets.shape[1])
    }
    panels = {
        f"{key} {axis}": Panel(label, y, ticks=True)
        for key, y in (("rate", SUM_RATE), ("gain", GAIN))
        for axis, label in axes.items()
    }
    text = "Every point is designed anew. Fewer users are the first ones of each sample. A method may miss its floor."
    points = _points(entries, floored if "floor" in axes else [], trials)
    curves = chart_section(Chart("users", "Several users", panels), points, text)
    shown = next((entry for entry in entries if entry.name == "direct"), entries[0])
    return [curves, _beams(shown, trials[0].changed(lambda problem: problem[:1]))]


def _points(entries: Sequence[Entry], floored: Sequence[Entry], trials: Sequence[Trial]) -> Iterator[Point]:
    first = trials[0].truth
    system = first.system
    snr_db = first.snr_db
    count = max(1, first.targets.shape[1])
    ideal_db = 10 * math.log10(system.tx_ports / count)
    users = system.streams
    steps: list[tuple[str, float, Entry, Sequence[Trial]]] = []
    for floor in (round(ideal_db - drop) for drop in FLOORS_UNDER_IDEAL_DB):
        steps += [("floor", floor, _changed(entry, min_gain_db=floor), trials) for entry in floored]
    for step_db in (snr_db + offset for offset in (-20, -10, 0, 10)):
        louder = [each.changed(partial(replace, snr_db=step_db)) for each in trials]
        steps += [("snr", step_db, entry, louder) for entry in entries]
    for few in sorted({max(1, round(users * share / 4)) for share in range(1, 5)}):
        fewer = [each.changed(partial(_first_users, count=few)) for each in trials]
        steps += [
            ("users", few, _changed(entry, weights=None), fewer)
            for entry in entries
            if few == users or _is_general(entry)
        ]
    for axis, at, entry, cases in tqdm(steps, "curves", unit="point", delay=2, leave=False):
        for trial in cases:
            problem = trial.truth
            precoder = entry.sent(trial, closest=True).precoder
            for key, values in (("rate", problem.rate(precoder)), ("gain", problem.gain_db(precoder))):
                yield from (Point(f"{key} {axis}", entry.label, at, value) for value in values.tolist())


def _first_users(problem: Problem, count: int) -> Problem:
    return replace(problem, system=replace(problem.system, users=count), channel=problem.channel[:, :, :count])


def _is_general(entry: Entry) -> bool:
    """Whether it serves another number of users; of the networks, only the unrolled ones do."""
    network = getattr(entry.method, "__self__", None)
    return network is None or getattr(network, "fits_any_system", False)


def _changed(entry: Entry, **fields: float | None) -> Entry:
    method: object = entry.method
    if isinstance(method, UnderFloor) and all(hasattr(method, name) for name in fields):
        return replace(entry, method=replace(method, **fields))
    return entry


def _beams(entry: Entry, trial: Trial) -> Section:
    """A user is marked at its strongest direction."""
    problem = trial.truth
    system = problem.system
    targets = problem.targets[0]
    front = FRONT[system.plane] if system == system.unturned else ((-180, 180), (0, 180))
    ends = torch.cat([torch.tensor(front).T, targets])
    spans = list(zip(ends.amin(0).tolist(), ends.amax(0).tolist(), strict=True))
    is_linear = min(system.tx) == 1
    elevation = float(targets[:, 1].mean()) if len(targets) else 90.0
    elevations = torch.tensor([elevation]) if is_linear else torch.linspace(*spans[1], 181)
    grid = torch.stack(
        torch.meshgrid(torch.linspace(*spans[0], 721 if is_linear else 361), elevations, indexing="xy"), -1
    )
    directions = grid.flatten(0, 1)
    precoder = entry.sent(trial, closest=True).precoder[0]
    pattern = beampattern(system, precoder, directions)
    peaks = beampattern(system, problem.channel[0].transpose(0, 1).conj()[..., None], directions).argmax(-1)
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 4.4))
        axes = figure.add_subplot(
            xlabel="azimuth (degrees)", ylabel="gain (dB)" if is_linear else "elevation (degrees)"
        )
        if is_linear:
            axes.plot(directions[:, 0], pattern.clamp_min(-20), linewidth=1)
            lit = beampattern(system, precoder, targets) if len(targets) else targets[:, 1]
            marks = {"targets": (targets[:, 0], lit), "users": (directions[peaks, 0], pattern[peaks])}
        else:
            axes.grid(False)
            mesh = axes.pcolormesh(*grid.movedim(-1, 0).numpy(), pattern.view(grid.shape[:2]).numpy(), vmin=-5)
            figure.colorbar(mesh, label="gain (dB)")
            marks = {"targets": targets.unbind(-1), "users": directions[peaks].unbind(-1)}  # type: ignore[dict-item]
        for (label, place), marker, colour in zip(marks.items(), "os", ("red", "darkorange"), strict=True):
            axes.plot(*place, marker, color=colour, markerfacecolor="none", markersize=12, label=label)
        figure.legend(loc="outside upper center", ncols=2)
        text = f"{entry.label}, on the first case. Each user is marked at its strongest direction."
        return Section("Users and targets", text, png=as_png(figure), name="user_beams")
