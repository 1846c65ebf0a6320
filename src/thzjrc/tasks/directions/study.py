"""Networks that find directions, beside the classical finders that hear the same echoes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from thzjrc.errors import require
from thzjrc.estimation import SearchGrid
from thzjrc.estimation.combiner import separating_receiver
from thzjrc.estimation.directions import check_resolvable
from thzjrc.evaluation.entries import LABELS, Finder, classical_finders
from thzjrc.evaluation.report import Section
from thzjrc.models import SpectrumNetwork
from thzjrc.physics import RadarReceiver, Scene
from thzjrc.solvers.checks import check_combiner
from thzjrc.solvers.real_array import RealArray
from thzjrc.tasks.directions.curves import sensing_sections
from thzjrc.tasks.study import CLASSICAL, Lineup, TaskStudy, variants


class DirectionStudy(TaskStudy[SpectrumNetwork]):
    """The classical finders listen through the first network's combiner."""

    @property
    def first(self) -> SpectrumNetwork | None:
        return next(iter(self.networks.values()), None)

    def join(self, lineup: Lineup) -> Lineup:
        evaluation = self.evaluation
        scenario = self.cases.scenario
        finders = []
        for name, network in self.networks.items():
            network.check_system(scenario.system)
            require(
                network.system.orientation == scenario.system.orientation,
                f"{name} searches the sector of an array with system.orientation={list(network.system.orientation)}. "
                "Use that orientation, or train again.",
            )
            check_scene(name, network.grid, scenario.scene)
            label = evaluation.networks.label(name)
            finders += network_finders(name, network, self.shows_untrained(network), evaluation.int8, label)
        if not finders and not set(evaluation.methods) & set(CLASSICAL):
            return lineup
        return replace(lineup, finders=finders, classical=self._classical(), chained=evaluation.conditions.count_known)

    def try_out(self, network: SpectrumNetwork) -> None:
        conditions = self.evaluation.conditions
        found = conditions.find(Finder("", "", network.find, network.receiver), self.cases.first().targets, 0)
        require(found.isfinite().any() or not conditions.count_known, "it finds no direction.")

    def notes(self) -> Iterator[str]:
        conditions = self.evaluation.conditions
        if self.networks:
            kind = "Coherent" if conditions.coherent else "Independent"
            yield f"{kind} echoes at {conditions.echo_snr_db:g} dB, {conditions.snapshots} snapshots."
        if self.networks and not conditions.count_known:
            yield "The finders decide how many targets there are."

    def sections(
        self, lineup: Lineup, rates: Mapping[str, Sequence[float]], trials: int, folder: Path
    ) -> dict[str, Section]:
        first = self.first
        if not (trials and first and first.has_curves):
            return {}
        array = self.cases.array or RealArray(self.cases.scenario.system)
        return sensing_sections(
            first,
            [each.on(array) for each in lineup.all_finders],
            self.cases.scenario,
            self.evaluation.conditions,
            trials,
            folder,
        )

    def _classical(self) -> list[Finder]:
        first = self.first
        system = self.cases.scenario.system
        scene = self.cases.scenario.scene
        check_resolvable(scene.count, system.rf_chains)
        if first is None:
            return classical_finders(RadarReceiver.seeded(system), scene)
        finders = classical_finders(first.receiver, scene, first.refines)
        if self.evaluation.controls and first.combiner_kind != "random":
            finders += behind_other_combiners(first, scene)
        return finders


def check_scene(name: str, grid: SearchGrid, scene: Scene) -> None:
    require(
        grid.covers(scene),
        f"{name} searches azimuths {list(grid.azimuth)} at elevations {list(grid.elevation)}, but scene.azimuth is "
        f"{list(scene.azimuth)} and scene.elevation {list(scene.elevation)}. Use the network's ranges, or train again.",
    )


def behind_other_combiners(network: SpectrumNetwork, scene: Scene) -> list[Finder]:
    """Maximum likelihood behind each simpler combiner, which shows what the network's own is worth."""
    receivers = {"random": RadarReceiver.seeded(network.system)}
    if network.combiner_turn is not None:
        system = network.system
        grid = network.grid
        receivers = {
            "separating": separating_receiver(system, grid.azimuth, grid.elevation),
            "matched": RadarReceiver.matched(system, grid.directions.flatten(0, 1)),
        } | receivers
    return [
        replace(
            classical_finders(receiver, scene, True)[1], name=f"ml_{kind}", label=f"{LABELS['ml']}, {kind} combiner"
        )
        for kind, receiver in receivers.items()
    ]


def network_finders(
    name: str, network: SpectrumNetwork, untrained: bool, int8: bool, label: str | None = None
) -> list[Finder]:
    check_combiner(network.receiver.combiner, network.system, label or name)
    found = variants(name, label or LABELS.get(name, name), network, untrained, int8)
    return [
        Finder(key, text, each.find, each.receiver, network.grid.angles, network.grid) for key, text, each, _ in found
    ]
