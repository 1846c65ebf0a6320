_target_: thzjrc.solvers.Interpolated
solver: ${solver}
