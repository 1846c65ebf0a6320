_target_: thzjrc.solvers.MOAltMin
solver: ${solver}
