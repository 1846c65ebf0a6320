"""The classical answer to a noisy channel estimate."""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

from pydantic import Field

from thzjrc.estimation import fit_paths
from thzjrc.solvers import Design, Direct, MMOAltMin, Problem
from thzjrc.solvers.floor import UnderFloor


@dataclass(frozen=True)
class PathFit(UnderFloor):
    """For a noisy channel estimate: fit a few paths to it, then run the direct solver."""

    paths: Annotated[int, Field(ge=1, le=64)] = 6
    solver: MMOAltMin = MMOAltMin()
    needs_dense_channel: ClassVar[bool] = True

    def search(self, problem: Problem) -> Design:
        cleaned = replace(problem, channel=fit_paths(problem.system, problem.channel, self.paths))
        return Direct(self.min_gain_db, solver=self.solver).search(cleaned)
