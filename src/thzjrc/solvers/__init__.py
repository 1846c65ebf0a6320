"""Model-based designs. Every method is a callable from a `Problem` to a `Design`."""

from thzjrc.solvers.baselines import CommunicationsOnly, FullyDigital, MOAltMin, PEAltMin, RandomPhases, TAltMin
from thzjrc.solvers.bound import rate_bound
from thzjrc.solvers.direct import Direct, GainOutOfReach
from thzjrc.solvers.directions import DirectionFinder, MaximumLikelihood, Music, SearchGrid, cramer_rao_bound
from thzjrc.solvers.mmo import MMOAltMin, project_onto_hardware
from thzjrc.solvers.problem import Design, Method, Problem
from thzjrc.solvers.variants import BeamSplitCorrected, CarrierOnly, FromCovariance, Interpolated

__all__ = [
    "BeamSplitCorrected",
    "CarrierOnly",
    "CommunicationsOnly",
    "Design",
    "Direct",
    "DirectionFinder",
    "FromCovariance",
    "FullyDigital",
    "GainOutOfReach",
    "Interpolated",
    "MMOAltMin",
    "MOAltMin",
    "MaximumLikelihood",
    "Method",
    "Music",
    "PEAltMin",
    "Problem",
    "RandomPhases",
    "SearchGrid",
    "TAltMin",
    "cramer_rao_bound",
    "project_onto_hardware",
    "rate_bound",
]
