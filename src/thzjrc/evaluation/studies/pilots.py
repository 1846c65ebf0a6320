"""Networks that work from pilots, beside the classical methods that get the same pilots and positions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from thzjrc.data_gen import Dataset, open_dataset
from thzjrc.errors import UserError, require
from thzjrc.estimation import LookUp, Site
from thzjrc.evaluation.cases import Cases
from thzjrc.evaluation.entries import LABELS, Entry, variants
from thzjrc.evaluation.figures.spec import Chart, Panel, Point
from thzjrc.evaluation.plots import GAIN, RATE, STYLE, as_png
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.rivals import pilot_rivals
from thzjrc.evaluation.studies import charted
from thzjrc.models import DeepBFPilots
from thzjrc.physics import Sounding
from thzjrc.settings import to_plain
from thzjrc.solvers import Direct, FromPilots, Method

NETWORK, UNTRAINED = "DeepBF from pilots", "DeepBF from pilots, untrained"
TRUE_CHANNEL = {"mmo": "MMO-AltMin, true channel", "direct": "Direct, true channel"}
AXES = {"slots": "pilot slots", "snr_db": "pilot SNR (dB)", "positions": "training positions"}


class Budget(NamedTuple):
    """What a method is given."""

    slots: int
    snr_db: float
    positions: int

    @staticmethod
    def of(network: DeepBFPilots) -> "Budget":
        return Budget(
            network.sounding.slots, network.sounding.snr_db, network.origin.get("site", {}).get("positions", 0)
        )


@dataclass(frozen=True)
class PilotStudy:
    """The first of the `networks` sets the budget of the rivals, and its training store is their site."""

    networks: Mapping[str, DeepBFPilots]
    cases: Cases
    solver: Direct
    site_path: Path | None = None
    _rivals: dict[Budget, list[Entry]] = field(default_factory=dict)
    _sites: dict[int, Site] = field(default_factory=dict)

    @property
    def first(self) -> DeepBFPilots:
        return next(iter(self.networks.values()))

    @cached_property
    def dataset(self) -> Dataset | None:
        wanted = self.first.origin.get("settings", {}).get("dataset_hash")
        try:
            dataset = open_dataset(self.site_path or self.first.origin.get("site", {}).get("path", ""))
            require(dataset.hash == wanted, f"site={self.site_path} is not the store that the network was trained on.")
        except UserError:
            if self.site_path:
                raise
            return None
        return dataset

    def notes(self) -> Iterator[str]:
        slots, snr_db, positions = Budget.of(self.first)
        yield f"Methods from pilots get {slots} slot(s) at {snr_db:g} dB, and know {positions:,} positions of one site."
        if not self.dataset:
            yield "The training store is gone, and the rivals that know the site with it. Name it with site=."
        if not self.knows_site(self.first):
            yield "These channels are not from the site that was learned. For a traced site, give its file as channel=."

    def knows_site(self, network: DeepBFPilots) -> bool:
        file, source = network.origin.get("site", {}).get("file"), self.cases.source
        if file or source:
            return bool(file and source and source.first_unseen({file: 1}))
        return network.origin.get("settings", {}).get("propagation") == to_plain(self.cases.scenario.propagation)

    def entries(self, controls: bool, int8: bool) -> list[Entry]:
        """Each network, then the first one's controls and rivals."""
        rows = []
        for name, network in self.networks.items():
            is_first = network is self.first
            for key, label, variant, size in variants(name, self._label(network), network, controls and is_first, int8):
                rows.append(Entry(key, label, self._method(variant), facts={"weight_bytes": size}))
        if not controls:
            return rows
        rows += self.rivals(Budget.of(self.first))
        if site := self._site(Budget.of(self.first).positions):
            borrowed = FromPilots(LookUp(site, self.first.probes, self.cases.scenario.snr_db), self.solver, self._seed)
            rows.append(Entry("lookup_learned_probes", "Look-up, with the network's probes", borrowed))
        return rows

    def rivals(self, budget: Budget) -> list[Entry]:
        if budget not in self._rivals:
            sounding, scenario = Sounding(budget.slots, budget.snr_db), self.cases.scenario
            found = pilot_rivals(scenario.system, self._site(budget.positions), sounding, scenario.snr_db)
            self._rivals[budget] = [
                Entry.of(name, FromPilots(each, self.solver, self._seed)) for name, each in found.items()
            ]
        return self._rivals[budget]

    def curves(self, trials: int, folder: Path) -> dict[str, Section]:
        panels = {
            f"{key} {axis}": Panel(label, y, log="x" * (axis == "positions"), ticks=True)
            for key, y in (("rate", RATE), ("gain", GAIN))
            for axis, label in AXES.items()
        }
        chart, cases = Chart("pilots", "What pilots and positions buy", panels), replace(self.cases, trials=trials)
        text = (
            f"Each column varies one thing from the first network's budget, on up to {trials} channels. A network has "
            "a point wherever a checkpoint was given; along the SNR, the first one stands in where none was."
        )
        return charted(chart, self._points(cases), text, folder)

    def site_map(self, rates: Mapping[str, Sequence[float]]) -> dict[str, Section]:
        if (positions := self.cases.positions()) is None or "direct" not in rates:
            return {}
        shown = {next(iter(self.networks)): NETWORK} | ({"lookup": LABELS["lookup"]} if "lookup" in rates else {})
        lost = {label: np.subtract(rates["direct"], rates[name]) for name, label in shown.items()}
        most = max(1.0, *(np.percentile(values, 95) for values in lost.values()))
        with matplotlib.rc_context(STYLE):
            figure = Figure(figsize=(10, 4))
            panels = figure.subplots(1, len(lost), squeeze=False)[0]
            for axes, (label, values) in zip(panels, lost.items(), strict=True):
                dots = axes.scatter(*positions[:, :2].T, c=values, s=14, vmin=0, vmax=most, cmap="viridis_r")
                axes.set(title=f"{label}: {values.mean():.1f} lost on average", xlabel="x (m)", ylabel="y (m)")
            figure.colorbar(dots, ax=panels, label="rate lost (bit/s/Hz)", extend="max")
            text = (
                "Each dot is a position that no method saw. The loss is against the direct solver on the true channel."
            )
            return {"site_map": Section("The site", text, png=as_png(figure))}

    @property
    def _seed(self) -> int:
        return self.cases.scenario.seed

    def _method(self, network: DeepBFPilots, snr_db: float | None = None) -> FromPilots:
        return network.method(self.solver, self._seed, snr_db)

    def _site(self, positions: int) -> Site | None:
        if self.dataset and positions not in self._sites:
            self._sites[positions] = self.dataset.site(positions)
        return self._sites.get(positions)

    def _label(self, network: DeepBFPilots) -> str:
        own, first = Budget.of(network), Budget.of(self.first)
        words = (f"{own.slots} slot(s)", f"pilots at {own.snr_db:g} dB", f"{own.positions:,} positions")
        parts = [NETWORK, *(word for word, mine, other in zip(words, own, first, strict=True) if mine != other)]
        parts += ["fine-tuned"] * _is_tuned(network) + ["trained on another site"] * (not self.knows_site(network))
        return ", ".join(parts)

    def _points(self, cases: Cases) -> Iterator[Point]:
        base, problems = Budget.of(self.first), list(cases)
        peers = [each for each in self.networks.values() if self.knows_site(each) and not _is_tuned(each)]
        trained = {Budget.of(each): each for each in (*reversed(peers), self.first)}
        usual = {"slots": (1, 2, 4), "snr_db": (-20, -10, 0, 10), "positions": (base.positions // 10,)}
        steps = []
        for axis in AXES:
            given = {getattr(each, axis) for each in trained if each._replace(**{axis: getattr(base, axis)}) == base}
            values = given if len(given) > 1 and axis != "snr_db" else given | set(usual[axis])
            steps += [(axis, value) for value in sorted(values) if value or axis == "snr_db"]

        solvers: dict[str, Method] = {"mmo": self.solver.solver, "direct": self.solver}
        true_channel = [Entry(name, TRUE_CHANNEL[name], method) for name, method in solvers.items()]
        scores: dict[tuple[str, Budget | None], list[tuple[float, float]]] = {}
        for axis, value in tqdm(steps, "curves", unit="point", delay=2, leave=False):
            budget, entries = base._replace(**{axis: value}), []
            if network := trained.get(budget, self.first if axis == "snr_db" else None):
                pair = {NETWORK: network, UNTRAINED: network.untrained()}
                entries = [Entry(label, label, self._method(each, budget.snr_db)) for label, each in pair.items()]
            for entry in (*entries, *self.rivals(budget), *true_channel):
                if (key := (entry.label, None if entry in true_channel else budget)) not in scores:
                    precoders = [(problem, entry(problem).precoder) for problem in problems]
                    scores[key] = [
                        pair
                        for problem, f in precoders
                        for pair in zip(problem.rate(f).tolist(), problem.gain_db(f).tolist(), strict=True)
                    ]
                for rate, gain_db in scores[key]:
                    yield from (
                        Point(f"rate {axis}", entry.label, value, rate),
                        Point(f"gain {axis}", entry.label, value, gain_db),
                    )


def _is_tuned(network: DeepBFPilots) -> bool:
    return bool(network.origin.get("settings", {}).get("init"))
