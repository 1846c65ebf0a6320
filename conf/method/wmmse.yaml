_target_: thzjrc.solvers.WMMSE
min_gain_db: ${min_gain_db}
weights: ${user_weights}
steps: 300
solver: ${solver}
