"""A report's pictures of designs."""

from collections.abc import Mapping

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from thzjrc.evaluation.plots import GAIN, MOST_CURVES, RATE, STYLE, as_png, compared_beampatterns, look
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Result
from thzjrc.physics import azimuth_cut, beampattern, rate_after_combining
from thzjrc.physics.metrics import link_rate
from thzjrc.solvers import Problem
from thzjrc.statistics import mean_and_interval

SNR_AXIS_DB = tuple(range(-20, 31, 5))


def link_scores(truth: Problem, precoder: Tensor) -> dict[str, Tensor]:
    link = truth.channel @ precoder
    identity = torch.eye(link.shape[-1], dtype=link.dtype, device=link.device).expand(link.shape[1], -1, -1)
    by_snr = torch.stack([link_rate(truth.system, link, identity, snr) for snr in SNR_AXIS_DB], -1)
    scores = {"by_snr": by_snr}
    if truth.system.users:
        return scores | {"weakest_user_rate": truth.user_rates(precoder).amin(-1)}
    return scores | {"rate_mmse": rate_after_combining(truth.channel, precoder, truth.snr_db)}


@matplotlib.rc_context(STYLE)
def rate_and_gain(results: Mapping[str, Result]) -> Section:
    figure = Figure(figsize=(10, 4.6))
    by_snr, gains = figure.subplots(1, 2)
    shown = list(results.values())[:MOST_CURVES]
    for number, result in enumerate(shown):
        style = look(number)
        by_snr.plot(SNR_AXIS_DB, result.values["by_snr"].mean(0), linewidth=1, markevery=(number % 4, 4), **style)
        gain_db, interval = np.nan_to_num(mean_and_interval(result.values["gain_db"], result.groups))
        gains.bar_label(gains.barh(number, gain_db, xerr=interval, color=style["color"]), [f"{gain_db:.1f}"], padding=3)
    by_snr.set(xlabel="SNR (dB)", ylabel=RATE, title="Rate, in the colours of the bars")
    gains.set(xlabel=GAIN, title="Target gain", yticks=range(len(shown)), yticklabels=[x.entry.label for x in shown])
    gains.margins(x=0.18)
    gains.invert_yaxis()
    text = "Read the two together: a design can win one by giving up the other."
    return Section(
        "Rate and target gain", text, png=as_png(figure), name="rate_and_gain", numbers={"snr_axis_db": SNR_AXIS_DB}
    )


def beampatterns(precoders: Mapping[str, Tensor], results: Mapping[str, Result], truth: Problem) -> Section:
    targets = truth.targets[0]
    azimuths = torch.linspace(-180, 180, 1441)
    elevation = float(targets[:, 1].mean()) if len(targets) else 90.0
    cuts = {name: beampattern(truth.system, f.cpu(), azimuth_cut(azimuths, elevation)) for name, f in precoders.items()}
    pattern = {
        "azimuth": azimuths.tolist(),
        "elevation": elevation,
        "targets": targets.tolist(),
        "gain_db": {name: cut.double().round(decimals=2).tolist() for name, cut in cuts.items()},
        "labels": {name: results[name].entry.label for name in cuts},
    }
    text = "The first case. Peaks away from the targets serve the receiver."
    return Section(
        "Beampattern",
        text,
        png=as_png(compared_beampatterns(pattern)),
        name="beampattern",
        numbers={"beampattern": pattern},
    )
