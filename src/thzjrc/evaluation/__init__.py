"""Comparisons, the paper's figures and the report."""

from typing import TYPE_CHECKING

from thzjrc.lazy import on_first_use

if TYPE_CHECKING:
    from thzjrc.evaluation.conditions import Conditions
    from thzjrc.evaluation.entries import Entry, Finder
    from thzjrc.tasks.comparison import compare

__all__ = ["Conditions", "Entry", "Finder", "compare"]
_HOMES = {"Conditions": "conditions", "Entry": "entries", "Finder": "entries", "compare": ".tasks.comparison"}
__getattr__ = on_first_use(__name__, _HOMES)
