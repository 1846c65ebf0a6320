"""Networks and their checkpoints. The Lightning parts are in `modules`, `data` and `training`."""

from thzjrc.models.checkpoint import load_network, save_network
from thzjrc.models.deepbf import DeepBF, DeepBFDirect, DeepBFRobust
from thzjrc.models.deepmusic import DeepMUSIC
from thzjrc.models.network import Beamformer, Network, SpectrumNetwork, sense_and_design
from thzjrc.models.paper import PaperDeepBF, PaperDeepMUSIC

__all__ = [
    "Beamformer",
    "DeepBF",
    "DeepBFDirect",
    "DeepBFRobust",
    "DeepMUSIC",
    "Network",
    "PaperDeepBF",
    "PaperDeepMUSIC",
    "SpectrumNetwork",
    "load_network",
    "save_network",
    "sense_and_design",
]
