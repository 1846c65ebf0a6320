"""What measurements tell: directions from echoes, channels from pilots, and the bounds."""

from thzjrc.estimation.bounds import all_found, cramer_rao_bound, direction_errors
from thzjrc.estimation.directions import DirectionFinder, MaximumLikelihood, Music
from thzjrc.estimation.grid import SearchGrid
from thzjrc.estimation.path_fit import fit_paths
from thzjrc.estimation.pilots import BeamSweep, LinearEstimate, LookUp, MatchingPursuit
from thzjrc.estimation.probing import matched_probes, scattered_probes, sweep_probes
from thzjrc.estimation.site import Site

__all__ = [
    "BeamSweep",
    "DirectionFinder",
    "LinearEstimate",
    "LookUp",
    "MatchingPursuit",
    "MaximumLikelihood",
    "Music",
    "SearchGrid",
    "Site",
    "all_found",
    "cramer_rao_bound",
    "direction_errors",
    "fit_paths",
    "matched_probes",
    "scattered_probes",
    "sweep_probes",
]
