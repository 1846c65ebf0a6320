_target_: thzjrc.solvers.FullyDigital
