"""A report on designs from pilots."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from torch import Tensor

from thzjrc.errors import require
from thzjrc.estimation.pilots import beams_as_channel
from thzjrc.evaluation.entries import LABELS, Entry
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Result
from thzjrc.models.batches import BeamBatch
from thzjrc.models.from_pilots import PilotNetwork, SiteNetwork
from thzjrc.physics import Probes, comm_precoder
from thzjrc.schema import differences, to_plain
from thzjrc.solvers import Design, Direct, FromPilots
from thzjrc.solvers.from_pilots import coming_closest
from thzjrc.tasks.built_in import OnDemand
from thzjrc.tasks.reports.beams import BeamReport, BeamScorer
from thzjrc.tasks.reports.pilot_budget import TRUE_CHANNEL, Budget, PilotRivals

if TYPE_CHECKING:
    from thzjrc.tasks.pilots import PilotsTask


@dataclass(frozen=True)
class OwnEstimator:
    """A user's function from pilots to the rows of a channel, behind the task's probes."""

    function: Callable[[Tensor], Tensor]
    probes: Probes
    probes_kind: str

    def __call__(self, pilots: Tensor) -> Tensor:
        return self.function(pilots)


class PilotsScorer(BeamScorer):
    task: "PilotsTask"

    def ideal_design(self, cases: BeamBatch) -> Design:
        basis = self.task.site().basis
        beams = basis @ comm_precoder(
            cases.truth.leading_rows[:, self.task.system.subcarriers // 2] @ basis, self.task.system.streams
        )
        told = FromPilots.with_estimate(cases.known, beams_as_channel(beams, self.task.system))
        return Direct(self.task.min_gain_db).search(told)

    def entry(self, name: str, label: str, method: Any, kind: str) -> Entry:
        """A network that learned a site must have learned the task's own."""
        method = self.with_probes(method) if kind == "function" else method
        entry = super().entry(name, label, method, kind)
        details = {"listens": f"{getattr(getattr(method, 'estimator', method), 'probes_kind', 'its own')} probes"}
        if isinstance(method, PilotNetwork):
            slots = method.sounding.slots
            require(
                slots == self.task._slots_for(method.probes),
                f"{label} listens for {slots} slot(s), not the task's {self.task.sounding.slots}. "
                "Train it on this task.",
            )
        if isinstance(method, SiteNetwork) and (known := self.definition().get("site")):
            positions = method.origin.get("site", {}).get("positions")
            learned = {"store": method.origin.get("settings", {}).get("dataset_hash"), "positions": positions}
            if changed := differences(learned, known, "the site's "):
                details["differs"] = changed
        return replace(entry, details=entry.details | details)

    def with_probes(self, function: Any) -> FromPilots:
        """A user's function of the pilots, behind the task's probes."""
        if isinstance(function, FromPilots):
            return function
        return FromPilots(
            OwnEstimator(function, self.task.wrapper.probes, self.task.probes), Direct(self.task.min_gain_db)
        )

    def definition(self) -> dict[str, Any]:
        definition = super().definition() | {"sounding": to_plain(self.task.sounding)}
        if (
            config := self.task.dataset.config
            if self.task.dataset
            else self.task.planned_store and self.task.planned_store.config
        ):
            positions = self.task.data.positions or config.channels - 2 * max(1, config.channels // 10)
            definition["site"] = {"store": config.hash, "positions": positions}
        return definition


class PilotsReport(BeamReport, PilotsScorer):
    """Each network has its own budget of pilots, and a method that needs the channel is shown for reference."""

    task: "PilotsTask"

    def entry(self, name: str, label: str, method: Any, kind: str) -> Entry:
        method = self.with_probes(method) if kind == "function" else method
        if not isinstance(method, PilotNetwork | FromPilots):
            return super().entry(name, TRUE_CHANNEL.get(name, f"{label}, true channel"), method, "reference")
        if isinstance(method, PilotNetwork) and kind == "network":
            label = self._rivals.label(label, method)
            if any(map(operator.gt, Budget.of(method), self._rivals.budget)):  # a lead would not be its own
                kind = "reference"
        return super().entry(name, label, method, kind)

    def on_its_wiring(self, method: Any) -> Entry:
        """A network hears its pilots at the SNR that it was trained for."""
        entry = super().on_its_wiring(method)
        if not isinstance(method, PilotNetwork):
            return entry
        return replace(entry, method=coming_closest(self._rivals.method(method)))

    def baselines(self) -> Mapping[str, Any]:
        """A rival that is named is the one that would come unasked, with the network's site and probes."""
        own = self._rivals.makers(self._rivals.budget) if self._rivals.networks else {}
        tasks = self.task.baselines()
        return OnDemand({name: partial(tasks.get, name) for name in tasks} | own)

    def rivals(self, entries: Sequence[Entry]) -> list[Entry]:
        require(
            self.evaluation.conditions.channel_error_db is None,
            "Methods that work from pilots never get the channel. Leave out channel_error_db.",
        )
        if self._rivals.networks:
            self.evaluation.networks.notes.extend(self._rivals.notes())
            return self._rivals.entries() if self.evaluation.controls else []
        name = "lookup" if self.task.dataset and not self.task.is_wideband else "hedged_pursuit"
        return [Entry(name, LABELS[name], self.task.baselines()[name], details={"kind": "classical"})]

    def sections(self, results: Mapping[str, Result]) -> list[Section]:
        if not self._rivals.networks:
            return super().sections(results)
        networks = self.evaluation.networks
        twinned = [each.entry.method for name, each in results.items() if f"{name}_untrained" in results]
        untrained = {networks.family(name) for name, each in networks.by_name.items() if each in twinned}
        curves = [self._rivals.curves(untrained)] if self.evaluation.curve_trials else []
        return [*self._rivals.site_map(results), *curves, *super().sections(results)]

    @cached_property
    def _rivals(self) -> PilotRivals:
        return PilotRivals(self.evaluation)
