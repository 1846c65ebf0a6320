_target_: thzjrc.solvers.RandomPhases
seed: ${seed}
