_target_: thzjrc.solvers.BeamSplitCorrected
base: joint
solver: ${solver}
