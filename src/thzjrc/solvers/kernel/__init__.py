"""MMO-AltMin in numba: the same steps as `thzjrc.solvers.altmin`, arranged for one core's cache and vector units."""

from thzjrc.solvers.kernel.alternation import solve_batch

__all__ = ["solve_batch"]
