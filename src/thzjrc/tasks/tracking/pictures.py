"""The report's own part: the score by frame, the recovery from a blockage, and one route as an animation."""

import io
from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from thzjrc.estimation.listening import Listening
from thzjrc.evaluation.plots import STYLE, as_png, look
from thzjrc.evaluation.report import Section
from thzjrc.physics.linalg import abs2
from thzjrc.tasks.tracking.link import RouteLink
from thzjrc.tasks.tracking.loop import RECOVERED_BITS, SETTLED_FRAME, Outcome, blockages, frames_to_recover
from thzjrc.tasks.tracking.routes import FRAME_S

SHOWN_MS = 200
SINES = torch.linspace(-1, 1, 129), torch.linspace(-0.8, 0.3, 71)


def by_frame(outcomes: Mapping[str, Outcome], link: RouteLink) -> list[Section]:
    frames = range(link.frames)
    best = torch.stack([link.beam_rate(link.best_beams(frame), frame) for frame in frames], 1)
    settled = slice(min(SETTLED_FRAME, link.frames - 1), None)
    rows = []
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 4))
        axes = figure.add_subplot(xlabel="frame", ylabel="mean score (bit/s/Hz)")
        for number, (label, outcome) in enumerate(outcomes.items()):
            axes.plot([frame + 1 for frame in frames], outcome.score.mean(0), label=label, markersize=3, **look(number))
            waits = frames_to_recover(best - outcome.rate, blockages(link))
            ended = [wait for wait in waits if wait is not None]
            rows.append(
                {
                    "Method": label,
                    "Settled rate (bit/s/Hz)": f"{outcome.rate[:, settled].mean():.2f}",
                    "Settled gain (dB)": f"{outcome.gain_db[:, settled].mean():.2f}",
                    "Mean time to recover (ms)": f"{1e3 * FRAME_S * np.mean(ended):.0f}" if ended else "",
                    "Blockages recovered from": f"{len(ended)} of {len(waits)}",
                }
            )
        figure.legend(loc="outside right upper")
        text = (
            f"Settled means from frame {settled.start + 1} on. A blockage takes the strongest path away. A method has "
            f"recovered when it loses at most {RECOVERED_BITS:g} bit/s/Hz more against ideal beams than it did before."
        )
        return [Section("By frame", text, rows, as_png(figure))]


def animation(label: str, link: RouteLink, frames: Sequence[tuple[list[Listening], Tensor]], rate: Tensor) -> Section:
    """Of a link with one route, as an animated PNG."""
    extent = (-1, 1, float(SINES[1][0]), float(SINES[1][-1]))
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 2.8), dpi=80)
        canvas = FigureCanvasAgg(figure)
        *panels, curve = figure.subplots(1, 3)
        images = []
        marks = []
        for axes, title in zip(panels, ("where it listens", "where it sends"), strict=True):
            images.append(axes.imshow([[0]], origin="lower", extent=extent, vmin=-20, vmax=0, cmap="Blues"))
            marks.append(axes.scatter([], [], facecolors="none", edgecolors="tab:red"))
            axes.set(title=title, xlabel="sine across", ylabel="sine upwards", xlim=extent[:2], ylim=extent[2:])
            axes.set_aspect("auto")
            axes.grid(False)
        curve.plot(range(1, len(rate) + 1), rate, color="lightgrey")
        (so_far,) = curve.plot([], [])
        curve.set(title="rate", xlabel="frame", ylabel="bit/s/Hz")
        pictures = []
        for frame, (slots, beams) in enumerate(frames):
            probes = torch.cat([each.w[0] for each in slots] or [0 * beams[0]], 1)
            power = abs2(link.receive[0, frame]).sum(0)
            for image, mark, vectors in zip(images, marks, (probes, beams[0]), strict=True):
                image.set_data(_pattern_db(link, vectors).T.numpy())
                mark.set_offsets(link.frequencies[0, frame].numpy() / link.aperture.system.spacing)
                mark.set_sizes(3 * (40 + 10 * (power / power.max() + 1e-4).log10()).numpy())
            so_far.set_data(range(1, frame + 2), rate[: frame + 1].numpy())
            canvas.draw()
            figure.set_layout_engine("none")
            pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    file = io.BytesIO()
    pictures[0].save(file, "PNG", save_all=True, append_images=pictures[1:], duration=SHOWN_MS, loop=0)
    text = f"{label}, ten times slower than it happens. Red rings are the true paths, and stronger ones are larger."
    return Section("One route", text, png=file.getvalue())


def _pattern_db(link: RouteLink, vectors: Tensor) -> Tensor:
    aperture = link.aperture
    slow, fast = (aperture.line(-SINES[axis] * aperture.system.spacing, axis) for axis in (0, 1))
    power = abs2(slow @ vectors.T.unflatten(1, aperture.shape) @ fast.T).sum(0)
    return 10 * (power / power.max().clamp_min(1e-30) + 1e-9).log10()
