"""Saves the direct solver's costs, step by step, in the folder that is given."""

import sys
from pathlib import Path

import numpy as np

from thzjrc.data_gen import Purpose, Scenario
from thzjrc.physics import System
from thzjrc.solvers import Direct


def costs():
    problem = Scenario(System(tx=(8, 8), rx=(4, 4), rf_chains=8)).problem(Purpose.EVALUATION, range(8))
    return Direct().search(problem).progress.costs


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    np.save(Path(sys.argv[1], "climb.npy"), costs())
