_target_: thzjrc.solvers.FullyDigital
joint: true
