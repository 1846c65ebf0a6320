"""Who takes part in an evaluation."""

from dataclasses import dataclass, replace

from thzjrc.cli.checkpoints import Networks
from thzjrc.cli.methods import Link, named_method
from thzjrc.cli.request import Request
from thzjrc.data_gen import Scenario
from thzjrc.errors import require
from thzjrc.evaluation import Entry, Finder
from thzjrc.evaluation.entries import classical_finders, network_entries, network_finders, solver_in_the_time_of
from thzjrc.physics import RadarReceiver, Scene
from thzjrc.solvers import MMOAltMin, Problem
from thzjrc.solvers.directions import check_resolvable

CLASSICAL = ("music", "ml")
BASELINES_LAST = ("comm_only", "random")
MOST_WITH_CONTROLS = 3  # more checkpoints than this are a sweep, whose table would drown in controls


@dataclass(frozen=True)
class Lineup:
    """`named` methods, trained `networks` and `finders` with their variants, and the classical finders."""

    solver: MMOAltMin
    named: list[Entry]
    networks: list[Entry]
    finders: list[Finder]
    classical: list[Finder]
    controls: bool

    @property
    def all_finders(self) -> list[Finder]:
        return [*self.finders, *self.classical]

    def entries(self, timed: Problem) -> list[Entry]:
        """Every row of the table. The solver that is given a network's time is calibrated on `timed`."""
        rows = [*(entry for entry in self.named if entry.name not in BASELINES_LAST), *self.networks]
        if self.networks and self.controls:
            hurried = solver_in_the_time_of(self.networks[0], self.solver, timed)
            rows.append(Entry("mmo_same_time", "MMO-AltMin, same time", hurried, facts={"outer": hurried.outer}))
        solver = Entry.of("mmo", self.solver)
        chains = [(finder, (self.networks or [solver])[0]) for finder in self.finders[:1]]
        for finder, entry in (*chains, *((finder, solver) for finder in self.classical[:1])):
            name, label = f"{finder.name}_{entry.name}", f"{finder.label} → {entry.label}"
            rows.append(replace(entry, name=name, label=label, finder=finder.name))
        return rows + [entry for entry in self.named if entry.name in BASELINES_LAST]


def line_up(
    request: Request, scenario: Scenario, networks: Networks, link: Link, methods: list[str], controls: bool, int8: bool
) -> Lineup:
    system = scenario.system
    named = [Entry.of(name, named_method(name, request)) for name in dict.fromkeys(methods) if name not in CLASSICAL]
    require(named or networks.deepbf or request.values["figures"], "Nothing to compare. Give methods= or deepbf=.")
    require(link.min_gain_db is None or "direct" in methods, "min_gain_db needs direct among methods=.")
    controls = controls and max(len(networks.deepbf), len(networks.deepmusic)) <= MOST_WITH_CONTROLS

    entries: list[Entry] = []
    for name, network in networks.deepbf.items():
        # In a sweep over structures, each checkpoint keeps its own.
        own = None if request.asked("system.structure") else network.system.structure
        served = system.wired(own) if own else system
        link.check_fits(network, replace(served, subcarriers=1) if request.values["figures"] else served)
        entries += network_entries(name, network, own, controls, int8)
    finders: list[Finder] = []
    for name, finder in networks.deepmusic.items():
        finder.check_system(system)
        _check_scene(name, finder.grid.azimuth, finder.grid.elevation, scenario.scene)
        finders += network_finders(name, finder, controls, int8)

    classical = []
    if finders or set(methods) & set(CLASSICAL):
        check_resolvable(scenario.scene.count, system.rf_chains)
        classical = classical_finders(finders[0].receiver if finders else RadarReceiver.seeded(system), scenario.scene)
    return Lineup(request.build(MMOAltMin, "solver"), named, entries, finders, classical, controls)


def _check_scene(name: str, azimuth: tuple[float, float], elevation: tuple[float, float], scene: Scene) -> None:
    require(
        azimuth[0] <= scene.azimuth[0] and scene.azimuth[1] <= azimuth[1] and elevation == scene.elevation,
        f"{name} searches azimuths {list(azimuth)} at elevation {elevation[0]:g}, but scene.azimuth is "
        f"{list(scene.azimuth)} and scene.elevation {list(scene.elevation)}. Match them, or train again.",
    )
