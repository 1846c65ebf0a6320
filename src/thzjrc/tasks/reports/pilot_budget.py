"""Networks that work from pilots, beside the classical methods that get the same pilots and positions."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple, cast

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from thzjrc.data_gen import Dataset, Scenario, open_dataset
from thzjrc.errors import UserError, require
from thzjrc.estimation import LookUp, Site
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.entries import LABELS, Entry
from thzjrc.evaluation.figures.drawing import chart_section
from thzjrc.evaluation.figures.spec import Chart, Panel, Point
from thzjrc.evaluation.plots import GAIN, RATE, STYLE, as_png
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Result
from thzjrc.evaluation.setup import Evaluation
from thzjrc.models.from_pilots import PilotNetwork, more_than_chance
from thzjrc.physics import Propagation, Sounding
from thzjrc.schema import from_plain, to_plain
from thzjrc.solvers import Direct, FromPilots, Method
from thzjrc.tasks.pilot_rivals import RIVALS, Rivals, any_site
from thzjrc.training.record import read_run_record

TRUE_CHANNEL = {"mmo": "MMO-AltMin, true channel", "direct": "Direct, true channel"}
FAMILIARITY_CASES = 200
FEW_POSITIONS = (10, 30, 100, 300, 1000, 3000)
AXES = {"slots": "pilot slots", "snr_db": "pilot SNR (dB)", "positions": "training positions"}


class Budget(NamedTuple):
    """What a method is given."""

    slots: int
    snr_db: float
    positions: int

    @staticmethod
    def of(network: PilotNetwork) -> "Budget":
        return Budget(
            network.sounding.slots, network.sounding.snr_db, network.origin.get("site", {}).get("positions", 0)
        )


class PilotRivals:
    """The first of an evaluation's networks sets the budget of the rivals, and its training store is their site."""

    def __init__(self, evaluation: Evaluation) -> None:
        self.evaluation = evaluation
        self.cases = evaluation.cases
        self.networks: dict[str, Any] = evaluation.networks.on_task("pilots")
        self.solver = Direct(evaluation.link.min_gain_db, solver=evaluation.solver)
        self.site_path = evaluation.site
        self.effort = evaluation.effort
        self._rivals: dict[Budget, list[Entry]] = {}
        self._sites: dict[int, Site] = {}
        self._is_familiar: dict[PilotNetwork, bool] = {}

    @property
    def first(self) -> PilotNetwork:
        return next(iter(self.networks.values()))

    @cached_property
    def budget(self) -> Budget:
        """The first network's. Beside one that knows no site, a look-up knows all of `site=`."""
        own = Budget.of(self.first)
        if self.first.learns_site or not self.dataset:
            return own
        return own._replace(positions=len(self.dataset.training_positions()))

    @cached_property
    def dataset(self) -> Dataset | None:
        if not self.first.learns_site:
            dataset = open_dataset(self.site_path) if self.site_path else None
            self.first.check_system(dataset.system if dataset else self.first.system)
            return dataset
        dataset = training_store(
            self.first, [self.site_path] if self.site_path else [getattr(self.cases.source, "path", None)]
        )
        is_found = dataset and dataset.store.path == self.site_path
        require(
            is_found or not self.site_path,
            f"site={self.site_path} is not the store that the network was trained on. Name that store.",
        )
        return dataset

    def notes(self) -> Iterator[str]:
        slots, snr_db, positions = self.budget
        if not positions or not self.first.learns_site:
            yield f"Methods from pilots get {slots} slot(s) at {snr_db:g} dB, and know no site." + (
                f" Only the look-up does: {positions:,} positions of {Path(str(self.site_path)).name}."
                if positions
                else ""
            )
            return
        yield f"Methods from pilots get {slots} slot(s) at {snr_db:g} dB, and know {positions:,} positions of one site."
        if not self.dataset:
            yield "The training store is gone, and the rivals that know the site with it. Name it with site=."
        if not self.knows_site(self.first):
            yield "These channels are not from the site that was learned. For a traced site, give its file as channel=."

    def knows_site(self, network: PilotNetwork) -> bool:
        """Drawn channels are told by their settings, and a file's by whether their pilots are familiar."""
        if not network.learns_site:
            return True
        file = network.origin.get("site", {}).get("file")
        source = self.cases.source
        if not source:
            trained_on = network.origin.get("settings", {}).get("propagation")
            return not file and trained_on == to_plain(self.cases.scenario.propagation)
        if network not in self._is_familiar:
            sampled = replace(self.cases, trials=FAMILIARITY_CASES)
            unlike = torch.cat([network.unlike_site(network.method().sound(problem)) for problem in sampled])
            self._is_familiar[network] = not more_than_chance(unlike)
        return self._is_familiar[network]

    def entries(self) -> list[Entry]:
        rows = list(self.rivals(self.budget))
        if self.first.learns_site and not self.first.subcarriers and (site := self._site(self.budget.positions)):
            lookup = LookUp(site, self.first.probes, self.cases.scenario.snr_db, self.effort.tuning_positions)
            borrowed = FromPilots(lookup, self.solver, self._seed)
            rows.append(Entry("lookup_learned_probes", "Look-up, with the network's probes", borrowed))
        return [replace(each, details={"kind": "classical"}) for each in rows]

    def rivals(self, budget: Budget) -> list[Entry]:
        if budget not in self._rivals:
            self._rivals[budget] = [Entry.of(name, make()) for name, make in self.makers(budget).items()]
        return self._rivals[budget]

    def makers(self, budget: Budget) -> dict[str, Callable[[], FromPilots]]:
        first, system, site = self.first, self.cases.scenario.system, self._site(budget.positions)
        names = ["omp_random"]
        if site:
            names += [name for name in RIVALS if RIVALS[name].needs_store] if first.learns_site else ["lookup"]
        if system.array == "gosa":
            names += ["pursuit", "hedged_pursuit"]
        if first.subcarriers:  # the others hear one subcarrier, and would be no fair rivals
            names = ["pursuit", "hedged_pursuit", "somp"] if system.array == "gosa" else []
        own = getattr(first, "pursuit", None) if budget.slots == first.sounding.slots else None
        rivals = Rivals(
            system, self._prior, Sounding(budget.slots, budget.snr_db), lambda: cast(Site, site), self.effort, own
        )

        def made(name: str) -> FromPilots:
            return FromPilots(rivals.named(name), self.solver, self._seed)

        return {name: partial(made, name) for name in names}

    def curves(self, untrained: Collection[str]) -> Section:
        """`untrained` are the families whose networks work before their training too."""
        trials = self.evaluation.curve_trials
        panels = {
            f"{key} {axis}": Panel(label, y, log="x" * (axis == "positions"), ticks=True)
            for key, y in (("rate", RATE), ("gain", GAIN))
            for axis, label in AXES.items()
            if axis != "positions" or self.budget.positions
        }
        chart = Chart("pilots", "What pilots and positions buy", panels)
        cases = replace(self.cases, trials=trials)
        text = (
            f"Each column varies one thing from the first network's budget, on up to {trials} channels. A network has "
            "a point wherever a checkpoint was given; along the SNR, the first one stands in where none was."
        )
        points = list(self._points(cases, untrained))
        return chart_section(chart, points, f"{text} {break_even(points, self._knowing_no_site())}".strip())

    def site_map(self, results: Mapping[str, Result]) -> list[Section]:
        """Of the best network, and of the look-up."""
        if (positions := self.cases.positions()) is None or "direct" not in results:
            return []
        best = next((each for each in results.values() if isinstance(each.entry.method, PilotNetwork)), None)
        shown = filter(None, (best, results.get("lookup")))
        return [
            site_map(positions, {x.entry.label: results["direct"].values["rate"] - x.values["rate"] for x in shown})
        ]

    @cached_property
    def _prior(self) -> Scenario:
        """The random sites that the first network was trained on, or else the usual ones."""
        sites = any_site(self.cases.scenario.system, self.cases.scenario.snr_db, bool(self.first.subcarriers))
        trained_on = self.first.origin.get("settings", {}).get("propagation", {})
        return replace(sites, propagation=from_plain(Propagation, trained_on)) if trained_on.get("sites") else sites

    def _knowing_no_site(self) -> list[str]:
        own = [self.evaluation.networks.family(name) for name, each in self.networks.items() if not each.learns_site]
        return [*own, LABELS["hedged_pursuit"]]

    @property
    def _seed(self) -> int:
        return self.cases.scenario.seed

    def method(self, network: PilotNetwork, snr_db: float | None = None) -> FromPilots:
        return network.method(self.solver, self._seed, snr_db)

    def _site(self, positions: int) -> Site | None:
        if self.dataset and positions not in self._sites:
            self._sites[positions] = self.dataset.site(positions)
        return self._sites.get(positions)

    def label(self, label: str, network: PilotNetwork) -> str:
        """With how its budget differs from the first network's."""
        parts = [label]
        own = Budget.of(network)
        first = Budget.of(self.first)
        words = (f"{own.slots} slot(s)", f"pilots at {own.snr_db:g} dB", f"{own.positions:,} positions")
        parts += [word for word, mine, other in zip(words, own, first, strict=True) if mine != other]
        if network.is_tuned:
            parts.append("fine-tuned")
        if not self.knows_site(network):
            parts.append("trained on another site")
        return ", ".join(parts)

    def _families(self) -> dict[str, dict[Budget, PilotNetwork]]:
        """The runs of one model make one curve. Of two with the same budget, the first counts."""
        families: dict[str, dict[Budget, PilotNetwork]] = {}
        for name, network in self.networks.items():
            if network is self.first or (self.knows_site(network) and not network.is_tuned):
                families.setdefault(self.evaluation.networks.family(name), {}).setdefault(Budget.of(network), network)
        return families

    def _points(self, cases: TrialSet, untrained: Collection[str]) -> Iterator[Point]:
        base = self.budget
        trials = list(cases.on_array())
        families = self._families()
        trained = {
            budget._replace(positions=budget.positions or base.positions)
            for runs in families.values()
            for budget in runs
        }
        fewer = (base.positions // 10,) if self.first.learns_site else [n for n in FEW_POSITIONS if n < base.positions]
        usual = {"slots": self.effort.slots, "snr_db": self.effort.pilot_snrs_db, "positions": fewer}
        steps = []
        for axis in AXES:
            given = {getattr(each, axis) for each in trained if each._replace(**{axis: getattr(base, axis)}) == base}
            values = given if len(given) > 1 and axis != "snr_db" else given | set(usual[axis])
            steps += [(axis, value) for value in sorted(values) if value or axis == "snr_db"]

        solvers: dict[str, Method] = {"mmo": self.solver.solver, "direct": self.solver}
        true_channel = [Entry(name, TRUE_CHANNEL[name], method) for name, method in solvers.items()]
        scores: dict[tuple[str, Budget | None], list[tuple[float, float]]] = {}
        for axis, value in tqdm(steps, "curves", unit="point", delay=2, leave=False):
            budget = base._replace(**{axis: value})
            entries = []
            for family, runs in families.items():
                suited = (budget, base) if axis == "snr_db" else (budget,)
                known = [each._replace(positions=count) for each in suited for count in (each.positions, 0)]
                if network := next((runs[each] for each in known if each in runs), None):
                    pair = {family: network}
                    if family in untrained:
                        pair[f"{family}, untrained"] = network.untrained()
                    entries += [Entry(label, label, self.method(each, budget.snr_db)) for label, each in pair.items()]
            for entry in (*entries, *self.rivals(budget), *true_channel):
                if (key := (entry.label, None if entry in true_channel else budget)) not in scores:
                    precoders = [(trial.truth, entry.sent(trial).precoder) for trial in trials]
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


def training_store(network: PilotNetwork, places: Sequence[Path | None]) -> Dataset | None:
    """At one of these `places`, or else where the network or its run says. A checkpoint keeps no absolute path."""
    settings = network.origin.get("settings", {})
    record = {}
    with suppress(UserError):
        record = read_run_record(network.file.parent) if network.file else {}
    recorded = record.get("dataset"), network.origin.get("site", {}).get("path"), settings.get("data", {}).get("path")
    for place in filter(None, (*places, *recorded)):
        with suppress(UserError):
            if (dataset := open_dataset(place)).hash == settings.get("dataset_hash"):
                return dataset
    return None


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
