_target_: thzjrc.cli.methods.solver_itself
solver: ${solver}
