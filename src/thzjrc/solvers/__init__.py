"""Model-based designs. Every method is a callable from a `Problem` to a `Design`."""

from thzjrc.solvers.baselines import CommunicationsOnly, FullyDigital, MOAltMin, PEAltMin, RandomPhases, TAltMin
from thzjrc.solvers.bound import rate_bound
from thzjrc.solvers.checks import BrokenDesign, check_design
from thzjrc.solvers.direct import Direct
from thzjrc.solvers.floor import GainOutOfReach
from thzjrc.solvers.from_pilots import FromPilots
from thzjrc.solvers.mmo import MMOAltMin
from thzjrc.solvers.problem import Design, Method, Problem
from thzjrc.solvers.projection import project_onto_hardware, to_hardware
from thzjrc.solvers.score import beam_score
from thzjrc.solvers.users import WMMSE, ZeroForcing
from thzjrc.solvers.variants import BeamSplitCorrected, CarrierOnly, FromCovariance, Interpolated

__all__ = [
    "BeamSplitCorrected",
    "BrokenDesign",
    "CarrierOnly",
    "CommunicationsOnly",
    "Design",
    "Direct",
    "FromCovariance",
    "FromPilots",
    "FullyDigital",
    "GainOutOfReach",
    "Interpolated",
    "MMOAltMin",
    "MOAltMin",
    "Method",
    "PEAltMin",
    "Problem",
    "RandomPhases",
    "TAltMin",
    "WMMSE",
    "ZeroForcing",
    "beam_score",
    "check_design",
    "project_onto_hardware",
    "rate_bound",
    "to_hardware",
]
