_target_: thzjrc.solvers.mmo.solver_itself
solver: ${solver}
