"""No design is scored or written unless the hardware could send it."""

import torch
from jaxtyping import Shaped

from thzjrc.errors import UserError
from thzjrc.physics import System, connection_mask
from thzjrc.physics.arrays import phasor
from thzjrc.physics.linalg import energy
from thzjrc.physics.wiring import chain_ports, rounded_phases, to_band
from thzjrc.solvers.problem import Design, Problem

TOLERANCE = 2e-3  # relative; single precision errs by 1e-6, and this much power is worth under 0.01 dB
SILENT = 1e-12  # the power on a subcarrier that has faded away, which nothing can scale up
IF_DIGITAL = "If it is meant to be fully digital, give it the attribute digital = True."


class BrokenDesign(UserError):
    """A design that the array cannot send."""


def is_digital(method: object) -> bool:
    """Whether a method, or the network that it belongs to, declares that it has no phase shifters."""
    return bool(getattr(getattr(method, "__self__", method), "digital", False))


def check_design(design: Design, problem: Problem, name: str, digital: bool = False) -> None:
    """Refuse wrong shapes, NaN and the wrong power, and unless it is `digital`, an F_RF that is no phase shifters."""
    if not isinstance(design, Design):
        raise BrokenDesign(f"{name} returned a {type(design).__name__}. Return a thzjrc.solvers.Design(f_rf, f_bb).")
    system = problem.system
    fault = _shape_fault(design, problem, digital) or _value_fault(design)
    if not fault and not digital:
        fault = _shifter_fault(design.f_rf.detach().cpu(), system)
    if fault := fault or _power_fault(design, system):
        raise BrokenDesign(f"The design of {name} {fault}")


def checked_design(design: Design, problem: Problem, name: str, digital: bool = False) -> Design:
    """F_RF and F_BB alone, as `check_design` has passed them. A subclass cannot report another F."""
    if isinstance(design, Design):
        design = Design(design.f_rf, design.f_bb, design.progress)
    check_design(design, problem, name, digital)
    return design


def check_probes(w: Shaped[torch.Tensor, "..."], system: System, slots: int, name: str) -> None:
    """Refuse settings ``[slot, tx, rf]`` that the phase shifters cannot take."""
    wanted = [slots, system.tx_ports, system.rf_chains]
    if list(w.shape) != wanted:
        raise BrokenDesign(f"The probes of {name} are {list(w.shape)}. The hardware and the pilots allow {wanted}.")
    if not w.isfinite().all() or _shifter_fault(w.detach().cpu(), system):
        raise BrokenDesign(f"The phase shifters cannot take the probes of {name}. Make them with Probes.from_phases.")


def check_combiner(combiner: Shaped[torch.Tensor, "..."], system: System, name: str) -> None:
    """Refuse a combiner ``[rf, tx]`` that is not one phase shifter from each port to each RF chain."""
    wanted = [system.rf_chains, system.tx_ports]
    if list(combiner.shape) != wanted:
        raise BrokenDesign(f"The combiner of {name} is {list(combiner.shape)}. The hardware allows {wanted}.")
    if not ((combiner.abs() - 1).abs() <= TOLERANCE).all():
        raise BrokenDesign(f"The combiner of {name} has moduli other than 1, which phase shifters cannot set.")


def _shape_fault(design: Design, problem: Problem, digital: bool) -> str | None:
    system = problem.system
    chains = design.f_rf.shape[-1] if digital else system.rf_chains
    wanted = [len(problem), system.tx_ports, chains], [len(problem), system.subcarriers, chains, system.streams]
    found = list(design.f_rf.shape), list(design.f_bb.shape)
    if found != wanted:
        advice = "" if digital else f" {IF_DIGITAL}"
        return f"has F_RF {found[0]} and F_BB {found[1]}, where the system needs {wanted[0]} and {wanted[1]}.{advice}"
    return None


def _value_fault(design: Design) -> str | None:
    for name, values in (("F_RF", design.f_rf), ("F_BB", design.f_bb)):
        if not (isinstance(values, torch.Tensor) and values.dtype == torch.complex64):
            return f"has an {name} of {values.dtype}. Make it a tensor of torch.complex64."
        if not values.isfinite().all():
            return f"has NaN or infinity in {name}."
    return None


def _shifter_fault(f_rf: torch.Tensor, system: System) -> str | None:
    if f_rf[:, ~connection_mask(system)].any():
        return (
            f"feeds ports that system.structure={system.structure} does not wire to their RF chains. Keep F_RF inside "
            f"thzjrc.physics.connection_mask. {IF_DIGITAL}"
        )
    band = to_band(f_rf, chain_ports(system, f_rf.device)) * system.tx_ports**0.5
    if (error := float((band.abs() - 1).abs().max())) > TOLERANCE:
        return (
            f"has phase shifters whose modulus is {error:.1%} off 1/√{system.tx_ports}. Use "
            f"thzjrc.solvers.project_onto_hardware. {IF_DIGITAL}"
        )
    if system.phase_bits and (band - phasor(rounded_phases(band.angle(), system))).abs().max() > 2 * TOLERANCE:
        return f"has phases that system.phase_bits={system.phase_bits} cannot set. Return design.on_hardware(system)."
    return None


def _power_fault(design: Design, system: System) -> str | None:
    power = energy(design.precoder.detach()) / system.streams
    wrong = power[((power - 1).abs() > TOLERANCE) & (power > SILENT)]
    if len(wrong) or not (power > SILENT).any():
        share = float(wrong[0]) if len(wrong) else 0.0
        return (
            f"sends {share:.4g} times the array's power, which is ‖F_RF F_BB‖² = {system.streams} on each subcarrier. "
            "Return design.at_full_power()."
        )
    return None
