"""Networks and their checkpoints. Runs are in `thzjrc.training`."""

from thzjrc.models import mixer, plain_channel, plain_directions, plain_pilots, small  # noqa: F401  So that their checkpoints load.
from thzjrc.models.any_site import DeepBFAnySite, DeepBFOFDM
from thzjrc.models.checkpoint import load_network, save_network
from thzjrc.models.deepbf import DeepBF, DeepBFDirect, DeepBFRobust
from thzjrc.models.deepmusic import DeepMUSIC
from thzjrc.models.network import Beamformer, Network
from thzjrc.models.paper import PaperDeepBF, PaperDeepMUSIC
from thzjrc.models.pilots import DeepBFPilots
from thzjrc.models.sector import SectorMUSIC
from thzjrc.models.spectrum import SpectrumNetwork, sense_and_design
from thzjrc.models.tracker import DeepBFTracker
from thzjrc.models.weighed_paths import DeepBFPaths

__all__ = [
    "Beamformer",
    "DeepBF",
    "DeepBFAnySite",
    "DeepBFOFDM",
    "DeepBFTracker",
    "DeepBFDirect",
    "DeepBFPaths",
    "DeepBFPilots",
    "DeepBFRobust",
    "DeepMUSIC",
    "Network",
    "PaperDeepBF",
    "PaperDeepMUSIC",
    "SectorMUSIC",
    "SpectrumNetwork",
    "load_network",
    "save_network",
    "sense_and_design",
]
