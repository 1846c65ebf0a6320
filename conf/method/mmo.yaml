_target_: thzjrc.solvers.mmo.solver_itself
solver: ${solver}  # the settings of MMO-AltMin; change them with the solver keys
