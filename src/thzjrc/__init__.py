"""Hybrid beamforming for terahertz joint radar-communications."""

from importlib.metadata import version

from thzjrc.errors import UserError

__version__ = version("thzjrc")
__all__ = ["UserError", "__version__"]
