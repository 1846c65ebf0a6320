"""Networks that design from the channel, in a report."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from thzjrc.evaluation.entries import Entry
from thzjrc.evaluation.report import Section
from thzjrc.models.network import Beamformer
from thzjrc.physics.system import Structure
from thzjrc.tasks.beams import BeamNet
from thzjrc.tasks.channel.speed import speed_section
from thzjrc.tasks.channel.users import user_sections
from thzjrc.tasks.study import Lineup, TaskStudy, network_entries


class BeamStudy(TaskStudy[BeamNet]):
    def try_out(self, network: Beamformer) -> None:
        Entry("", "the untrained network", network.design, network.system.structure)(self.cases.first())

    def join(self, lineup: Lineup) -> Lineup:
        entries = list(lineup.networks)
        for name, network in self.networks.items():
            structure = self.checked_structure(network)
            label = self.evaluation.networks.label(name)
            entries += network_entries(
                name, network, structure, self.shows_untrained(network), self.evaluation.int8, label
            )
        return replace(lineup, networks=entries)

    def checked_structure(self, network: Beamformer) -> Structure | None:
        """The network's own structure, if it keeps that. One that was made for another system is refused."""
        evaluation = self.evaluation
        system = self.cases.scenario.system
        structure = network.system.structure if evaluation.own_wiring else None
        served = system.wired(structure) if structure else system
        evaluation.link.check_fits(network, replace(served, subcarriers=1) if evaluation.draws_figures else served)
        return structure


class ChannelStudy(BeamStudy[Beamformer]):
    def sections(
        self, lineup: Lineup, rates: Mapping[str, Sequence[float]], trials: int, folder: Path
    ) -> dict[str, Section]:
        evaluation = self.evaluation
        cases = replace(self.cases, trials=trials)
        if trials and cases.scenario.system.users:
            return user_sections([*lineup.named, *lineup.networks], cases, folder)
        # The solvers would be handed the truth, which is not what a network with errors or estimates works from.
        conditions = evaluation.conditions
        is_exact = (
            not (cases.array and cases.array.errors)
            and conditions.channel_error_db is None
            and not conditions.direction_error_deg
        )
        same_wiring = [each for each in lineup.networks if each.structure in (None, cases.scenario.system.structure)]
        if not (trials and evaluation.controls and is_exact and same_wiring):
            return {}
        return speed_section(same_wiring, evaluation.solver, next(iter(cases)), folder, evaluation.effort)
