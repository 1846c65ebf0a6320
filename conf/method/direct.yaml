_target_: thzjrc.solvers.Direct
min_gain_db: ${min_gain_db}
steps: 240
solver: ${solver}
