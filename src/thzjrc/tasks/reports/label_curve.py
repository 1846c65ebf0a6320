"""Score against the number of labels, for runs that differ in `data.samples`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.plots import GAIN, RATE, STYLE, as_png, look
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Result

FLAT = 0.2  # bit/s/Hz: a curve whose means all lie this close is called flat
PANELS = {"score": "score (bit/s/Hz)", "rate": RATE, "gain_db": GAIN}


class LabelledRun(NamedTuple):
    model: str
    labels: int
    seed: int
    score: float
    rate: float
    gain_db: float


def label_curve(results: Mapping[str, Result], networks: Networks) -> list[Section]:
    """The report's section, if the networks make a curve."""
    families = {network: networks.family(name) for name, network in networks.by_name.items()}
    runs = []
    for run in (run for each in results.values() if each.entry.details["kind"] == "network" for run in each.runs):
        origin = run.entry.method.origin
        if origin.get("settings", {}).get("data", {}).get("samples"):
            scores = (float(run.values[key].mean()) for key in PANELS)
            runs.append(LabelledRun(families[run.entry.method], origin["samples"]["seen"], origin["seed"], *scores))
    if len({(run.model, run.labels) for run in runs}) == len({run.model for run in runs}):
        return []
    models = {model: [run for run in runs if run.model == model] for model in sorted({run.model for run in runs})}
    verdicts = " ".join(_verdict(model, _means(own, "score")) for model, own in models.items())
    text = f"Each dot is one run, and a line joins the means over seeds. {verdicts}"
    png = as_png(_picture(models, results["mmo"].row() if "mmo" in results else None))
    rows = [run._asdict() for run in sorted(runs)]
    return [Section("Do the labels matter?", text, png=png, name="labels", rows=rows, numbers={"label_curve": text})]


def _means(runs: Sequence[LabelledRun], key: str) -> dict[int, float]:
    values = defaultdict(list)
    for run in sorted(runs):
        values[run.labels].append(getattr(run, key))
    return {labels: float(np.mean(each)) for labels, each in values.items()}


def _verdict(model: str, scores: Mapping[int, float]) -> str:
    fewest = min(scores)
    most = max(scores)
    span = f"{model} scores {scores[fewest]:.2f} on {fewest:,} labels and {scores[most]:.2f} on {most:,}"
    enough = next(labels for labels, score in scores.items() if score >= max(scores.values()) - FLAT)
    if max(scores.values()) - min(scores.values()) <= FLAT:
        return f"{span}: its curve is flat."
    return f"{span}; it is within {FLAT:g} of its best score with {enough:,}."


def _picture(models: Mapping[str, Sequence[LabelledRun]], solver: Mapping[str, Any] | None) -> Figure:
    with matplotlib.rc_context(STYLE):
        figure = Figure(figsize=(10, 3.6))
        for axes, (key, label) in zip(figure.subplots(1, len(PANELS)), PANELS.items(), strict=True):
            for number, (model, runs) in enumerate(models.items()):
                means = _means(runs, key)
                axes.plot(list(means), list(means.values()), label=model, color=look(number)["color"])
                axes.scatter([run.labels for run in runs], [getattr(run, key) for run in runs], s=12, **look(number))
            if solver:
                axes.axhline(solver[key], color="black", linestyle="--", linewidth=1, label=solver["label"])
            axes.set(xlabel="labels trained on", ylabel=label, xscale="log")
            axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
        return figure
