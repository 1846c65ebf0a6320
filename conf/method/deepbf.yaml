# The network comes from checkpoint=.
_target_: null
