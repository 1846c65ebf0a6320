_target_: thzjrc.solvers.CommunicationsOnly
solver: ${solver}
