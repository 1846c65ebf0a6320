"""The `channel` task."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor

from thzjrc.evaluation.comparison import Conditions
from thzjrc.evaluation.entries import Entry, network_entries
from thzjrc.evaluation.link import Link
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.study import Evaluation, Lineup, TaskStudy
from thzjrc.models.plain_channel import ChannelModule
from thzjrc.notes import note
from thzjrc.physics import System
from thzjrc.solvers import Method, MMOAltMin, Problem
from thzjrc.tasks.channel.data import FreshBeams, StoredBeams
from thzjrc.tasks.channel.learner import BeamLearner
from thzjrc.tasks.channel.speed import speed_section
from thzjrc.tasks.channel.users import user_sections
from thzjrc.tasks.task import Task
from thzjrc.training.data import Cases

METHODS_FOR_USERS = ["wmmse", "zf", "direct", "hybrid_zf", "mmo"]
BEAM_KEYS = ("eta", "snr_db", "propagation", *(f"data.{k}" for k in ("generate", "root", "channels", "scenes", "seed")))


class ChannelStudy(TaskStudy):
    def join(self, lineup: Lineup) -> Lineup:
        entries = [entry for pair in self.networks.items() for entry in beamformer_entries(*pair, self.evaluation)]
        return replace(lineup, networks=[*lineup.networks, *entries])

    def sections(
        self, lineup: Lineup, rates: Mapping[str, Sequence[float]], trials: int, folder: Path
    ) -> dict[str, Section]:
        evaluation, cases = self.evaluation, replace(self.cases, trials=trials)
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
        return speed_section(same_wiring, evaluation.solver, next(iter(cases)), folder)


def beamformer_entries(name: str, network: Any, evaluation: Evaluation) -> list[Entry]:
    structure = check_serves(network, evaluation)
    label = evaluation.networks.label(name)
    return network_entries(name, network, structure, evaluation.controls, evaluation.int8, label)


def check_serves(network: Any, evaluation: Evaluation) -> Any:
    """Refuse a network that was made for another system. Returns its structure, if it keeps its own."""
    structure, system = network.system.structure if evaluation.own_wiring else None, evaluation.cases.scenario.system
    served = system.wired(structure) if structure else system
    evaluation.link.check_fits(network, replace(served, subcarriers=1) if evaluation.draws_figures else served)
    return structure


class ChannelTask(Task):
    """From F_C and F_R, or from a noisy H, to F. It is projected onto the hardware before it is scored."""

    name = "channel"
    learner_kind = BeamLearner
    study_kind = ChannelStudy
    design_input = "channel"
    own_keys = (
        *BEAM_KEYS,
        "data.channel_error_db",
        "data.direction_error_deg",
        "data.buffer_mb",
        "data.samples",
        "user_power",
    )
    losses = ("labels", "rate")

    def make_shell(self) -> ChannelModule:
        is_noisy = self.data.channel_error_db is not None
        # The solver's labels serve several users badly, and a noisy channel does not settle their phases.
        usual = "labels" if self.dataset and not (is_noisy or self.system.users or self.errors) else "rate"
        learns_from: Any = self.own_loss if isinstance(self.own_loss, str) else usual
        return ChannelModule(self.system, self.scenario.eta, learns_from, is_noisy)

    def check(self, network: Any) -> None:
        if self.errors and getattr(network, "learns_from", "labels" if network.needs_labels else None) == "labels":
            note("labels are those of a perfect array, so errors= changes the scores, and not what is learned.")

    def why_store(self, kind: Any) -> str | None:
        return "trains on labels" if kind and kind.needs_labels else None

    def cases(self, network: Any, read: bool = False) -> Cases:
        dense = bool(network.needs_dense_channel)
        if self.dataset:
            return StoredBeams(self.dataset, self.data, self.scenario.seed, dense)
        return FreshBeams(self.scenario, self.data, dense)

    def inputs_for(self, truth: Problem, conditions: Conditions, batch: int) -> Tensor:
        shell: Any = self.shell
        return shell.inputs(conditions.known(truth, batch))

    def evaluation_keys(self) -> dict[str, Any]:
        """Errors are those at the middle of the range that is trained on."""
        keys, error_db = super().evaluation_keys(), self.data.channel_error_db
        keys["direction_error_deg"] = self.data.direction_error_deg / 2
        if error_db:
            keys |= {"channel_error_db": sum(error_db) / 2, "methods": ["path_fit", "direct", "mmo", "random"]}
        elif not self.system.users:
            keys["methods"] = ["digital", "direct", "mmo", "comm_only", "random"]
        return keys | ({"methods": METHODS_FOR_USERS} if self.system.users else {})

    @staticmethod
    def usual_methods(system: System) -> list[str] | None:
        return METHODS_FOR_USERS if system.users else None

    @staticmethod
    def method(network: Any, link: Link, solver: MMOAltMin, seed: int) -> Method:
        return network.design
