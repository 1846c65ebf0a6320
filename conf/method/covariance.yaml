_target_: thzjrc.solvers.FromCovariance
paths: all
solver: ${solver}
