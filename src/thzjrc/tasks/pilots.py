"""The task `pilots`: beams from the few pilots that an array hears."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from thzjrc.errors import UserError, require
from thzjrc.estimation import Site
from thzjrc.estimation.pilots import beams_as_channel
from thzjrc.evaluation.entries import Entry
from thzjrc.models import Beamformer, Network, load_network
from thzjrc.models.any_site import PursuitNetwork
from thzjrc.models.batches import BeamBatch
from thzjrc.models.from_pilots import PilotNetwork, SiteNetwork
from thzjrc.models.plain_pilots import PilotsModule
from thzjrc.models.recipes import parameters_of, takes_any_keyword
from thzjrc.physics import Probes, Sounding, comm_precoder
from thzjrc.physics.wiring import shifter_phases
from thzjrc.settings import differences, to_plain
from thzjrc.solvers import Design, Direct, FromPilots, Method
from thzjrc.solvers.checks import check_probes, checked_design
from thzjrc.solvers.from_pilots import coming_closest, heard_pilots
from thzjrc.solvers.real_array import as_built
from thzjrc.tasks.beams import BEAM_KEYS, BeamTask
from thzjrc.tasks.built_in import OnDemand, name_of
from thzjrc.tasks.channel_data import beam_data
from thzjrc.tasks.pilot_data import BandPilots, PursuedPilots, SitePilots, SurveyedPilots
from thzjrc.tasks.pilot_rivals import RIVALS, Rivals, any_site, drawn_site, prior_pursuit, prior_sample
from thzjrc.training.data import TaskData


@dataclass(frozen=True)
class OwnEstimator:
    """A user's function from pilots to the rows of a channel, behind the task's probes."""

    function: Callable[[Tensor], Tensor]
    probes: Probes
    probes_kind: str

    def __call__(self, pilots: Tensor) -> Tensor:
        return self.function(pilots)


class PilotsTask(BeamTask[PilotNetwork]):
    """From whitened pilots to beams, which the direct solver puts on the hardware while it lights the targets."""

    name = "pilots"
    own_keys = (*BEAM_KEYS, "sounding", "data.positions", "data.pilot_snr_db")
    plain_keys = ("sounding.probes",)
    wrapper: PilotsModule

    def run(self, method: Beamformer | Method | Entry, cases: BeamBatch) -> Design:
        """The task hears the pilots itself, so that a method never has the channel."""
        if isinstance(method, Entry):
            return super().run(method, cases)
        listener = self.as_method(method)
        if not isinstance(listener, FromPilots):
            raise UserError(
                "This method needs the channel, but the task gives only pilots. Choose one of the task's baselines."
            )
        probes = listener.estimator.probes
        check_probes(probes.w, self.system, self._slots_for(probes), name_of(method))
        design = listener.design(cases.known.without_channel(), self._pilots(probes, cases))
        return as_built(checked_design(design, cases.known, name_of(method)).at_full_power(), cases.errors)

    def ideal_design(self, cases: BeamBatch) -> Design:
        basis = self.site().basis
        beams = basis @ comm_precoder(
            cases.truth.leading_rows[:, self.system.subcarriers // 2] @ basis, self.system.streams
        )
        told = FromPilots.with_estimate(cases.known, beams_as_channel(beams, self.system))
        return Direct(self.min_gain_db).search(told)

    def entry(self, name: str, label: str, method: Any, kind: str) -> Entry:
        """A network that learned a site must have learned the task's own."""
        method = self.with_probes(method) if kind == "function" else method
        entry = super().entry(name, label, method, kind)
        details = {"listens": f"{getattr(getattr(method, 'estimator', method), 'probes_kind', 'its own')} probes"}
        if isinstance(method, PilotNetwork):
            slots = method.sounding.slots
            require(
                slots == self._slots_for(method.probes),
                f"{label} listens for {slots} slot(s), not the task's {self.sounding.slots}. Train it on this task.",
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
        return FromPilots(OwnEstimator(function, self.wrapper.probes, self.probes), Direct(self.min_gain_db))

    def as_method(self, method: Beamformer | Method) -> Method:
        if isinstance(method, PilotNetwork):
            method = method.method(Direct(self.min_gain_db), 0, self.sounding.snr_db)
        return coming_closest(method) if isinstance(method, FromPilots) else super().as_method(method)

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
        if key not in self.cache:
            self.cache[key] = (
                dataset.site(positions or None, modes) if dataset else drawn_site(self.scenario, positions, modes)
            )
        return self.cache[key]

    def definition(self) -> dict[str, Any]:
        definition = super().definition() | {"sounding": to_plain(self.sounding)}
        if config := self.dataset.config if self.dataset else self.planned_store and self.planned_store.config:
            positions = self.data.positions or config.channels - 2 * max(1, config.channels // 10)
            definition["site"] = {"store": config.hash, "positions": positions}
        return definition

    def describe_training(self, network: PilotNetwork) -> str:
        loss = "your own" if callable(self.own_loss) else "minus the rate of the beams, before the direct solver"
        known = f", and the network knows {len(self.site()):,} positions" if network.learns_site else ""
        return f"The loss is {loss}. The probes are {network.probes_kind}{known}."

    def make_wrapper(self) -> PilotsModule:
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

    def model_options(self, kind: type[Network], options: Mapping[str, Any]) -> dict[str, Any]:
        wanted = {"slots": self.sounding.slots, "snr_db": self.sounding.snr_db}
        passed_on = takes_any_keyword(kind) and self.sounding != Sounding()
        return {key: x for key, x in wanted.items() if key not in options and (key in parameters_of(kind) or passed_on)}

    def check(self, network: PilotNetwork) -> None:
        own = network.sounding
        asked = self.sounding
        require(
            own == asked,
            f"{network.own_name or network.title} listens for {own.slots} slot(s) at {own.snr_db:g} dB, but "
            f"sounding.slots={asked.slots} and sounding.snr_db={asked.snr_db:g}. Match them, or let its constructor "
            "take slots and snr_db.",
        )

    def why_store(self, kind: type[Network] | None) -> str | None:
        learns_site = kind is None or issubclass(kind, SiteNetwork)
        return "learns one site" if learns_site and not self.scenario.propagation.sites else None

    def make_data(self, network: PilotNetwork) -> TaskData:
        if isinstance(network, PursuitNetwork):
            require(not self.dataset, f"{name_of(network)} draws its own sites. Leave out data.path and data.generate.")
            return PursuedPilots(self.scenario, self.data, network)
        if isinstance(network, SiteNetwork) and network.subcarriers and not self.dataset:
            band = BandPilots(self.scenario, self.data, dense=True)
            band.sounding = network.sounding
            return band
        if not isinstance(network, SiteNetwork) or network.subcarriers:
            return beam_data(self.scenario, self.data, self.dataset, dense=True)
        data: SurveyedPilots
        if self.dataset:
            data = SitePilots(self.dataset, self.data, self.scenario.seed, dense=True)
        else:
            data = SurveyedPilots(self.scenario, self.data, dense=True)
        data.sounding = network.sounding
        return data

    def read_data(self, network: PilotNetwork, site: Site | None = None) -> TaskData:
        data = self.training_data(network)
        if isinstance(data, SurveyedPilots):
            data.site = site or self.site()
        elif isinstance(data, BandPilots) and isinstance(network, SiteNetwork):
            data.basis = network.basis.cpu()
        return data

    def prepare(self, build: Callable[..., PilotNetwork], is_new: bool) -> tuple[PilotNetwork, TaskData]:
        """A new network that leaves its number of modes open is built again, with as many as the site needs."""
        network = build()
        if is_new and network.options.get("modes", 0) is None and isinstance(network, SiteNetwork):
            network = build(modes=self.site().basis.shape[1])
        if isinstance(network, SiteNetwork):
            modes = network.basis.shape[1]
            site = self.site() if modes == self.site().basis.shape[1] else self.site(modes)
            return network, self.read_data(network, network.adopt(site, is_new))
        if is_new and isinstance(network, PursuitNetwork):
            network.survey(prior_sample(self.scenario, self.effort.prior_sites), self.effort.probe_steps)
        return network, self.training_data(network)

    def provenance(self, network: Network, earlier: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """With the site that is learned, for the rivals."""
        if not self.dataset:
            return super().provenance(network, earlier)
        dataset = self.dataset
        imported = self.dataset.config.imported
        site = {
            "path": str(dataset.store.path.absolute()),
            "positions": len(dataset.training_positions(self.data.positions)),
            "file": imported and imported.fingerprint,
        }
        return super().provenance(network, earlier) | {"site": site}

    def network(self, module: nn.Module) -> PilotsModule:
        network = super().network(module)
        assert isinstance(network, PilotsModule)
        network.remember(self.site())
        return network

    def module_inputs(self, cases: BeamBatch) -> Tensor:
        wrapper = self.wrapper
        return wrapper.inputs(wrapper.whitened(self._pilots(wrapper.probes, cases)))
