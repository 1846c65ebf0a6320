_target_: thzjrc.evaluation.rivals.PathFit
min_gain_db: ${min_gain_db}
paths: 6
solver: ${solver}
