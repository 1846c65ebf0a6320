_target_: thzjrc.solvers.Direct
min_gain_db: ${min_gain_db}
weights: ${user_weights}
steps: 240
tolerance: 2.0e-4
starts: 1
solver: ${solver}
