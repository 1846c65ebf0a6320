"""The task `pilots`: beams from the few pilots that an array hears."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import Tensor, nn

from thzjrc.errors import UserError
from thzjrc.estimation import Site
from thzjrc.evaluation.entries import Entry, name_of
from thzjrc.models import Beamformer, load_network
from thzjrc.models.batches import BeamBatch
from thzjrc.models.from_pilots import PilotNetwork
from thzjrc.models.plain_pilots import PilotsModule
from thzjrc.physics import Probes
from thzjrc.physics.wiring import shifter_phases
from thzjrc.solvers import Design, Direct, FromPilots, Method
from thzjrc.solvers.checks import check_probes, checked_design
from thzjrc.solvers.from_pilots import coming_closest, heard_pilots
from thzjrc.solvers.real_array import as_built
from thzjrc.tasks.beams import BeamTask
from thzjrc.tasks.built_in import OnDemand
from thzjrc.tasks.pilot_rivals import RIVALS, Rivals, any_site, drawn_site, prior_pursuit
from thzjrc.tasks.reports.pilots import PilotsScorer
from thzjrc.tasks.setups.pilots import PilotsSetup


class PilotsTask(BeamTask):
    """From whitened pilots to beams, which the direct solver puts on the hardware while it lights the targets."""

    name = "pilots"
    wrapper: PilotsModule
    _setup_class = PilotsSetup
    _scorer_class = PilotsScorer

    def run(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> Design:
        """The task hears the pilots itself, so that a method never has the channel."""
        if isinstance(method, Entry):
            return super().run(method, cases)
        listener = self._as_method(method)
        if not isinstance(listener, FromPilots):
            raise UserError(
                "This method needs the channel, but the task gives only pilots. Choose one of the task's baselines."
            )
        probes = listener.estimator.probes
        check_probes(probes.w, self.system, self._slots_for(probes), name_of(method))
        design = listener.design(cases.known.without_channel(), self._pilots(probes, cases))
        return as_built(checked_design(design, cases.known, name_of(method)).at_full_power(), cases.errors)

    def _as_method(self, method: Beamformer | Method) -> Method:
        if isinstance(method, PilotNetwork):
            method = method.method(Direct(self.min_gain_db), 0, self.sounding.snr_db)
        return coming_closest(method) if isinstance(method, FromPilots) else super()._as_method(method)

    @property
    def is_wideband(self) -> bool:
        return self.system.subcarriers > 1

    def _slots_for(self, probes: Probes) -> int:
        """On a named task's band, a method that hears one subcarrier may spend the same energy on slots of its own."""
        return len(probes.w) if self.benchmark and self.is_wideband and not probes.subcarriers else self.sounding.slots

    def _pilots(self, probes: Probes, cases: BeamBatch) -> Tensor:
        w = cases.errors.realised(probes.w) if cases.errors else probes.w
        snr_db = self.sounding.snr_db
        if self.benchmark and self.is_wideband and not probes.subcarriers:
            snr_db += 10 * math.log10(self.system.subcarriers * self.sounding.slots / len(w))
        # A channel's last bits differ between processors, and a named task's noise must not.
        follows = "targets" if self.benchmark else "channel"
        return heard_pilots(Probes(w, snr_db, probes.subcarriers), cases.truth, 0, follows)

    def baselines(self) -> Mapping[str, Method]:
        has_site = bool(self.dataset or self.planned_store)
        names = [name for name, each in RIVALS.items() if has_site or not each.needs_store]
        if self.is_wideband:
            names = ["somp", "pursuit", "hedged_pursuit"]
            if self.benchmark:
                names.append("any_site")
        else:
            names.remove("somp")
        return OnDemand({name: partial(self._baseline, name) for name in names})

    def _baseline(self, name: str) -> FromPilots:
        if name == "any_site":
            network = load_network(name)
            network.check_system(self.system)
            return network.method(Direct(self.min_gain_db))
        sites = any_site(self.system, self.scenario.snr_db, self.is_wideband)
        shipped = self.is_wideband and self.benchmark and self.benchmark.shipped
        pursuit = load_network(shipped).pursuit if shipped else None
        estimator: Any = Rivals(self.system, sites, self.sounding, self.site, self.effort, pursuit).named(name)
        estimator.probes_kind = RIVALS[name].probes
        return FromPilots(estimator, Direct(self.min_gain_db))

    def site(self, modes: int | None = None) -> Site:
        """The store's training positions; without a store, a sample of random sites taken as one."""
        dataset = self.dataset or (self.planned_store.dataset if self.planned_store else None)
        positions = self.data.positions or (0 if dataset else self.effort.prior_sites)
        key = "site", dataset.hash if dataset else self.scenario, positions, modes
        if key not in self._cache:
            self._cache[key] = (
                dataset.site(positions or None, modes) if dataset else drawn_site(self.scenario, positions, modes)
            )
        return self._cache[key]

    def _wrapper(self) -> PilotsModule:
        site = self.site()
        wrapper = PilotsModule(
            self.system, self.sounding.slots, self.sounding.snr_db, site.basis.shape[1], self.probes, self.is_wideband
        )
        if self.probes == "prior":
            wrapper.first_phases.copy_(shifter_phases(self._prior_probes().w, self.system))
        wrapper.adopt(site, is_new=True)
        return wrapper

    def _prior_probes(self) -> Probes:
        """Those that suit any site. A shipped network holds them to the last bit."""
        if self.benchmark and self.benchmark.shipped:
            return load_network(self.benchmark.shipped).probes
        return prior_pursuit(any_site(self.system, self.scenario.snr_db), self.sounding.slots, self.effort).probes

    def network(self, module: nn.Module) -> PilotsModule:
        network = super().network(module)
        assert isinstance(network, PilotsModule)
        network.remember(self.site())
        return network

    def _inputs(self, cases: BeamBatch) -> Tensor:
        wrapper = self.wrapper
        return wrapper.inputs(wrapper.whitened(self._pilots(wrapper.probes, cases)))
