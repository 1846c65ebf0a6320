"""What knowing a site is worth, and where on it rate is lost."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from thzjrc.evaluation.entries import LABELS
from thzjrc.evaluation.figures.spec import Point
from thzjrc.evaluation.plots import STYLE, as_png
from thzjrc.evaluation.report import Section


def site_map(positions: np.ndarray, lost: Mapping[str, np.ndarray]) -> Section:
    most = max(1.0, *(np.percentile(values, 95) for values in lost.values()))
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 4))
        panels = figure.subplots(1, len(lost), squeeze=False)[0]
        for axes, (label, values) in zip(panels, lost.items(), strict=True):
            dots = axes.scatter(*positions[:, :2].T, c=values, s=14, vmin=0, vmax=most, cmap="viridis_r")
            axes.set(title=f"{label}: {values.mean():.1f} lost on average", xlabel="x (m)", ylabel="y (m)")
        figure.colorbar(dots, ax=panels, label="rate lost (bit/s/Hz)", extend="max")
        text = "Each dot is a position that no method saw. The loss is against the direct solver on the true channel."
        return Section("The site", text, png=as_png(figure), name="site_map")


def break_even(points: Sequence[Point], knowing_no_site: Sequence[str]) -> str:
    """How many traced positions the look-up needs to beat the best of the methods that know no site."""
    rates: dict[str, dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
    for point in points:
        if point.panel == "rate positions":
            rates[point.series][point.at].append(point.y)
    flat = {name: np.mean(next(iter(rates[name].values()))) for name in knowing_no_site if rates[name]}
    if not (flat and (lookup := rates[LABELS["lookup"]])):
        return ""
    best = max(flat, key=lambda name: flat[name])
    ahead = [count for count, values in sorted(lookup.items()) if np.mean(values) > flat[best]]
    if not ahead:
        return f"Even with {max(lookup):,.0f} traced positions, the look-up stays behind “{best}”, which knows no site."
    behind = [count for count in lookup if count < ahead[0]]
    needed = f"between {max(behind):,.0f} and {ahead[0]:,.0f}" if behind else f"{ahead[0]:,.0f} or fewer"
    return f"At equal slots, it takes {needed} traced positions for the look-up to beat “{best}”, which knows no site."
