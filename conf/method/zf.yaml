_target_: thzjrc.solvers.ZeroForcing
min_gain_db: ${min_gain_db}
solver: ${solver}
