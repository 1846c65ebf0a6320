"""A report on designs from pilots."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from thzjrc.errors import require
from thzjrc.evaluation.entries import LABELS, Entry
from thzjrc.evaluation.report import Section
from thzjrc.evaluation.scoring import Result
from thzjrc.models import Beamformer
from thzjrc.models.from_pilots import PilotNetwork
from thzjrc.solvers import FromPilots, Method
from thzjrc.tasks.pilots import PilotsTask
from thzjrc.tasks.reports.beams import BeamReport
from thzjrc.tasks.reports.pilot_budget import TRUE_CHANNEL, PilotRivals


class PilotsReport(BeamReport, PilotsTask):
    """Each network has its own budget of pilots, and a method that needs the channel is shown for reference."""

    name = PilotsTask.name

    def entry(self, name: str, label: str, method: Any, kind: str) -> Entry:
        method = self.with_probes(method) if kind == "function" else method
        if not isinstance(method, PilotNetwork | FromPilots):
            return super().entry(name, TRUE_CHANNEL.get(name, f"{label}, true channel"), method, "reference")
        if isinstance(method, PilotNetwork) and kind == "network":
            label = self._rivals.label(label, method)
        return super().entry(name, label, method, kind)

    def as_method(self, method: Beamformer | Method) -> Method:
        return super().as_method(self._rivals.method(method) if isinstance(method, PilotNetwork) else method)

    def rivals(self, entries: Sequence[Entry]) -> list[Entry]:
        require(
            self.evaluation.conditions.channel_error_db is None,
            "Methods that work from pilots never get the channel. Leave out channel_error_db.",
        )
        if self._rivals.networks:
            self.evaluation.networks.notes.extend(self._rivals.notes())
            return self._rivals.entries() if self.evaluation.controls else []
        name = "lookup" if self.dataset and not self.is_wideband else "hedged_pursuit"
        return [Entry(name, LABELS[name], self._baseline(name), details={"kind": "classical"})]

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
