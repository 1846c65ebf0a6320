"""Comparisons, the paper's figures and the report."""

from typing import TYPE_CHECKING

from thzjrc.lazy import on_first_use

if TYPE_CHECKING:
    from thzjrc.evaluation.comparison import Conditions, compare
    from thzjrc.evaluation.entries import Entry, Finder

__all__ = ["Conditions", "Entry", "Finder", "compare"]
_HOMES = {"Conditions": "comparison", "compare": "comparison", "Entry": "entries", "Finder": "entries"}
__getattr__ = on_first_use(__name__, _HOMES)
