"""Comparisons, the paper's figures and the report."""

from thzjrc.evaluation.comparison import Conditions, compare
from thzjrc.evaluation.entries import Entry, Finder

__all__ = ["Conditions", "Entry", "Finder", "compare"]
