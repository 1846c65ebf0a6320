from thzjrc.solvers.mmo import MMOAltMin
from thzjrc.solvers.problem import Design, Method, Problem
