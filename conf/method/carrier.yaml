_target_: thzjrc.solvers.CarrierOnly
refit: true
solver: ${solver}
