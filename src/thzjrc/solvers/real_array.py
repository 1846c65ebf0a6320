"""Methods on an array with errors. They do not see the errors, but may be handed a calibration; scores see them."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from thzjrc.physics import Probes, System
from thzjrc.physics.arrays import phasor
from thzjrc.physics.as_built import ArrayErrors, front_directions, remounting, through_ports
from thzjrc.physics.precoders import full_power
from thzjrc.solvers.baselines import digital_design
from thzjrc.solvers.floor import UnderFloor
from thzjrc.solvers.from_pilots import Estimator, FromPilots, heard_pilots
from thzjrc.solvers.problem import Design, Method, Problem, fit_baseband

FLOOR_TRIES = 4
FLOOR_MARGIN_DB = 0.02


def as_built(design: Design, errors: ArrayErrors | None, digital: bool = False) -> Design:
    """What the array sends, at full power. A fully digital one has only the ports' errors."""
    if errors is None:
        return design
    if digital:
        return digital_design(through_ports(design.precoder, errors))
    return replace(design, f_rf=errors.realised(design.f_rf)).at_full_power()


@dataclass(frozen=True)
class RealArray:
    """`system` is the array as it was meant, `errors` how it is, and `calibration` what is known of that."""

    system: System
    errors: ArrayErrors | None = None
    calibration: ArrayErrors | None = None

    @property
    def believed(self) -> System:
        return self.calibration.mounted(self.system) if self.calibration else self.system

    @property
    def true(self) -> System:
        return self.errors.mounted(self.system) if self.errors else self.system

    def design(self, method: Method, known: Problem, truth: Problem, digital: bool = False) -> Design:
        """The settings to command. `truth` is only sounded, by a method that works from pilots."""
        if isinstance(method, FromPilots) and (self.errors or self.calibration):
            probes = self.probes(method.estimator)
            real = replace(probes, w=self.errors.realised(probes.w)) if self.errors else probes
            return self.design_from_pilots(method, known, heard_pilots(real, truth, method.seed, method.noise_follows))
        return self._commanded(method, known, digital)

    def design_from_pilots(
        self, method: FromPilots, known: Problem, pilots: Complex[Tensor, "batch slot *heard rf"]
    ) -> Design:
        """`pilots` were heard through `probes`."""
        if not self.calibration:
            return method.design(known, pilots)
        rows = method.estimator(self.calibration.corrected(pilots))
        if (turn := self._remounting_for(method.estimator)) is not None:
            rows = rows @ turn.mH
        return self._commanded(method.solver, method.with_estimate(known, rows), digital=False)

    def probes(self, estimator: Estimator) -> Probes:
        """The settings to command, so that the estimator hears what it expects."""
        own = estimator.probes
        return replace(own, w=self.setting(own.w, self._remounting_for(estimator)))

    def setting(
        self, wanted: Complex[Tensor, "*batch tx rf"], turn: Complex[Tensor, "tx tx"] | None
    ) -> Complex[Tensor, "*batch tx rf"]:
        """What to command for a probe or a combiner. `turn` is from `remounting`."""
        if not self.calibration:
            return wanted
        turned = wanted if turn is None else wanted.abs() * phasor((turn @ wanted).angle())
        return self.calibration.command(turned, self.system)

    def remounting(self, directions: Float[Tensor, "direction 2"]) -> Complex[Tensor, "tx tx"] | None:
        """From beams of the array as it was meant to those of the array as it is believed to stand."""
        if self.believed == self.system:
            return None
        return remounting(self.system, self.believed.orientation, directions)

    def _remounting_for(self, estimator: Estimator) -> Tensor | None:
        """One that knows no site finds its beams in the array's own frame, however that stands."""
        return self._site_remounting if getattr(estimator, "knows_site", True) else None

    @cached_property
    def _site_remounting(self) -> Tensor | None:
        known = self.calibration.directions if self.calibration else None
        return self.remounting(front_directions(self.system) if known is None else known)

    def _commanded(self, method: Method, known: Problem, digital: bool) -> Design:
        """Phases are rounded once, after the ports' are taken out. A floor that this costs is aimed at anew."""
        if not (calibration := self.calibration):
            return method(known)
        exact = known.behind(replace(known.system, phase_bits=None))
        if digital:
            gain = calibration.port_gain[:, None]
            return digital_design(full_power(torch.where(gain != 0, method(exact).precoder / gain, 0)))
        design = _undoing(method(exact), calibration, known.system)
        solver = getattr(method, "__self__", method)
        if not isinstance(solver, UnderFloor) or (floor_db := solver.min_gain_db) is None:
            return design
        aim_db = floor_db
        for _ in range(FLOOR_TRIES):
            missing_db = floor_db - known.gain_db(as_built(design, calibration).precoder)
            if not (short := missing_db > 0).any():
                break
            aim_db += float(missing_db.max()) + FLOOR_MARGIN_DB
            higher = _undoing(replace(solver, min_gain_db=aim_db).search(exact), calibration, known.system)
            f_rf = torch.where(short[:, None, None], higher.f_rf, design.f_rf)
            design = replace(design, f_rf=f_rf, f_bb=torch.where(short[:, None, None, None], higher.f_bb, design.f_bb))
        return design


def _undoing(design: Design, calibration: ArrayErrors, system: System) -> Design:
    """The shifters undo the ports' phases, and F_BB the chains' gains and what it can of the rest."""
    f_rf = calibration.command(design.f_rf, system)
    live = calibration.chain_gain != 0
    start = design.f_bb[:, :, live] / calibration.chain_gain[live, None]
    f_bb = torch.zeros_like(design.f_bb)
    f_bb[:, :, live] = fit_baseband(calibration.realised(f_rf)[..., live], design.precoder, start)
    return replace(design, f_rf=f_rf, f_bb=f_bb).at_full_power()
