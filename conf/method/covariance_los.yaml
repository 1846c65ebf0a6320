_target_: thzjrc.solvers.FromCovariance
paths: los
solver: ${solver}
