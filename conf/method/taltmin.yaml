_target_: thzjrc.solvers.TAltMin
