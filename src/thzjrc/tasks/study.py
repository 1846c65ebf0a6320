"""What each built-in task adds to the joint one: rows, facts and sections of the report."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Generic

from thzjrc.effort import FULL, Effort
from thzjrc.errors import first_line
from thzjrc.evaluation.cases import TrialSet
from thzjrc.evaluation.conditions import Conditions
from thzjrc.evaluation.entries import LABELS, Entry, Finder, seconds_per_design
from thzjrc.evaluation.figures.drawing import draw, summarise
from thzjrc.evaluation.figures.spec import Chart, Point
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.networks import Networks
from thzjrc.evaluation.report import Section
from thzjrc.files import write_csv
from thzjrc.models import Network
from thzjrc.models.checkpoint import AnyNetwork, in_eight_bits, is_rounded
from thzjrc.models.weights import parameter_count
from thzjrc.physics.system import Structure
from thzjrc.solvers import Method, MMOAltMin, Problem

CLASSICAL = ("music", "ml")  # the names in `methods` that are finders
BASELINES_LAST = ("comm_only", "random")


@dataclass(frozen=True)
class Evaluation:
    """What was asked for, as every task's study needs it.

    Attributes:
        methods: the names in `methods=`.
        controls: whether networks are shown untrained too.
        rivals: whether the classical methods with the same information take part.
        own_wiring: whether each checkpoint keeps its structure, as in a sweep over structures.
        site: the store that rivals learn a site from, if it is not where the checkpoint says.
    """

    cases: TrialSet
    networks: Networks
    link: Link
    solver: MMOAltMin
    conditions: Conditions
    methods: Sequence[str]
    controls: bool
    rivals: bool
    int8: bool
    own_wiring: bool
    draws_figures: bool
    site: Path | None = None
    effort: Effort = FULL


@dataclass(frozen=True)
class Lineup:
    """`named` methods, trained `networks` and `finders` with their variants, and the classical finders."""

    solver: MMOAltMin
    named: list[Entry]
    networks: list[Entry]
    finders: list[Finder]
    classical: list[Finder]
    controls: bool
    from_pilots: Sequence[Entry] = ()
    chained: bool = True
    studies: Sequence["TaskStudy"] = field(default_factory=list)

    @property
    def evaluation(self) -> Evaluation:
        return self.studies[0].evaluation

    @property
    def all_finders(self) -> list[Finder]:
        return [*self.finders, *self.classical]

    def entries(self, timed: Problem) -> list[Entry]:
        """Every row of the table. The solver that is given a network's time is calibrated on `timed`."""
        rows = [*(entry for entry in self.named if entry.name not in BASELINES_LAST), *self.networks, *self.from_pilots]
        if self.networks and self.controls:
            hurried = solver_in_the_time_of(self.networks[0], self.solver, timed)
            rows.append(Entry("mmo_same_time", "MMO-AltMin, same time", hurried, facts={"outer": hurried.outer}))
        solver = Entry.of("mmo", self.solver)
        chains = [(finder, (self.networks or [solver])[0]) for finder in self.finders[:1]]
        for finder, entry in (*chains, *((finder, solver) for finder in self.classical[:1])) if self.chained else ():
            name = f"{finder.name}_{entry.name}"
            label = f"{finder.label} → {entry.label}"
            rows.append(replace(entry, name=name, label=label, finder=finder.name))
        return rows + [entry for entry in self.named if entry.name in BASELINES_LAST]


class TaskStudy(Generic[AnyNetwork]):
    """One task's part in an evaluation. There is one for each task, even if none of its `networks` takes part."""

    def __init__(self, networks: Mapping[str, AnyNetwork], evaluation: Evaluation) -> None:
        self.networks = networks
        self.evaluation = evaluation
        self.cases = evaluation.cases
        self._works_untrained: dict[Network, bool] = {}

    def join(self, lineup: Lineup) -> Lineup:
        """The lineup with this task's networks, their controls and their rivals."""
        raise NotImplementedError

    def try_out(self, network: AnyNetwork) -> None:
        """Have a network of this task answer one case."""
        raise NotImplementedError

    def shows_untrained(self, network: AnyNetwork) -> bool:
        return self.evaluation.controls and self.works_untrained(network)

    def works_untrained(self, network: AnyNetwork) -> bool:
        """If it fails, a note says so, and only that row is lost."""
        if network not in self._works_untrained:
            try:
                self.try_out(network.untrained())
                self._works_untrained[network] = True
            except Exception as error:  # a user's module can fail in any way
                self._works_untrained[network] = False
                name = network.own_name or network.title
                self.evaluation.networks.notes.append(f"Untrained, {name} fails: {first_line(error)}")
        return self._works_untrained[network]

    def notes(self) -> Iterable[str]:
        return ()

    def sections(
        self, lineup: Lineup, rates: Mapping[str, Sequence[float]], trials: int, folder: Path
    ) -> dict[str, Section]:
        """Its part of the report. `rates` are each row's on each case; a curve's points take `trials` cases each."""
        return {}


def charted(chart: Chart, points: Iterable[Point], text: str, folder: Path) -> dict[str, Section]:
    """The chart as a section of the report. Its numbers go to a CSV file."""
    rows = summarise(chart, points)
    write_csv(folder / f"{chart.name}.csv", rows)
    return {chart.name: Section(chart.title, text, png=draw(chart, rows))}


def solver_in_the_time_of(method: Method, solver: MMOAltMin, case: Problem) -> MMOAltMin:
    """The solver, with as many rounds as fit into the time that `method` takes."""
    seconds = method.seconds(case) if isinstance(method, Entry) else seconds_per_design(method, case)
    one, more = (seconds_per_design(replace(solver, outer=outer, tolerance=0), case) for outer in (1, 21))
    rounds = 1 + int((seconds - one) / max((more - one) / 20, 1e-6))
    return replace(solver, outer=min(max(rounds, 1), solver.outer))


def variants(
    name: str, label: str, network: AnyNetwork, untrained: bool, int8: bool
) -> list[tuple[str, str, AnyNetwork, int]]:
    """Name, label, network and size on disk: as trained, and on request untrained and with 8-bit weights."""
    size = 4 * parameter_count(network)
    found = [(name, label, network, size)]
    if int8:
        rounded = [each for key, each in network.named_parameters() if is_rounded(key, each)]
        smaller = size - 3 * sum(each.numel() for each in rounded)
        found.append((f"{name}_int8", f"{label}, 8-bit weights", in_eight_bits(network), smaller))
    if untrained:
        found.append((f"{name}_untrained", f"{label}, {network.untrained_label}", network.untrained(), size))
    return found


def network_entries(
    name: str, network: Network, structure: Structure | None, untrained: bool, int8: bool, label: str | None = None
) -> list[Entry]:
    found = variants(name, label or LABELS.get(name, name), network, untrained, int8)
    return [Entry(key, text, each.design, structure, facts={"weight_bytes": size}) for key, text, each, size in found]
