_target_: thzjrc.solvers.PEAltMin
seed: ${seed}
